"""What the experiments on `qfmllr adapt` share: their options, whole commands, and tables."""

import argparse
import csv
import os
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import kaldialign

Row = list[str]
Tables = dict[str, dict[str, str]]  # the files of a data directory, by name
FIXED_SCALE = "--acoustic-scale=0.0667"  # for experiments on other things than the scale


class Run(NamedTuple):
    out: Path
    cpu_seconds: float
    log: str

    def rows(self, name: str) -> list[dict[str, str]]:
        with open(self.out / name, newline="") as file:
            return list(csv.DictReader(file, delimiter="\t"))


def arguments(description: str, parts: tuple[str, ...]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("model", type=absolute, metavar="MODEL", help="a SAT model of native speech, in a recipe")
    add("data", type=absolute, metavar="DATA", help="what prepare.py wrote")
    add("dir", type=absolute, metavar="DIR", help="for all output")
    add("--dev", action="store_true", help="use the development speakers, not the test speakers")
    add("--parts", nargs="+", choices=parts, default=parts, help="[all]")
    return parser


def absolute(path: str) -> Path:
    return Path(os.path.abspath(path))


def program(*words: object, cwd: Path | None = None) -> tuple[float, str]:
    """Run one of our programs, which must succeed. The result is its CPU time and its log."""
    before = os.times()
    command = [sys.executable, "-m", "qfmllr", *map(str, words)]
    done = subprocess.run(command, cwd=cwd, stderr=subprocess.PIPE, text=True)
    if done.returncode:
        sys.exit(f"ERROR {' '.join(command)} failed:\n{done.stderr[-2000:]}")
    after = os.times()
    return sum(after[2:4]) - sum(before[2:4]), done.stderr


def adapt(model: Path, audio: Path, out: Path, *options: str) -> Run:
    return Run(
        out, *program("adapt", "--num-threads=1", "--allow-loss", *options, model, audio, out)
    )


def read_table(path: Path) -> dict[str, str]:
    pairs = (line.partition(" ") for line in path.read_text().splitlines())
    return {key: value.strip() for key, _, value in pairs}


def write_data(folder: Path, tables: Tables) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        (folder / name).write_text("".join(f"{key} {table[key]}\n" for key in sorted(table)))
    return folder


def read_data(folder: Path, keys: Iterable[str] | None = None) -> Tables:
    """wav.scp, text and utt2spk; with `keys`, only those utterances."""
    tables = {name: read_table(folder / name) for name in ("wav.scp", "text", "utt2spk")}
    wanted = set(tables["text"] if keys is None else keys)
    return {name: {k: v for k, v in own.items() if k in wanted} for name, own in tables.items()}


def first_speakers(data: Path, count: int, folder: Path) -> Path:
    """Write a data directory with only the first speakers of `data`."""
    speaker_of = read_table(data / "utt2spk")
    kept = sorted(set(speaker_of.values()))[:count]
    return write_data(folder, read_data(data, [k for k, s in speaker_of.items() if s in kept]))


def error_rate(references: dict[str, str], heard: dict[str, str]) -> float:
    """Word errors in %. An utterance that is missing in `heard` counts as wholly deleted."""
    said = {key: text.lower().split() for key, text in references.items()}
    edits = (kaldialign.edit_distance(said[k], heard.get(k, "").lower().split()) for k in said)
    return 100 * sum(own["total"] for own in edits) / sum(map(len, said.values()))


def decode(model: Path, data: Path, graph: Path, out: Path, *options: str) -> tuple[float, float]:
    """The word error rate of `adapt` without transcripts, and its CPU seconds."""
    tables = read_data(data)
    references = tables.pop("text")
    audio = write_data(out.with_name(f"{out.name}-audio"), tables)
    run = adapt(model, audio, out, f"--graph={graph}", *options)
    return error_rate(references, read_table(out / "hyp.txt")), run.cpu_seconds


def report(path: Path, header: Row, rows: list[Row]) -> None:
    """Write and print a table in Markdown."""
    lines = [header, ["---", *["---:"] * (len(header) - 1)], *rows]
    path.write_text(text := "".join(f"| {' | '.join(line)} |\n" for line in lines))
    print(text, flush=True)
