"""Did it help, whom, and what was lost: the sums behind the report and the exit status."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

from qfmllr.adapt.estimator import KEEPING_START
from qfmllr.io.logs import LoggedWarning
from qfmllr.io.text import split_fields
from qfmllr.model.fit import gain_misfit, likelihood_misfit
from qfmllr.model.gmm import Gmm
from qfmllr.model.report import DoubtfulUtterance, Report, SpeakerReport
from qfmllr.workflow.adaptation.acceptance import count_words, loses_too_much
from qfmllr.workflow.adaptation.record import SpeakerRecord
from qfmllr.workflow.adaptation.speech import CorpusSpeech, SpeakerResult
from qfmllr.workflow.adaptation.utterances import AdaptedSpeaker
from qfmllr.workflow.job_logs import commonest
from qfmllr.workflow.search.searcher import Searcher

MOST_DOUBTFUL = 20  # utterances that the report shows
_WORST_NAMED = 3  # in the log


def _note(speaker: AdaptedSpeaker) -> str:
    """Why a speaker, or some utterances with transforms of their own, stayed unadapted."""
    estimates = [each.estimate for each in speaker.adaptations.values()]
    if not estimates:
        return f"every utterance was skipped; the first: {next(iter(speaker.failures.values()))}"
    kept = [estimate for estimate in estimates if not estimate.updated]
    if not kept:
        return ""
    cause = "; ".join(kept[0].warnings).replace(f"{KEEPING_START}: ", "")
    if len(estimates) == 1:
        return cause
    return f"{len(kept)} of {len(estimates)} utterances are unadapted; the first: {cause}"


def speaker_report(
    speaker: AdaptedSpeaker, searcher: Searcher, references: Mapping[str, str], frame_shift: float
) -> SpeakerReport:
    """Likelihoods and errors count only the utterances that have a path both before and after."""
    num_utterances = num_frames = compared_frames = 0
    loglike_before = loglike_after = 0.0
    counts = []  # of words, errors before and errors after
    for key, _, before, (after, *_) in speaker.outcomes:
        num_utterances += 1
        num_frames += len(after.alignment)
        if before is None:
            continue
        compared_frames += len(after.alignment)
        loglike_before += before.log_likelihood
        loglike_after += after.log_likelihood
        if searcher.decodes and key in references:
            said = split_fields(references[key])
            first, last = (searcher.errors(said, path) for path in (before, after))
            counts.append((first.words, first.errors, last.errors))

    row = SpeakerReport(
        speaker.key,
        num_utterances,
        len(speaker.failures),
        num_frames * frame_shift,
        adapted=any(each.estimate.updated for each in speaker.adaptations.values()),
        note=_note(speaker),
    )
    if compared_frames:
        row = row._replace(
            loglike_before=loglike_before / compared_frames,
            loglike_after=loglike_after / compared_frames,
        )
    if counts:
        words, errors_before, errors_after = map(sum, zip(*counts, strict=True))
        row = row._replace(words=words, errors_before=errors_before, errors_after=errors_after)
    return row


def _worst(utterances: list[DoubtfulUtterance]) -> list[DoubtfulUtterance]:
    return sorted(utterances, key=lambda each: (-each.suspect_seconds, each.score))[:MOST_DOUBTFUL]


def speaker_record(result: SpeakerResult, speech: CorpusSpeech) -> SpeakerRecord:
    speaker, shift = result.speaker, speech.source.framing.shift
    flagged, doubtful = {}, []
    for index in speaker.flagged:
        key, _, _, found = speaker.outcomes[index]
        assert found.verdict
        flagged[key] = found.verdict.flag
        doubtful.append(DoubtfulUtterance.of(key, found.verdict, shift, speech.place(key)))
    verdicts = filter(None, (outcome.after.verdict for outcome in speaker.outcomes))
    word_counts = [count_words(verdict, shift) for verdict in verdicts]
    return SpeakerRecord(
        speaker_report(speaker, speech.searcher, speech.texts, shift),
        speaker.failures,
        {key: result.seconds[key] for key in speaker.failures if key in result.seconds},
        result.warnings,
        sorted(speech.searcher.problems.copy()),
        flagged,
        _worst(doubtful),
        sum(words for words, _ in word_counts),
        sum(doubtful for _, doubtful in word_counts),
        result.kaldi_offset,
    )


@dataclass
class Totals:
    """The sum of the speakers' records."""

    rows: list[SpeakerReport] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)
    failed_seconds: dict[str, float] = field(default_factory=dict)
    audio_warnings: list[tuple[str, str]] = field(default_factory=list)
    flagged: dict[str, str] = field(default_factory=dict)
    most_doubtful: list[DoubtfulUtterance] = field(default_factory=list)
    num_words: int = 0
    num_doubtful_words: int = 0

    def add(self, record: SpeakerRecord) -> None:
        self.rows.append(record.row)
        self.failed_seconds |= record.failed_seconds
        self.audio_warnings += record.audio_warnings
        self.flagged |= record.flagged
        self.num_words += record.num_words
        self.num_doubtful_words += record.num_doubtful_words
        self.most_doubtful = _worst(self.most_doubtful + record.most_doubtful)


