"""Did it help, whom, and what was lost: the sums behind the report and the exit status."""

from collections.abc import Iterator, Sequence

from qfmllr.adapt.estimator import KEEPING_START
from qfmllr.asr.words import WordTally
from qfmllr.io.audio.formats import shown_location
from qfmllr.io.corpora.corpus import Corpus
from qfmllr.io.corpora.keys import has_kaldi_order
from qfmllr.io.logs import LoggedWarning
from qfmllr.io.results.playback import audio_file
from qfmllr.io.text import is_unicode, not_utf8_message
from qfmllr.model.fit import gain_misfit, likelihood_misfit
from qfmllr.model.gmm import Gmm
from qfmllr.model.report import DoubtfulUtterance, Place, Report, SpeakerReport
from qfmllr.workflow.adaptation.acceptance import count_words, loses_too_much, wrong_transcripts
from qfmllr.workflow.adaptation.output.record import SpeakerFiles, SpeakerRecord
from qfmllr.workflow.adaptation.speaker import SpeakerResult
from qfmllr.workflow.adaptation.speech import CorpusSpeech
from qfmllr.workflow.adaptation.voice_groups import groups_note
from qfmllr.workflow.job_logs import commonest

MOST_DOUBTFUL = 20  # utterances that the report shows
_WORST_NAMED = 3  # in the log


def _note(speaker: SpeakerResult) -> str:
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


