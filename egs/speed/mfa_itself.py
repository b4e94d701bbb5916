#!/usr/bin/env python3
"""Time, memory and boundary error of `qfmllr adapt`, in turns with the Montreal Forced Aligner.

The speech is flite's, so flite must be on PATH, and the model must have ARPAbet phones. Every run
is a new process that writes TextGrids. On Linux, all get one core. Use MFA 3.4.3 or later: 3.3.5
to 3.4.2 skip their own second pass, and so adapt to nobody.
"""

import argparse
import os
import resource
import shutil
import subprocess
import tempfile
from pathlib import Path
from statistics import median

import mfa_speech
import soundfile
from timing import measure, ours, processor, table

MFA = "`mfa align`"
OUR_OPTIONS = ("", "--method=fmllr --prior-count=0 --repair=false", "--speakers=recording")


def run_once(command: list[str]) -> tuple[float, float, float]:
    """Seconds on the clock and of the processor, and megabytes, in a new process."""
    shutil.rmtree("out", ignore_errors=True)
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    cost = measure(command, Path())
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    used = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return cost.seconds, used, cost.megabytes


def our_name(options: str) -> str:
    return f"`qfmllr adapt {options}".strip() + "`"


def known_sentences(text: Path, dictionary: Path, count: int) -> list[str]:
    """The first distinct sentences of a Kaldi text whose words are all in the dictionary."""
    known = {line.split()[0].lower() for line in dictionary.read_text().splitlines() if line}
    sentences = dict.fromkeys(" ".join(line.split()[1:]) for line in text.read_text().splitlines())
    return [each for each in sentences if each and known >= set(each.lower().split())][:count]


def commands(mfa: Path, model: Path, dictionary: Path, audio: str) -> dict[str, list[str]]:
    align = ["align", "--clean", "--num_jobs=1", audio, str(dictionary), str(model), "out"]
    found = {MFA: [str(mfa), *align]}
    adapt = ours("adapt", "--textgrid-names=input", f"--lexicon={dictionary}")
    for options in OUR_OPTIONS:
        found[our_name(options)] = [*adapt, *options.split(), str(model), audio, "out"]
    return found


def cost_cells(runs: list[tuple[float, float, float]]) -> list[str]:
    clock, used, megabytes = map(median, zip(*runs, strict=True))
    return [f"{clock:.2f}", f"{used:.2f}", f"{megabytes:.0f}"]


def corpus_table(programs: dict[str, list[str]], truth: mfa_speech.Phones, rounds: int) -> str:
    runs: dict[str, list[tuple[float, float, float]]] = {name: [] for name in programs}
    phones, frames = {}, {}
    for _ in range(rounds):
        for name, command in programs.items():
            runs[name].append(run_once(command))
            if name == MFA:
                phones[name] = frames[name] = mfa_speech.read_phones(Path("out"))
            else:
                phones[name] = mfa_speech.read_phones(Path("out/textgrids"))
                frames[name] = mfa_speech.read_ctm(Path("out/phones.ctm"))
    common = set(truth).intersection(*phones.values())  # only what every program aligned is scored
    seconds = {name: soundfile.info(f"speech/{name}.wav").duration for name in common}
    rows = []
    for name, found in phones.items():
        errors = mfa_speech.boundary_errors(truth, found, common)
        same = ""
        if name != MFA:
            same = f"{mfa_speech.agreement(frames[name], frames[MFA], seconds):.1%}"
        scores = [f"{1000 * errors.mean():.1f}", f"{(errors <= 0.02).mean():.1%}", same]
        rows.append([name, *cost_cells(runs[name]), str(len(found)), *scores])
    header = ["Command", "Clock, s", "CPU, s", "Peak MB", "Aligned"]
    return table([*header, "Mean error, ms", "Within 20 ms", "Frames with MFA's phone"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("model", "dictionary", "text"):
        parser.add_argument(name, type=lambda path: Path(path).resolve())
    parser.add_argument("--mfa", default=shutil.which("mfa"), help="the program, if not on PATH")
    parser.add_argument("--utterances", type=int, default=400)
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    if not (args.mfa and shutil.which("flite")):
        parser.error("it needs the programs mfa and flite")
    mfa = Path(os.path.abspath(args.mfa))
    sentences = known_sentences(args.text, args.dictionary, args.utterances)

    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        truth = mfa_speech.synthesise(sentences, Path("speech"))
        mfa_speech.synthesise(sentences[:1], Path("clip"))
        minutes = sum(soundfile.info(f"speech/{name}.wav").duration for name in truth) / 60
        os.environ["MFA_ROOT_DIR"] = os.path.abspath("mfa")
        os.environ["PATH"] = f"{mfa.parent}{os.pathsep}{os.environ['PATH']}"  # for Kaldi's programs
        version = subprocess.check_output([mfa, "version"], text=True).strip()
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
        print(f"{processor()}; MFA {version}; {len(truth)} utterances, {minutes:.0f} minutes\n")
        print(
            corpus_table(commands(mfa, args.model, args.dictionary, "speech"), truth, args.rounds)
        )
        programs = commands(mfa, args.model, args.dictionary, "clip")
        rows = [[n, *cost_cells([run_once(programs[n])])] for n in (MFA, our_name(""))]
        print(table(["One utterance", "Clock, s", "CPU, s", "Peak MB"], rows))


if __name__ == "__main__":
    main()
