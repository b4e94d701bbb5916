#!/usr/bin/env python3
"""Measures how well `qfmllr adapt` finds who speaks in a flat folder.

shuffled   word errors of one folder of all recordings: by recording, default, and by true speaker
one        the default on the same recordings, in folders that each have one voice
different  the default on the same recordings, in folders where every recording has another voice

Purity is the share of a recording's group that has its voice, averaged over the recordings.
MODEL holds a graph for LibriSpeech, named graph.
"""

import argparse
import random
import shutil
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from pathlib import Path

from common import Row, adapt, arguments, decode, error_rate, read_data, read_table, report

PARTS = ("shuffled", "one", "different")
HEADER = ["Speakers", "Groups", "Purity", "Word errors (%)", "CPU seconds"]


def count_and_purity(groups: Iterable[Hashable], voices: Iterable[Hashable]) -> Row:
    pairs = list(zip(groups, voices, strict=True))
    sizes = Counter(group for group, _ in pairs)
    alike = sum(count * count / sizes[group] for (group, _), count in Counter(pairs).items())
    return [str(len(sizes)), f"{alike / len(pairs):.2f}"]


def flat_folder(folder: Path, audio: Mapping[str, str]) -> dict[str, str]:
    """Link the recordings under numbers in shuffled order. The result has each number's key."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    keys = random.Random(0).sample(sorted(audio), len(audio))
    key_of = {f"{number:06}": key for number, key in enumerate(keys)}
    for name, key in key_of.items():
        (folder / f"{name}.wav").symlink_to(audio[key])
    return key_of


def in_folders(options: argparse.Namespace, folder_of: Mapping[str, int], *flags: str) -> Row:
    """Decode each recording in the flat folder of this number, and sum over the folders."""
    tables, audio = read_data(options.speech), options.dir / "audio"
    seconds, heard, group_of = 0.0, {}, {}
    for number in sorted(set(folder_of.values())):
        own = {key: path for key, path in tables["wav.scp"].items() if folder_of[key] == number}
        key_of = flat_folder(audio, own)
        run = adapt(options.model, audio, options.dir / "out", f"--graph={options.graph}", *flags)
        seconds += run.cpu_seconds
        texts, found = read_table(run.out / "hyp.txt"), {}
        if (run.out / "groups.tsv").exists():
            found = {row["key"]: row["group"] for row in run.rows("groups.tsv")}
        for name, key in key_of.items():
            heard[key] = texts.get(name, "")
            group_of[key] = (number, found.get(name, name))
    voices = (tables["utt2spk"][key] for key in group_of)
    rate = error_rate(tables["text"], heard)
    return [*count_and_purity(group_of.values(), voices), f"{rate:.2f}", f"{seconds:.0f}"]


def shuffled(options: argparse.Namespace) -> None:
    speaker_of = read_table(options.speech / "utt2spk")
    together = dict.fromkeys(speaker_of, 0)
    rate, seconds = decode(options.model, options.speech, options.graph, options.dir / "true")
    rows = [
        ["each recording", *in_folders(options, together, "--speakers=recording")],
        ["found", *in_folders(options, together)],
        ["true", str(len(set(speaker_of.values()))), "1.00", f"{rate:.2f}", f"{seconds:.0f}"],
    ]
    report(options.dir / "shuffled.md", HEADER, rows)


def one(options: argparse.Namespace) -> None:
    speaker_of = read_table(options.speech / "utt2spk")
    speakers = sorted(set(speaker_of.values()))
    folder_of = {key: speakers.index(speaker) for key, speaker in speaker_of.items()}
    report(options.dir / "one.md", HEADER, [["found", *in_folders(options, folder_of)]])


def different(options: argparse.Namespace) -> None:
    folder_of, seen = {}, Counter[str]()
    for key, speaker in read_table(options.speech / "utt2spk").items():
        seen[speaker] += 1
        folder_of[key] = seen[speaker]
    report(options.dir / "different.md", HEADER, [["found", *in_folders(options, folder_of)]])


def main() -> None:
    options = arguments(__doc__, PARTS).parse_args()
    options.speech = options.data / ("native-dev" if options.dev else "native-test")
    options.graph = options.model / "graph"
    options.dir.mkdir(parents=True, exist_ok=True)
    for part in (shuffled, one, different):
        if part.__name__ in options.parts:
            part(options)


if __name__ == "__main__":
    main()
