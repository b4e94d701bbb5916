#!/usr/bin/env python3
"""Measures how well `qfmllr adapt` finds who speaks in a flat folder.

shuffled   word errors of one folder of all recordings: by recording, default, and by true speaker
one        the default on the same recordings, in folders that each have one voice
different  the default on the same recordings, in folders where every recording has another voice
speed      the time to group 100,000 synthetic voice prints

Purity is the share of a recording's group that has its voice, averaged over the recordings.
MODEL holds a graph for LibriSpeech, named graph.
"""

import argparse
import random
import shutil
import time
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from pathlib import Path

import numpy as np
from common import Row, adapt, arguments, decode, read_data, read_table, report

from qfmllr.adapt.grouping import group_recordings
from qfmllr.asr.wer import WordErrors, word_errors

PARTS = ("shuffled", "one", "different", "speed")
HEADER = ["Speakers", "Groups", "Purity", "Word errors (%)", "CPU seconds"]
NUM_PRINTS, VECTOR_SIZE = 100_000, 104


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
    errors, seconds, group_of = WordErrors(), 0.0, {}
    for number in sorted(set(folder_of.values())):
        own = {key: path for key, path in tables["wav.scp"].items() if folder_of[key] == number}
        key_of = flat_folder(audio, own)
        run = adapt(options.model, audio, options.dir / "out", f"--graph={options.graph}", *flags)
        seconds += run.cpu_seconds
        heard, found = read_table(run.out / "hyp.txt"), {}
        if (run.out / "groups.tsv").exists():
            found = {row["key"]: row["group"] for row in run.rows("groups.tsv")}
        for name, key in key_of.items():
            errors += word_errors(tables["text"][key].split(), heard.get(name, "").split())
            group_of[key] = (number, found.get(name, name))
    voices = (tables["utt2spk"][key] for key in group_of)
    return [*count_and_purity(group_of.values(), voices), f"{errors.rate:.2f}", f"{seconds:.0f}"]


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


def synthetic_prints(voices: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Of 3 to 8 s each. Voices differ, and recordings of one voice vary, as in native-dev."""
    frames = rng.uniform(300, 800, (len(voices), 1))
    variances = 0.1 / np.arange(1, VECTOR_SIZE + 1)
    centres = np.sqrt(variances) * rng.standard_normal((voices.max() + 1, VECTOR_SIZE))
    errors, noise = rng.standard_normal((2, len(voices), VECTOR_SIZE))
    vectors = centres[voices] + np.sqrt(1.4 / frames) * errors
    return np.hstack([frames, vectors, noise], dtype=np.float32)


def speed(options: argparse.Namespace) -> None:
    rng, rows = np.random.default_rng(0), []
    for num_voices in (1, 20, 4000, NUM_PRINTS):
        voices = rng.permutation(NUM_PRINTS) % num_voices
        prints, start = synthetic_prints(voices, rng), time.process_time()
        groups = group_recordings(prints)
        seconds = time.process_time() - start
        rows.append([str(num_voices), *count_and_purity(groups, voices), f"{seconds:.1f}"])
    report(options.dir / "speed.md", ["Voices", "Groups", "Purity", "CPU seconds"], rows)


def main() -> None:
    options = arguments(__doc__, PARTS).parse_args()
    options.speech = options.data / ("native-dev" if options.dev else "native-test")
    options.graph = options.model / "graph"
    options.dir.mkdir(parents=True, exist_ok=True)
    for part in (shuffled, one, different, speed):
        if part.__name__ in options.parts:
            part(options)


if __name__ == "__main__":
    main()
