"""What a paper's script left on disk, and what its error counts do and do not show."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

RESAMPLES = 10_000
FEWEST_SPEAKERS = 5  # below this, a bootstrap over speakers decides nothing
SUPPORTED, CONTRADICTED, OPEN = "supported", "contradicted", "open"


class BadResults(Exception):
    """The files of a run are incomplete or do not fit together."""


def rows_of(path: Path) -> list[list[str]]:
    """The fields of each line. Keys may hold any bytes, so only ASCII white space divides them."""
    lines = [line.split() for line in path.read_bytes().splitlines()]
    return [[field.decode(errors="surrogateescape") for field in line] for line in lines if line]


class Difference(NamedTuple):
    """Of two word error rates, in points, with its 95% interval."""

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.value:+.2f} [{self.low:+.2f}, {self.high:+.2f}]"


def bootstrap(extra_errors: np.ndarray, words: np.ndarray) -> Difference:
    """From each speaker's (S,) difference in errors and (S,) words, by resampling speakers."""
    picks = np.random.RandomState(0).randint(len(words), size=(RESAMPLES, len(words)))
    rates = 100 * extra_errors[picks].sum(axis=1) / np.maximum(words[picks].sum(axis=1), 1)
    return Difference(100 * extra_errors.sum() / words.sum(), *np.percentile(rates, [2.5, 97.5]))


@dataclass(frozen=True)
class Claim:
    text: str  # completes "the data support that ..."
    difference: Difference
    verdict: str
    margin: float | None = None


class Run:
    """One paper's systems, with errors by speaker on the utterances of its utt2spk."""

    def __init__(self, folder: Path):
        self.folder = folder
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
        pattern, listed = re.compile(rf"For speaker (\S+), .*{words}".encode()), []
        for name in self.errors:
            logs = (self.folder / name / "log").glob("estimate*.log")
            if speakers := {key for log in logs for key in pattern.findall(log.read_bytes())}:
                listed.append(f"{len(speakers)} in `{name}`")
        return ", ".join(listed)

    def count(self, system: str) -> int:
        return int(self.errors[system].sum())

    def wer(self, system: str) -> float:
        return 100 * self.count(system) / self.words.sum()

    def difference(self, system: str, other: str) -> Difference:
        return bootstrap(self.errors[system] - self.errors[other], self.words)

    def _verdict(self, supported: bool, contradicted: bool) -> str:
        if len(self.words) < FEWEST_SPEAKERS:
            return OPEN
        return SUPPORTED if supported else CONTRADICTED if contradicted else OPEN

    def beats(self, text: str, system: str, other: str) -> Claim:
        gap = self.difference(system, other)
        return Claim(text, gap, self._verdict(gap.high < 0, gap.low > 0))

    def matches(self, text: str, system: str, other: str, either_way: bool = False) -> Claim:
        """That `system` is no worse than `other`, or with `either_way` no different.

        An interval that merely holds zero shows nothing. It must stay within half of what `other`
        gains on the baseline, and that gain must itself be reliable.
        """
        gap, gain = self.difference(system, other), self.difference("baseline", other)
        margin = max(gain.value, 0) / 2
        furthest = max(gap.high, -gap.low) if either_way else gap.high
        apart = gap.low > 0 or (either_way and gap.high < 0)
        return Claim(text, gap, self._verdict(gain.low > 0 and furthest < margin, apart), margin)


def conclusion(claims: list[Claim]) -> str:
    """One sentence on a paper, from the verdicts on its claims."""
    verdicts = {claim.verdict for claim in claims}
    if verdicts == {SUPPORTED}:
        opening = "held"
    elif SUPPORTED in verdicts:
        opening = "held in part"
    else:
        opening = "did not hold" if CONTRADICTED in verdicts else "was not settled"
    parts = []
    for verdict, verb, link in (
        (SUPPORTED, "support", "that"),
        (CONTRADICTED, "contradict", "that"),
        (OPEN, "leave open", "whether"),
    ):
        if texts := [f"{link} {claim.text}" for claim in claims if claim.verdict == verdict]:
            listed = ", ".join(texts[:-1]) + " and " * (len(texts) > 1) + texts[-1]
            parts.append(f"{verb} {listed}")
    return f"The claim **{opening}**: the data {'; they '.join(parts)}."