def speaker_report(speaker: SpeakerResult, frame_shift: float) -> SpeakerReport:
    """Likelihoods and errors count only the utterances that have a path both before and after."""
    num_frames = compared_frames = 0
    loglike_before = loglike_after = 0.0
    counts = []  # of words, errors before and errors after
    for outcome in speaker.outcomes:
        num_frames += outcome.num_frames
        if outcome.loglike_before is not None:
            compared_frames += outcome.num_frames
            loglike_before += outcome.loglike_before
            loglike_after += outcome.found.path.log_likelihood
        if outcome.errors:
            counts.append(outcome.errors)

    row = SpeakerReport(
        speaker.key,
        len(speaker.outcomes),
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


def _place(corpus: Corpus, key: str, seconds: float) -> Place:
    segment = corpus.segments[key]
    location = corpus.locations.get(segment.recording, "")
    channel = f", channel {segment.channel}" if segment.channel >= 0 else ""
    description = location and shown_location(location) + channel
    return Place(description, audio_file(location), segment.start, segment.start + seconds)


def speaker_record(
    result: SpeakerResult, files: SpeakerFiles, corpus: Corpus, frame_shift: float, group: str
) -> SpeakerRecord:
    speech, warnings, word_counts, doubtful = result.speech, set(), [], []
    for key, found, *_ in result.outcomes:
        warnings.add(found.warning)
        if verdict := found.verdict:
            word_counts.append(count_words(verdict, frame_shift))
            if verdict.flag:
                place = _place(corpus, key, speech.lengths[key] * frame_shift)
                doubtful.append(DoubtfulUtterance.of(key, verdict, frame_shift, place))
    return SpeakerRecord(
        speaker_report(result, frame_shift),
        result.failures,
        {
            key: speech.lengths[key] * frame_shift
            for key in result.failures
            if key in speech.lengths
        },
        speech.warnings,
        sorted(warnings - {""}),
        {each.key: each.flag for each in doubtful},
        _worst(doubtful),
        result.words,
        sum(words for words, _ in word_counts),
        sum(doubted for _, doubted in word_counts),
        speech.kaldi_offset,
        speech.commands,
        files,
        [each.acoustic_scale for each in result.adaptations.values() if each.acoustic_scale],
        group,
    )


def _more_errors(total: SpeakerReport) -> str | None:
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


def _commonest_causes(causes: list[tuple[str, str]]) -> list[str]:
    """A few lines that sum up (key, cause) pairs."""
    return commonest(LoggedWarning("", "", key, cause) for key, cause in causes)


class Totals:
    """The sum of the speakers' records. `unlisted` has the causes of other lost utterances."""

    def __init__(
        self, speech: CorpusSpeech, records: Sequence[SpeakerRecord], unlisted: dict[str, str]
    ):
        self._speech, self._records, self.words = speech, records, WordTally()
        self.skipped, self._flagged = dict(unlisted), dict[str, str]()
        self._failed_seconds: dict[str, float] = {}
        for record in records:
            self.skipped |= record.failures
            self._flagged |= record.flagged
            self._failed_seconds |= record.failed_seconds
            self.words.add_tally(record.words)
        self.wrong_transcripts = wrong_transcripts(
            sum(record.num_aligned_words for record in records),
            sum(record.num_doubtful_words for record in records),
        )

    def report(self, settings: list[str]) -> Report:
        rows = [record.row for record in self._records]
        unknown = sorted(self.words.unknown.items(), key=lambda item: (-item[1], item[0]))
        worst = _worst([each for record in self._records for each in record.most_doubtful])
        if group_of := {each.row.speaker: each.group for each in self._records if each.group}:
            settings = [*settings, groups_note(group_of)]
        settings = [*settings, *self.scale_notes()]
        report = Report(rows, self.skipped, dict(unknown), settings, [], self._flagged, worst)
        report.warnings.extend(filter(None, self._warnings(report)))
        return report

    def scale_notes(self) -> list[str]:
        scales = [scale for record in self._records for scale in record.scales]
        if len(set(scales)) < 2:
            return [f"The acoustic scale is {scale:.3g}." for scale in scales[:1]]
        return [
            f"Each speaker's acoustic scale, from {min(scales):.3g} to {max(scales):.3g}, was "
            "chosen from their speech; scales.tsv lists them."
        ]

    def _warnings(self, report: Report) -> Iterator[str | None]:
        """What the user should know about the run as a whole."""
        corpus, driver, records = self._speech.corpus, self._speech.driver, self._records
        yield misfit(driver.system.alignment_gmm, report.total)
        yield _more_errors(report.total)
        yield from corpus.warnings
        for line in _commonest_causes([pair for each in records for pair in each.audio_warnings]):
            yield f"about the audio, {line.strip()}"
        if garbled := next((text for text in corpus.texts.values() if not is_unicode(text)), None):
            yield not_utf8_message(f"a transcript in '{corpus.name}'", garbled)
        yield from driver.warnings(self.words, corpus.texts)
        yield from sorted({warning for each in records for warning in each.search_warnings})
        if not has_kaldi_order(corpus.spk2utt):
            yield (
                f"the keys of '{corpus.name}' do not sort as their speakers do, which "
                "Kaldi's scripts will refuse; start each with its speaker and a hyphen"
            )
        yield report.doubt_warning()

    def losses(self, total: SpeakerReport) -> tuple[str, bool]:
        """What was lost, and whether it is too much. A length that is unknown counts as average."""
        average, source = total.seconds / max(total.utterances, 1), self._speech.source
        lengths = (self._failed_seconds.get(key) or source.seconds(key) for key in self.skipped)
        seconds = sum(length or average for length in lengths)
        share = seconds / (seconds + total.seconds) if total.seconds else 1.0
        lost, kept = len(self.skipped), total.utterances
        line = f"lost {lost} of {lost + kept} utterances, about {share:.1%} of the audio"
        if speakers := [each.row.speaker for each in self._records if not each.row.utterances]:
            names = ", ".join(f"'{speaker}'" for speaker in speakers[:_WORST_NAMED])
            more = f" and {len(speakers) - _WORST_NAMED} more" if speakers[_WORST_NAMED:] else ""
            line += f", with all the speech of {names}{more}"
        return line, loses_too_much(share, len(speakers))

    def causes_of_loss(self) -> list[str]:
        return _commonest_causes(list(self.skipped.items()))
