"""What a paper's experiment left on disk, and what its error counts do and do not show."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

RESAMPLES = 10_000
FEWEST_SPEAKERS = 5  # below this, a bootstrap over speakers decides nothing
HELD, WEAKER, NOT_FOUND, REVERSED, OPEN = VERDICTS = (
    "held",
    "weaker",
    "not found",
    "reversed",
    "open",
)
Counts = NDArray[np.float64]  # one for each speaker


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


def bootstrap(parts: Counts, wholes: Counts) -> Difference:
    """The sum of the speakers' (S,) parts, in percent of that of their (S,) wholes."""
    picks = np.random.RandomState(0).randint(len(wholes), size=(RESAMPLES, len(wholes)))
    rates = 100 * parts[picks].sum(axis=1) / np.maximum(wholes[picks].sum(axis=1), 1)
    value = 100 * parts.sum() / max(wholes.sum(), 1)
    low, high = np.percentile(rates, [2.5, 97.5])
    return Difference(value, low, high)


def relative_gain(system: float, other: float) -> float:
    """In percent, from two error rates that a paper printed."""
    return 100 * (1 - system / other)


def verdict_on(ours: Difference, theirs: Sequence[float]) -> str:
    """On a positive effect. Of several figures in the paper, the smallest must be excluded."""
    is_excluded = bool(theirs) and ours.high < min(theirs)
    if ours.high < 0:
        return REVERSED
    if ours.low > 0:
        return WEAKER if is_excluded else HELD
    return NOT_FOUND if is_excluded else OPEN


@dataclass(frozen=True)
class Claim:
    text: str
    theirs: str  # the paper's figures
    ours: str  # the same here, with its interval
    verdict: str
    is_main: bool = True  # or else of a further condition


class Run:
    """One paper's systems, with errors by speaker on the utterances of its utt2spk."""

    def __init__(self, folder: Path):
        self.folder = folder
        self.paper, _, self.condition = folder.name.partition("-")
        lines = (folder / "notes.tsv").read_text().splitlines()
        self.notes = dict(line.split("\t", 1) for line in lines)
        speaker_of = {row[0]: row[1] for row in rows_of(folder / "utt2spk")}
        index = {name: n for n, name in enumerate(sorted(set(speaker_of.values())))}
        self.errors: dict[str, Counts] = {}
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
            self.errors[name] = np.bincount(owners, [int(row[1]) for row in rows]).astype(float)
        owners = [index[speaker_of[key]] for key in scored]
        self.words: Counts = np.bincount(owners, list(scored.values())).astype(float)
        present = np.unique(owners)
        self.words = self.words[present]
        self.errors = {name: errors[present] for name, errors in self.errors.items()}

    def listed(self, note: str) -> list[str]:
        return self.notes[note].replace(",", " ").split()

    def likelihood(self, system: str) -> float:
        return sum(float(row[1]) for row in rows_of(self.folder / system / "likelihoods.txt"))

    def count(self, system: str) -> int:
        return int(self.errors[system].sum())

    def wer(self, system: str) -> float:
        return 100 * self.count(system) / float(self.words.sum())

    def difference(self, system: str, other: str) -> Difference:
        return bootstrap(self.errors[system] - self.errors[other], self.words)

    def gain(self, system: str, other: str) -> Difference:
        """The share of the other system's errors that this one removes, in percent."""
        return bootstrap(self.errors[other] - self.errors[system], self.errors[other])

    def _claim(self, text: str, theirs: str, ours: str, verdict: str) -> Claim:
        return Claim(text, theirs, ours, verdict if len(self.words) >= FEWEST_SPEAKERS else OPEN)

    def beats(self, text: str, theirs: Sequence[float], system: str, other: str) -> Claim:
        gain, printed = self.gain(system, other), ", ".join(f"{each:+.1f}" for each in theirs)
        return self._claim(text, printed, f"{gain:+.1f}", verdict_on(gain, theirs))

    def keeps(self, text: str, theirs: Sequence[float], system: str, other: str) -> Claim:
        """That `system` keeps the paper's share of what `other` gains on the baseline.

        There is no share without a reliable gain, and to hold it must surely be over a half.
        """
        before = self.errors["baseline"]
        share = bootstrap(before - self.errors[system], before - self.errors[other])
        verdict = verdict_on(share, theirs)
        if self.gain(other, "baseline").low <= 0 or (verdict == HELD and share.low <= 50):
            verdict = OPEN
        printed = ", ".join(f"keeps {each:.1f}" for each in theirs)
        return self._claim(text, printed, f"keeps {share:.1f}", verdict)

    def matches(
        self,
        text: str,
        theirs: Sequence[float],
        system: str,
        other: str,
        baseline: str = "baseline",
        either_way: bool = False,
    ) -> Claim:
        """That `system` is no worse than `other`, or with `either_way` no different.

        A reliable loss counts, however small. An interval that merely holds zero shows nothing: it
        must stay within half of what `other` gains on the baseline, which must itself be reliable.
        """
        gap, lead = self.difference(system, other), self.difference(baseline, other)
        furthest = max(gap.high, -gap.low) if either_way else gap.high
        verdict = HELD if lead.low > 0 and furthest < lead.value / 2 else OPEN
        if either_way and not gap.low <= 0 <= gap.high:
            verdict = NOT_FOUND
        elif gap.low > 0:
            verdict = REVERSED
        claim = self.beats(text, theirs, system, other)
        return self._claim(text, claim.theirs, claim.ours, verdict)
