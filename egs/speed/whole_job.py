"""Times `qfmllr adapt` beside the scripts that do its job in Kaldi, and at other sizes.

    KALDI_ROOT=... python egs/speed/whole_job.py --corpus speechocean762 --recipe RECIPE

RECIPE is as for scripts.py. Every time is a whole command's, on one core unless its row says two.
The exit status is 1 if a result differs from Kaldi's by more than it may.
"""

import argparse
import os
import shutil
import sys
import wave
from pathlib import Path

import numpy as np
from scripts import (
    LM_WEIGHT,
    prepare_data,
    prepare_recipe,
    shell,
    use_programs,
    word_error_rate,
    work_in,
)
from timing import Cost, in_turns, ours, processor, speed_up, table, typical

import qfmllr

MODEL = "exp/sat"
AS_KALDI = ("--method=fmllr", "--prior-count=0", "--passes=1")
LEAST_AGREEMENT = 98.0  # percent of frames
MOST_EXTRA_WER = 0.5
OUR_LM_WEIGHT = 15  # that of adapt's usual scale, at which Kaldi's lattices are scored
LEXICON_WORDS = 200_000
PARTS = ("cepstra", "align", "decode", "sizes")
JOB_HEADER = ["Job", "Commands", "Seconds", "Speed-up", "Peak MB", "Result"]

Row = list[str]


def pinned(command: list[str]) -> list[str]:
    return ["taskset", "-c", str(max(os.sched_getaffinity(0))), *command]


def kaldis(line: str) -> list[str]:
    return pinned(["bash", "-eo", "pipefail", "-c", f". ./path.sh; {{ {line}; }} >&2"])


def adapt(*words: str) -> list[str]:
    return pinned(ours("adapt", *words))


def afresh(command: list[str]) -> list[str]:
    """As Kaldi's commands do, it first removes its earlier output, which is the last word."""
    return ["bash", "-c", 'rm -rf "${!#}"; exec "$@"', "-", *command]


def read_lines(path: str) -> dict[str, str]:
    return dict(line.split(maxsplit=1) for line in Path(path).read_text().splitlines())


def audio_only(data: str) -> str:
    """A copy of a data directory as it is before make_mfcc.sh."""
    copy = Path(f"{data}_audio")
    shutil.rmtree(copy, ignore_errors=True)
    copy.mkdir()
    for name in ("wav.scp", "text", "utt2spk", "spk2utt"):
        shutil.copy(f"{data}/{name}", copy)
    return str(copy)


def beside_kaldi(job: str, runs: dict[str, list[Cost]], results: dict[str, str]) -> list[Row]:
    """The first of the runs is Kaldi's."""
    rows, slow = [], next(iter(runs.values()))
    for name, costs in runs.items():
        seconds, megabytes = typical(costs)
        ratio, memory = f"{speed_up(slow, costs):.1f}x", f"{megabytes:.0f}"
        own = ["", ""] if costs is slow else [ratio, memory]
        rows.append([job if costs is slow else "", name, f"{seconds:.2f}", *own, results[name]])
    return rows


def cepstra(data: str, rounds: int) -> tuple[list[Row], bool]:
    words = f"compute-mfcc-feats --config=conf/mfcc.conf scp:{data}/wav.scp"
    runs = in_turns(
        {
            "`compute-mfcc-feats`": kaldis(f"rm -f kaldi.ark; {words} ark:kaldi.ark"),
            "`qfmllr compute-mfcc-feats`": pinned(ours(*words.split(), "ark:ours.ark")),
        },
        rounds,
    )
    want, got = (
        np.concatenate([feats for _, feats in qfmllr.read_table(f"ark:{name}.ark")])
        for name in ("kaldi", "ours")
    )
    distance = float(np.sqrt(np.mean(np.var(got - want, axis=0) / want.var(axis=0))))
    texts = [f"{len(want):,} frames", f"other dither: within {distance:.1%} of their spread"]
    return beside_kaldi("Cepstra", runs, dict(zip(runs, texts, strict=True))), distance < 0.1


