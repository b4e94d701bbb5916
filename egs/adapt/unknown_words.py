#!/usr/bin/env python3
"""Removes a tenth of the transcripts' distinct words from the lexicon, and measures what moves.

Each word is compared with its place under the whole lexicon. A neighbour is a known word just
before or after an unknown one.
"""

import argparse
import random
import shutil
from pathlib import Path

from common import Row, Run, absolute, adapt, read_data, report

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


def without(removed: set[str], lexicon: Path, copy: Path) -> Path:
    """A language directory keeps its numbers, so there the words get names that no text has."""
    if lexicon.is_dir():
        shutil.copytree(lexicon, copy, copy_function=shutil.copyfile, dirs_exist_ok=True)
        pairs = map(str.split, (lexicon / "words.txt").read_text().splitlines())
        lines = [f"<{n}> {n}" if word.upper() in removed else f"{word} {n}" for word, n in pairs]
    else:
        lines = lexicon.read_text().splitlines()
        lines = [line for line in lines if line.split()[0].upper() not in removed]
    (copy / "words.txt" if lexicon.is_dir() else copy).write_text("\n".join(lines) + "\n")
    return copy


def measure(model: Path, lexicon: Path, data: Path, folder: Path) -> Row:
    texts = {key: text.split() for key, text in read_data(data)["text"].items()}
    option = "--lang" if lexicon.is_dir() else "--lexicon"
    right = spans(adapt(model, data, folder / "whole", f"{option}={lexicon}"))
    vocabulary = sorted({word for words in texts.values() for word in words})
    in_place: dict[str, list[bool]] = {"neighbour": [], "unknown": []}
    for seed in range(SEEDS):
        removed = set(random.Random(seed).sample(vocabulary, len(vocabulary) // 10))
        smaller = without(removed, lexicon, folder / f"smaller-{lexicon.name}")
        found = spans(adapt(model, data, folder / "unknown", f"{option}={smaller}"))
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
    parser.add_argument("lexicon", type=absolute, metavar="LEXICON", help="a file, or data/lang")
    parser.add_argument("data", type=absolute, metavar="SET", help="one that prepare.py wrote")
    parser.add_argument("dir", type=absolute, metavar="DIR", help="for all output")
    given = parser.parse_args()
    given.dir.mkdir(parents=True, exist_ok=True)
    row = [given.data.name, *measure(given.model, given.lexicon, given.data, given.dir)]
    report(given.dir / "unknown_words.md", ["Speech", "Neighbours", "Unknown words"], [row])


if __name__ == "__main__":
    main()