def doubt_warnings(report: Report) -> Iterator[str]:
    flagged, total = len(report.flagged), report.total.utterances
    if flagged:
        worst = ", ".join(f"'{each.key}'" for each in report.most_doubtful[:_WORST_NAMED])
        yield (
            f"{flagged} of {total} utterances are flagged as doubtful, the worst being {worst}; "
            "report.html shows where, and utterances.tsv lists them all"
        )


def more_errors(total: SpeakerReport) -> str | None:
    """A warning, if decoding made more errors with adaptation than without."""
    before, after = total.errors_before or 0, total.errors_after or 0
    if not total.words or after <= before:
        return None
    return (
        f"ADAPTATION RAISED THE WORD ERRORS, from {before / total.words:.1%} to "
        f"{after / total.words:.1%}; when the first search is mostly wrong, adaptation learns its "
        "errors. Check that the graph and the front end suit the speech, or adapt the model "
        "itself to some transcribed speech"
    )


def misfit(gmm: Gmm, row: SpeakerReport) -> str | None:
    """A warning, if the likelihoods show features that the model was not trained on."""
    if row.loglike_before is None or row.loglike_after is None:
        return None
    gain = row.loglike_after - row.loglike_before
    return likelihood_misfit(gmm, row.loglike_before) or gain_misfit(gmm.dim, gain)


def commonest_causes(causes: list[tuple[str, str]]) -> list[str]:
    """A few lines that sum up (key, cause) pairs."""
    return commonest(LoggedWarning("", "", key, cause) for key, cause in causes)


class Losses:
    """What was skipped. An utterance of unknown length counts as one of average length."""

    def __init__(self, report: Report, seconds_of: Callable[[str], float | None]):
        self._report, total = report, report.total
        average = total.seconds / max(total.utterances, 1)
        seconds = sum(seconds_of(key) or average for key in report.skipped)
        self.share = seconds / (seconds + total.seconds) if total.seconds else 1.0
        self.speakers = [row.speaker for row in report.speakers if not row.utterances]

    @property
    def too_great(self) -> bool:
        return loses_too_much(self.share, len(self.speakers))

    def summary(self) -> str:
        lost, kept = len(self._report.skipped), self._report.total.utterances
        line = f"lost {lost} of {lost + kept} utterances, about {self.share:.1%} of the audio"
        if self.speakers:
            names = ", ".join(f"'{speaker}'" for speaker in self.speakers[:3])
            more = f" and {len(self.speakers) - 3} more" if len(self.speakers) > 3 else ""
            line += f", with all the speech of {names}{more}"
        return line

    def causes(self) -> list[str]:
        return commonest_causes(list(self._report.skipped.items()))