def same_phone(out: str, folder: str) -> float:
    """The percentage of the frames that Kaldi aligned which have its phone."""
    phone_of = qfmllr.read_model(f"{MODEL}/final.mdl").transitions.phone_of
    want = dict(qfmllr.read_table(f"ark:gunzip -c {folder}/ali.1.gz |", "int-vector"))
    got = dict(qfmllr.read_table(f"ark:{out}/ali.ark", "int-vector"))
    same = sum((phone_of[got[key]] == phone_of[want[key]]).sum() for key in got.keys() & want)
    return 100 * same / sum(map(len, want.values()))


def align(job: str, data: str, kaldis_data: str, rounds: int) -> tuple[list[Row], bool]:
    """The two data directories list the same audio."""
    audio, folder = audio_only(data), "exp/whole_job_ali"
    steps = (
        f"rm -rf data/fresh {folder}; cp -R {audio_only(kaldis_data)} data/fresh; "
        "steps/make_mfcc.sh --nj 1 data/fresh; steps/compute_cmvn_stats.sh data/fresh; "
        f"steps/align_fmllr.sh --nj 1 data/fresh data/lang {MODEL} {folder}"
    )
    commands = {
        "`make_mfcc.sh`, `compute_cmvn_stats.sh`, `align_fmllr.sh`": kaldis(steps),
        "`qfmllr adapt`": afresh(adapt(MODEL, audio, "out/quick")),
        "`qfmllr adapt`, replacing an earlier OUT": adapt(MODEL, audio, "out/quick"),
        f"`qfmllr adapt {' '.join(AS_KALDI)}`": afresh(adapt(*AS_KALDI, MODEL, audio, "out/exact")),
    }
    runs = in_turns(commands, rounds)
    shares = [same_phone(out, folder) for out in ("out/quick", "out/quick", "out/exact")]
    texts = ["", *(f"Kaldi's phone on {share:.1f}% of frames" for share in shares)]
    rows = beside_kaldi(job, runs, dict(zip(runs, texts, strict=True)))
    return rows, shares[-1] >= LEAST_AGREEMENT


def decode(data: str) -> tuple[list[Row], bool]:
    """One round: Kaldi's takes long. It starts from cepstra, and we from the audio."""
    audio, bare, folder = audio_only(data), "data/untranscribed", f"{MODEL}/whole_job_decode"
    shell(f"rm -rf {bare}; cp -R {audio} {bare}; rm {bare}/text")
    step = f"steps/decode_fmllr.sh --nj 1 --skip-scoring true {MODEL}/graph {data} {folder}"
    graph = f"--graph={MODEL}/graph"
    commands = {
        "`qfmllr adapt`": adapt(MODEL, bare, "out/decoded"),
        "`decode_fmllr.sh`": kaldis(step),
        "`qfmllr adapt --graph`, with references to score": adapt(
            graph, MODEL, audio, "out/scored"
        ),
    }
    runs = in_turns(commands, 1)
    runs = {"`decode_fmllr.sh`": runs["`decode_fmllr.sh`"]} | runs
    rates = [word_error_rate(folder, data, OUR_LM_WEIGHT)]
    for out in ("out/decoded", "out/scored"):
        line = shell(f"compute-wer --text --mode=all ark:{data}/text ark:{out}/hyp.txt")
        rates.append(float(line.split()[1]))
    texts = dict(zip(runs, (f"WER {rate:.1f}" for rate in rates), strict=True))
    texts["`decode_fmllr.sh`"] += f"; {word_error_rate(folder, data):.1f} at weight {LM_WEIGHT}"
    job = f"Without, {len(read_lines(f'{data}/spk2utt'))} speakers"
    return beside_kaldi(job, runs, texts), rates[1] <= rates[0] + MOST_EXTRA_WER


def samples_of(path: str) -> bytes:
    with wave.open(path) as file:
        return file.readframes(file.getnframes())


