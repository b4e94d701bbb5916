#!/usr/bin/env python3
"""Time `qfmllr adapt` with an MFA model, on one clip and on a folder, in turns with viter.

Both write TextGrids after two passes with a transform between them. viter is given the model
already converted to its own format, so we are timed with it unzipped too. viter is spared its
refinement of the boundaries. Install it in an environment of its own. On Linux, both get one core,
except in the first row.
"""

import argparse
import os
import resource
import shutil
import subprocess
import tempfile
from pathlib import Path
from statistics import median

import soundfile
from timing import measure, ours, processor, table

CLIP_SECONDS, CLIP_ROUNDS = 5, 5


def copy_clip(recordings: dict[Path, float], folder: Path) -> float:
    """The recording whose length is nearest to that wanted, with its transcript."""
    clip = min(recordings, key=lambda path: abs(recordings[path] - CLIP_SECONDS))
    folder.mkdir()
    for path in clip.parent.glob(f"{clip.stem}.*"):
        shutil.copy(path, folder)
    return recordings[clip]


def run_once(command: list[str]) -> tuple[float, float, float]:
    """Seconds on the clock and of the processor, and megabytes, in a new process."""
    shutil.rmtree("out", ignore_errors=True)
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    cost = measure(command, Path(), RAYON_NUM_THREADS="1")
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    used = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return cost.seconds, used, cost.megabytes


def time_job(name: str, commands: dict[str, list[str]], rounds: int) -> list[list[str]]:
    """A row of medians for each program."""
    runs: dict[str, list[tuple[float, float, float]]] = {program: [] for program in commands}
    written = {}
    for _ in range(rounds):
        for program, command in commands.items():
            runs[program].append(run_once(command))
            written[program] = len(list(Path("out").rglob("*.TextGrid")))
    rows = []
    for program, own in runs.items():
        clock, used, megabytes = map(median, zip(*own, strict=True))
        ratio = median(a[1] / b[1] for a, b in zip(own, runs["qfmllr"], strict=True))
        figures = f"{clock:.2f} {used:.2f} {ratio:.1f}x {megabytes:.0f} {written[program]}"
        rows.append([f"{name}: {program}", *figures.split()])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("model", "dictionary", "recordings"):
        parser.add_argument(name, type=os.path.abspath)
    parser.add_argument("--viter", type=os.path.abspath, help="the program; else we run alone")
    parser.add_argument("--rounds", type=int, default=1, help="for the folder")
    args = parser.parse_args()
    lengths = {p: soundfile.info(p).duration for p in sorted(Path(args.recordings).rglob("*.wav"))}
    adapt = ours("adapt", "--textgrid", f"--lexicon={args.dictionary}")

    def commands(audio: str) -> dict[str, list[str]]:
        found = {
            "qfmllr": [*adapt, args.model, audio, "out"],
            "qfmllr, unzipped": [*adapt, "unzipped", audio, "out"],
        }
        if args.viter:
            align = [args.viter, "align", "--cpu", "--no-refine", "--dict", args.dictionary]
            found["viter"] = [*align, audio, "model.viter", "-o", "out"]
        return found

    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        shutil.unpack_archive(args.model, "unzipped", "zip")
        if args.viter:
            conversion = [args.viter, "import", args.model, "-o", "model.viter"]
            subprocess.run(conversion, check=True, capture_output=True)
        clip = f"One clip of {copy_clip(lengths, Path('clip')):.1f} s"
        rows = time_job(f"{clip}, any core", {"qfmllr": commands("clip")["qfmllr"]}, CLIP_ROUNDS)
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
        rows += time_job(clip, commands("clip"), CLIP_ROUNDS)
        corpus = f"{len(lengths)} recordings of {sum(lengths.values()) / 60:.0f} minutes in all"
        rows += time_job(corpus, commands(args.recordings), args.rounds)
    print(processor(), end="\n\n")
    print(table(["Job", "Clock, s", "CPU, s", "CPU against ours", "Peak MB", "TextGrids"], rows))


if __name__ == "__main__":
    main()
