"""Did it help, whom, and what was lost: the sums behind the report and the exit status."""

from collections.abc import Callable, Mapping

from qfmllr.adapt.estimator import KEEPING_START
from qfmllr.asr.wer import word_errors
from qfmllr.io.logs import LoggedWarning
from qfmllr.io.text import split_fields
from qfmllr.model.fit import gain_misfit, likelihood_misfit
from qfmllr.model.gmm import Gmm
from qfmllr.model.report import Report, SpeakerReport
from qfmllr.workflow.adaptation.passes import AdaptedSpeaker
from qfmllr.workflow.job_logs import MOST_LOST, commonest
from qfmllr.workflow.search.searcher import Searcher


def _note(speaker: AdaptedSpeaker) -> str:
    """Why a speaker, or some utterances with transforms of their own, stayed unadapted."""
    if not speaker.estimates:
        return f"every utterance was skipped; the first: {next(iter(speaker.failures.values()))}"
    kept = [estimate for estimate in speaker.estimates.values() if not estimate.updated]
    if not kept:
        return ""
    cause = "; ".join(kept[0].warnings).replace(f"{KEEPING_START}: ", "")
    if len(speaker.estimates) == 1:
        return cause
    return f"{len(kept)} of {len(speaker.estimates)} utterances are unadapted; the first: {cause}"


def speaker_report(
    speaker: AdaptedSpeaker, searcher: Searcher, references: Mapping[str, str], frame_shift: float
) -> SpeakerReport:
    """Likelihoods and errors count only the utterances that have a path both before and after."""
    num_utterances = num_frames = compared_frames = 0
    loglike_before = loglike_after = 0.0
    counts = []  # of words, errors before and errors after
    for key, feats, before, after, _, _ in speaker.utterances:
        num_utterances += 1
        num_frames += len(feats)
        if before is None:
            continue
        compared_frames += len(feats)
        loglike_before += before.log_likelihood
        loglike_after += after.log_likelihood
        if searcher.decodes and key in references:
            said = split_fields(references[key])
            first, last = (word_errors(said, searcher.hypothesis(p), True) for p in (before, after))
            counts.append((first.words, first.errors, last.errors))

    row = SpeakerReport(
        speaker.key,
        num_utterances,
        len(speaker.failures),
        num_frames * frame_shift,
        adapted=any(estimate.updated for estimate in speaker.estimates.values()),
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
        return bool(self.speakers) or self.share > MOST_LOST * (1 + 1e-9)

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
