#!/usr/bin/env python3
"""Removes a tenth of the transcripts' distinct words from the lexicon, and measures what moves.

Each word is compared with its place under the whole lexicon. A neighbour is a known word just
before or after an unknown one. To the aligner, a word that is misspelled everywhere is the same as
one that the lexicon lacks, so the words are misspelled, and the lexicon may be of any kind.
"""

import argparse
import random
from pathlib import Path

from common import Row, Run, absolute, adapt, read_data, report, write_data

TOLERANCE = 0.1  # seconds, at the start and at the end
SEEDS = 3  # each removes another tenth


def spans(run: Run) -> dict[str, list[tuple[float, float] | None]]:
    """Of each utterance's words; None for one that was found not to be spoken."""
    found: dict[str, list[tuple[float, float] | None]] = {}
    for row in run.rows("words.tsv"):
        if row["word"]:
            span = (float(row["start"]), float(row["end"])) if row["start"] else None
            found.setdefault(row["key"], []).append(span)
    return found


def misspelled(word: str) -> str:
    """Of the same length, which is all that the aligner uses; but one letter would be a word."""
    return "QX".ljust(len(word), "X")


def measure(model: Path, data: Path, folder: Path, options: list[str]) -> Row:
    tables = read_data(data)
    texts = {key: text.split() for key, text in tables["text"].items()}
    right = spans(adapt(model, data, folder / "whole", *options))
    vocabulary = sorted({word for words in texts.values() for word in words})
    in_place: dict[str, list[bool]] = {"neighbour": [], "unknown": []}
    for seed in range(SEEDS):
        removed = set(random.Random(seed).sample(vocabulary, len(vocabulary) // 10))
        changed = {
            key: " ".join(misspelled(word) if word in removed else word for word in own)
            for key, own in texts.items()
        }
        audio = write_data(folder / "misspelled", tables | {"text": changed})
        found = spans(adapt(model, audio, folder / "unknown", *options))
        for key, own in right.items():
            words, moved = texts[key], found.get(key, [None] * len(own))
            for at, (word, old, new) in enumerate(zip(words, own, moved, strict=True)):
                if old and not removed.isdisjoint(words[max(at - 1, 0) : at + 2]):
                    shift = max(abs(old[0] - new[0]), abs(old[1] - new[1])) if new else 1e9
                    kind = "unknown" if word in removed else "neighbour"
                    in_place[kind].append(round(shift, 3) <= TOLERANCE)
    return [f"{100 * sum(own) / len(own):.1f}% of {len(own):,}" for own in in_place.values()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=absolute, metavar="MODEL")
    parser.add_argument("data", type=absolute, metavar="SET", help="one that prepare.py wrote")
    parser.add_argument("dir", type=absolute, metavar="DIR", help="for all output")
    parser.add_argument("--lexicon", type=absolute, help="if the model has none")
    given = parser.parse_args()
    given.dir.mkdir(parents=True, exist_ok=True)
    options = [f"--lexicon={given.lexicon}"] if given.lexicon else []
    row = [given.data.name, *measure(given.model, given.data, given.dir, options)]
    report(given.dir / "unknown_words.md", ["Speech", "Neighbours", "Unknown words"], [row])


if __name__ == "__main__":
    main()
