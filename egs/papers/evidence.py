"""What a paper's experiment left on disk, and what its error counts do and do not show."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

RESAMPLES = 10_000
FEWEST_SPEAKERS = 5  # below this, a bootstrap over speakers decides nothing
HELD, FAILED, OPEN = "held", "failed", "open"


class BadResults(Exception):
    """The files of a run are incomplete or do not fit together."""


def rows_of(path: Path) -> list[list[str]]:
    """The fields of each line. Keys may hold any bytes, so only ASCII white space divides them."""
    lines = [line.split() for line in path.read_bytes().splitlines()]
    return [[field.decode(errors="surrogateescape") for field in line] for line in lines if line]


class Difference(NamedTuple):
    """Of two systems' errors, in points of WER or in percent, with its 95% interval."""

    value: float
    low: float
    high: float

    def __format__(self, spec: str) -> str:
        spec = spec or "+.2f"
        return f"{self.value:{spec}} [{self.low:{spec}}, {self.high:{spec}}]"


def bootstrap(parts: np.ndarray, wholes: np.ndarray) -> Difference:
    """The sum of the speakers' (S,) parts, in percent of that of their (S,) wholes."""
    picks = np.random.RandomState(0).randint(len(wholes), size=(RESAMPLES, len(wholes)))
    rates = 100 * parts[picks].sum(axis=1) / np.maximum(wholes[picks].sum(axis=1), 1)
    value = 100 * parts.sum() / max(wholes.sum(), 1)
    return Difference(value, *np.percentile(rates, [2.5, 97.5]))


def relative_gain(system: float, other: float) -> str:
    """From two error rates that a paper printed."""
    return f"{100 * (1 - system / other):+.1f}"


@dataclass(frozen=True)
class Claim:
    text: str
    theirs: str  # the paper's relative gain, in percent
    ours: Difference  # the same here
    verdict: str


class Run:
    """One paper's systems, with errors by speaker on the utterances of its utt2spk."""

    def __init__(self, folder: Path):
        self.folder = folder
        self.paper, _, self.condition = folder.name.partition("-")
        lines = (folder / "notes.tsv").read_text().splitlines()
        self.notes = dict(line.split("\t", 1) for line in lines)
        speaker_of = {row[0]: row[1] for row in rows_of(folder / "utt2spk")}
        index = {name: n for n, name in enumerate(sorted(set(speaker_of.values())))}
        self.errors: dict[str, np.ndarray] = {}
        scored: dict[str, int] = {}
        for (name,) in rows_of(folder / "systems.txt"):
            path = folder / name / "errors.txt"
            rows = [row for row in rows_of(path) if row[0] in speaker_of]
            if not all(len(row) > 2 and (row[1] + row[2]).isdecimal() for row in rows):
                raise BadResults(f"'{path}' has a line without counts of errors and words")
            words = {row[0]: int(row[2]) for row in rows}
            scored = scored or words
            if words != scored or not sum(words.values()):
                raise BadResults(f"'{path}' does not cover the utterances of '{folder}/utt2spk'")
            owners = [index[speaker_of[row[0]]] for row in rows]
            self.errors[name] = np.bincount(owners, [int(row[1]) for row in rows])
        owners = [index[speaker_of[key]] for key in scored]
        self.words = np.bincount(owners, list(scored.values()))
        present = np.unique(owners)
        self.words = self.words[present]
        self.errors = {name: errors[present] for name, errors in self.errors.items()}

    def numbers(self, note: str) -> list[int]:
        return [int(word) for word in self.notes[note].split()]

    def measured(self, system: str, name: str) -> float:
        """The sum of the numbers in one of a system's files."""
        return sum(map(float, (self.folder / system / name).read_text().split()))

    def warned(self, words: str) -> str:
        """Lists the systems whose estimator gave a warning with these words, and for how many."""
        listed = []
        for name in self.errors:
            rows = rows_of(self.folder / name / "warnings.txt")
            if speakers := {row[0] for row in rows if words in " ".join(row[1:])}:
                listed.append(f"{len(speakers)} in `{name}`")
        return ", ".join(listed)

    def count(self, system: str) -> int:
        return int(self.errors[system].sum())

    def wer(self, system: str) -> float:
        return 100 * self.count(system) / self.words.sum()

    def difference(self, system: str, other: str) -> Difference:
        return bootstrap(self.errors[system] - self.errors[other], self.words)

    def gain(self, system: str, other: str) -> Difference:
        """The share of the other system's errors that this one removes, in percent."""
        return bootstrap(self.errors[other] - self.errors[system], self.errors[other])

    def _verdict(self, held: bool, failed: bool) -> str:
        if len(self.words) < FEWEST_SPEAKERS:
            return OPEN
        return HELD if held else FAILED if failed else OPEN

    def beats(self, text: str, theirs: str, system: str, other: str) -> Claim:
        gain = self.gain(system, other)
        return Claim(text, theirs, gain, self._verdict(gain.low > 0, gain.high < 0))

    def matches(
        self,
        text: str,
        theirs: str,
        system: str,
        other: str,
        baseline: str = "baseline",
        either_way: bool = False,
    ) -> Claim:
        """That `system` is no worse than `other`, or with `either_way` no different.

        A reliable loss fails, however small. An interval that merely holds zero shows nothing: it
        must stay within half of what `other` gains on the baseline, which must itself be reliable.
        """
        gap, lead = self.difference(system, other), self.difference(baseline, other)
        furthest = max(gap.high, -gap.low) if either_way else gap.high
        apart = gap.low > 0 or (either_way and gap.high < 0)
        close = lead.low > 0 and furthest < lead.value / 2
        verdict = self._verdict(close and not apart, apart)
        return Claim(text, theirs, self.gain(system, other), verdict)
