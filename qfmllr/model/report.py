"""What adaptation did for each speaker of a corpus, as plain data."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from qfmllr.model.verdict import Stretch, Verdict, WordScore

_SECONDS_PER_UNSPOKEN_WORD = 0.3  # for ranking only
_WORST_NAMED = 3


class SpeakerReport(NamedTuple):
    """A row of report.tsv. Log-likelihoods are per frame; the later has the Jacobian."""

    speaker: str
    utterances: int = 0  # in the results
    skipped: int = 0
    seconds: float = 0.0
    loglike_before: float | None = None
    loglike_after: float | None = None
    words: int | None = None  # in the references, if speech was decoded and has them
    errors_before: int | None = None
    errors_after: int | None = None
    adapted: bool = False
    note: str = ""  # why the speaker, or some utterances, stayed unadapted


class Place(NamedTuple):
    """Where a person can listen to an utterance."""

    description: str  # empty if the corpus has no audio
    file: str  # an absolute path; empty if no file has the recording
    start: float  # in seconds
    end: float


class DoubtfulUtterance(NamedTuple):
    """A flagged utterance, as the report shows it."""

    key: str
    place: Place
    flag: str
    score: float
    suspect_seconds: float
    frame_shift: float
    words: list[WordScore]
    stretches: list[Stretch]

    @classmethod
    def of(cls, key: str, verdict: Verdict, shift: float, place: Place) -> "DoubtfulUtterance":
        seconds = shift * sum(end - start for start, end, _ in verdict.doubtful)
        seconds += _SECONDS_PER_UNSPOKEN_WORD * sum(word.start is None for word in verdict.words)
        stretches = list(verdict.doubtful)
        return cls(
            key, place, verdict.flag, verdict.score, seconds, shift, verdict.words, stretches
        )


class CorrectedFile(NamedTuple):
    """A row of boundaries.tsv: how far the automatic boundaries were from the corrected ones.

    Before is without this job's corrections, and after is with those of the other files.
    """

    file: str
    changed: bool  # if no boundary was moved, nothing is learned from it
    boundaries: int
    mean_ms_before: float | None = None
    mean_ms_after: float | None = None
    within_20_ms_before: int = 0
    within_20_ms_after: int = 0

    @classmethod
    def of(cls, file: str, changed: bool, *errors: list[float]) -> "CorrectedFile":
        """From the errors before and after, in seconds."""
        before, after = (1000 * sum(own) / len(own) if own else None for own in errors)
        near_before, near_after = (sum(error <= 0.02 for error in own) for own in errors)
        return cls(file, changed, len(errors[0]), before, after, near_before, near_after)


def boundary_findings(files: list[CorrectedFile]) -> Iterator[str]:
    changed = [each for each in files if each.changed]
    if count := sum(each.boundaries for each in changed):
        before = sum((each.mean_ms_before or 0) * each.boundaries for each in changed) / count
        after = sum((each.mean_ms_after or 0) * each.boundaries for each in changed) / count
        subject = "1 corrected file" if len(changed) == 1 else f"{len(changed)} corrected files"
        yield (
            f"In {subject}, {count} automatic boundaries were {before:.1f} ms from the "
            "labeller's, on average."
        )
        if len(changed) > 1:
            yield (
                f"With the labeller's habits, learned from other files than the one measured, they "
                f"were {after:.1f} ms away. The other recordings' TextGrids follow those habits."
            )
        else:
            yield "The other TextGrids follow its habits; a second file would show if that helps."
    if len(changed) < len(files):
        yield (
            f"In {len(files) - len(changed)} of the {len(files)} corrected files, no boundary was "
            "moved. They teach no habits, and what was doubtful in them stays so."
        )


def _total(speaker: str, rows: list[SpeakerReport]) -> SpeakerReport:
    def mean(values: list[float | None]) -> float | None:
        pairs = [(v, row.seconds) for v, row in zip(values, rows, strict=True) if v is not None]
        return sum(v * s for v, s in pairs) / sum(s for _, s in pairs) if pairs else None

    def count(values: list[int | None]) -> int | None:
        known = [value for value in values if value is not None]
        return sum(known) if known else None

    return SpeakerReport(
        speaker,
        sum(row.utterances for row in rows),
        sum(row.skipped for row in rows),
        sum(row.seconds for row in rows),
        mean([row.loglike_before for row in rows]),
        mean([row.loglike_after for row in rows]),
        count([row.words for row in rows]),
        count([row.errors_before for row in rows]),
        count([row.errors_after for row in rows]),
        any(row.adapted for row in rows),
    )


@dataclass(frozen=True)
class Report:
    """The outcome of adapting a corpus."""

    speakers: list[SpeakerReport]
    skipped: dict[str, str]  # the cause, by utterance
    unknown_words: dict[str, int]  # how often each came, the commonest first
    settings: list[str]  # a sentence each
    warnings: list[str]
    flagged: dict[str, str] = field(default_factory=dict)  # the causes, by doubtful utterance
    most_doubtful: list[DoubtfulUtterance] = field(default_factory=list)
    new_model: list[str] = field(default_factory=list)  # what came of write_model, in sentences
    corrected: list[CorrectedFile] = field(default_factory=list)
    failure: str = ""  # why the job ends in an error

    @property
    def total(self) -> SpeakerReport:
        """All speakers as one."""
        return _total("all", self.speakers)

    def doubt_warning(self) -> str:
        """For the log. The page has the utterances themselves."""
        worst = ", ".join(f"'{each.key}'" for each in self.most_doubtful[:_WORST_NAMED])
        return worst and (
            f"{len(self.flagged)} of {self.total.utterances} utterances are flagged as doubtful, "
            f"the worst being {worst}; report.html shows where, and utterances.tsv lists them all"
        )

    def findings(self) -> list[str]:
        return [*self.adaptation_findings(), *boundary_findings(self.corrected)]

    def adaptation_findings(self) -> list[str]:
        """Whether it helped, in a few sentences."""
        total, adapted = self.total, sum(row.adapted for row in self.speakers)
        lines = [
            f"Adapted {adapted} of {len(self.speakers)} speakers; "
            f"{total.utterances} utterances ({total.seconds:.1f} s) are in the results."
        ]
        if total.loglike_before is not None and total.loglike_after is not None:
            pairs = [(row.loglike_before, row.loglike_after) for row in self.speakers]
            risen = sum(a is not None and b is not None and b > a for a, b in pairs)
            lines.append(
                f"The log-likelihood per frame went from {total.loglike_before:.2f} to "
                f"{total.loglike_after:.2f}, and rose for {risen} of them."
            )
        if total.words and total.errors_before is not None and total.errors_after is not None:
            changes = [(row.errors_after or 0) - (row.errors_before or 0) for row in self.speakers]
            lines.append(
                f"Errors in {total.words} words went from {total.errors_before} "
                f"({total.errors_before / total.words:.1%}) to {total.errors_after} "
                f"({total.errors_after / total.words:.1%}): fewer for "
                f"{sum(change < 0 for change in changes)} speakers, "
                f"and more for {sum(change > 0 for change in changes)}."
            )
        return lines + self.new_model