def write_recording(name: str, data: str, keys: list[str]) -> str:
    """Some utterances end to end, with their transcript beside them."""
    paths, texts = read_lines(f"{data}/wav.scp"), read_lines(f"{data}/text")
    with wave.open(paths[keys[0]]) as first, wave.open(f"{name}.wav", "wb") as file:
        file.setparams(first.getparams())
        for key in keys:
            file.writeframes(samples_of(paths[key]))
    Path(f"{name}.txt").write_text("\n".join(texts[key] for key in keys))
    return f"{name}.wav"


def write_large_lexicon() -> str:
    """The corpus's words, and made-up ones that have their pronunciations."""
    entries = [line.split(maxsplit=1) for line in Path("data/lexicon.txt").read_text().splitlines()]
    made_up = (
        (f"{entries[n % len(entries)][0]}{n}", entries[n % len(entries)][1])
        for n in range(LEXICON_WORDS)
    )
    lines = sorted(f"{word} {phones}\n" for word, phones in (*entries, *made_up))
    Path("large.dict").write_text("".join(lines))
    return "large.dict"


def sizes(data: str, rounds: int) -> list[Row]:
    seconds = {key: float(value) for key, value in read_lines(f"{data}/utt2dur").items()}
    clip = write_recording("clip", data, [min(seconds, key=lambda key: abs(seconds[key] - 5))])
    count = int(np.searchsorted(np.cumsum(list(seconds.values())), 3600)) + 1
    hour = write_recording("hour", data, list(seconds)[:count])
    lexicon = f"--lexicon={write_large_lexicon()}"
    short = {
        "One 5 s clip": adapt(MODEL, clip, "out/clip"),
        f"The same, with a lexicon of {LEXICON_WORDS:,} words": adapt(
            lexicon, MODEL, clip, "out/clip"
        ),
        "The same, decoded": adapt(f"--graph={MODEL}/graph", MODEL, clip, "out/clip"),
    }
    long = {"An hour in one recording, with its transcript": adapt(MODEL, hour, "out/hour")}
    runs = in_turns(short, 3 * rounds) | in_turns(long, 1)
    costs = {name: typical(own) for name, own in runs.items()}
    return [[name, f"{time:.2f}", f"{size:.0f}"] for name, (time, size) in costs.items()]


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--corpus", type=Path, required=True, help="speechocean762")
    add("--recipe", type=Path, required=True)
    add("--dir", type=Path, default=Path("exp/speed_scripts"), help="for all output [%(default)s]")
    add("--parts", nargs="+", choices=PARTS, default=PARTS, help="[all]")
    add("--decode-speakers", type=int, metavar="N", help="[all that are listed]")
    add("--rounds", type=int, default=3, metavar="N", help="of the commands in turn [3]")
    options = parser.parse_args()
    if not Path(os.environ.get("KALDI_ROOT", ""), "egs/wsj/s5/steps").is_dir():
        parser.error("set KALDI_ROOT to a built Kaldi")
    options.corpus, options.recipe = options.corpus.resolve(), options.recipe.resolve()
    return options


def main() -> None:
    options = arguments()
    work_in(options.dir)
    use_programs("kaldi")
    prepare_recipe(options.corpus, options.recipe)
    data, measured = prepare_data("test", None, None), []
    if "cepstra" in options.parts:
        measured.append(cepstra(data, options.rounds))
    if "align" in options.parts:
        measured.append(align("With transcripts", data, data, options.rounds))
    if "decode" in options.parts:
        listed = options.recipe / "expected/speakers.txt"
        speakers = listed.read_text().split() if listed.exists() else None
        measured.append(decode(prepare_data("test", speakers, options.decode_speakers)))
    report = f"{processor()}\n"
    if measured:
        report += "\n" + table(JOB_HEADER, [row for rows, _ in measured for row in rows])
    if "sizes" in options.parts:
        report += "\n" + table(
            ["`qfmllr adapt` on", "Seconds", "Peak MB"], sizes(data, options.rounds)
        )
    Path("whole_job.md").write_text(report)
    print(report, end="")
    sys.exit(0 if all(agrees for _, agrees in measured) else 1)


if __name__ == "__main__":
    main()
