"""The whole job on a corpus: open everything, adapt speakers on threads, and write the results."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from qfmllr import log
from qfmllr.arrays import Array
from qfmllr.asr.words import WordTally
from qfmllr.errors import QfmllrError
from qfmllr.frontend.front_end import model_features
from qfmllr.io.corpora.corpus import Corpus, read_corpus
from qfmllr.io.corpora.keys import has_kaldi_order
from qfmllr.io.folders import StagedFolder
from qfmllr.io.spool import Spool
from qfmllr.io.text import is_unicode, not_utf8_message
from qfmllr.model.report import Report, SpeakerReport
from qfmllr.settings import option_name
from qfmllr.tables.job import Job
from qfmllr.workflow.adaptation.options import AdaptOptions
from qfmllr.workflow.adaptation.passes import AdaptedSpeaker, InputUtterance, Passes
from qfmllr.workflow.adaptation.results import Results
from qfmllr.workflow.adaptation.sources import open_cepstra
from qfmllr.workflow.adaptation.tally import Losses, commonest_causes, misfit, speaker_report
from qfmllr.workflow.search.choice import open_searcher
from qfmllr.workflow.system import open_system


@dataclass
class _Outcome:
    """What a thread makes of a speaker."""

    speaker: AdaptedSpeaker
    row: SpeakerReport
    seconds: dict[str, float]  # of the utterances that had features
    warnings: list[tuple[str, str]]  # about the audio, with their keys


@dataclass
class _Totals:
    rows: list[SpeakerReport] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)
    skipped_seconds: dict[str, float] = field(default_factory=dict)
    audio_warnings: list[tuple[str, str]] = field(default_factory=list)
    words: WordTally = field(default_factory=WordTally)


class CorpusRun:
    """Opening it checks that the model, its companions and the corpus belong together."""

    def __init__(
        self,
        job: Job,
        model: str,
        audio: str,
        options: AdaptOptions,
    ):
        output = options.corpus
        self._job, self._output = job, output
        system = open_system(model, options.system)
        self._corpus: Corpus = read_corpus(audio, by_side=output.channel < 0, speakers=output)
        self.early_warnings = self._corpus.warnings  # logged now, in case the run fails
        for warning in self.early_warnings:
            job.suspect(warning)
        self._texts = self._corpus.data.tables.get("text", {})
        searcher = open_searcher(system, options.search, transcribed=any(self._texts.values()))
        self._passes = Passes(system, searcher, options.passes)
        from_audio = bool(options.system.mfcc_config) or output.channel >= 0
        self._source = open_cepstra(job, self._corpus, system, from_audio, output.channel)
        self._settings = [
            f"Speech from '{audio}' is {searcher.description}, under the model in '{model}'.",
            *self._corpus.notes,
            self._source.description,
            self._passes.description,
        ]
        self._totals = _Totals()

    def _adapt(self, speaker: str) -> _Outcome:
        """This runs on a thread, so it leaves logging and writing to the caller."""
        failures, seconds, warnings = {}, {}, []
        keys, cepstra = [], Spool[Array]()
        for key, feats, failure, about_audio, _ in self._source.of_speaker(speaker):
            warnings += [(key, warning) for warning in about_audio]
            if feats is None:
                failures[key] = failure
            else:
                keys.append(key)
                cepstra.append(feats)
                seconds[key] = len(feats) * self._source.framing.shift
        pipeline = self._passes.system.pipeline
        try:
            cmvn = self._source.cmvn(speaker) if pipeline.normalises else None
        except QfmllrError as error:
            failures |= dict.fromkeys(keys, str(error))
            keys, cepstra, cmvn = [], Spool(), None

        def utterances() -> Iterator[InputUtterance]:
            for key, feats in zip(keys, model_features(pipeline, cepstra, cmvn), strict=True):
                yield InputUtterance(key, feats, self._texts.get(key))

        result = self._passes.run(speaker, utterances())
        result.failures = dict(sorted((failures | result.failures).items()))
        row = speaker_report(result, self._passes.searcher, self._texts, self._source.framing.shift)
        return _Outcome(result, row, seconds, warnings)

    def _skip(self, key: str, cause: str) -> None:
        self._job.skip(self._corpus.name, key, cause)
        self._totals.skipped[key] = cause

    def _count(self, outcome: _Outcome) -> None:
        speaker, row, totals = outcome.speaker, outcome.row, self._totals
        for key, warning in outcome.warnings:
            if self._job.strict:
                self._job.suspect(f"'{self._corpus.name}', key '{key}': {warning}")
            log.detail(f"key '{key}': {warning}")
        for key, cause in speaker.failures.items():
            self._skip(key, cause)
            if key in outcome.seconds:
                totals.skipped_seconds[key] = outcome.seconds[key]
        if row.utterances and row.note and self._passes.num_passes:
            log.warning(f"For speaker {speaker.key}, {row.note}")
        totals.rows.append(row)
        totals.audio_warnings += outcome.warnings
        totals.words.add(speaker.words)
        self._job.done(row.utterances)

    def _warnings(self, total: SpeakerReport) -> Iterator[str]:
        """What the user should know about the run as a whole."""
        totals, searcher, gmm = (
            self._totals,
            self._passes.searcher,
            self._passes.system.alignment_gmm,
        )
        if warning := misfit(gmm, total):
            yield warning
        yield from self._corpus.warnings
        for line in commonest_causes(totals.audio_warnings):
            yield f"about the audio, {line.strip()}"
        if garbled := next((t for t in self._texts.values() if not is_unicode(t)), None):
            yield not_utf8_message(f"a transcript in '{self._corpus.name}'", garbled)
        empty = [key for key, text in self._texts.items() if not text]
        if empty and not searcher.decodes:
            yield f"{len(empty)} empty transcripts, such as that of '{empty[0]}', count as silence"
        yield from searcher.warnings(totals.words)
        if not has_kaldi_order(self._corpus.data):
            yield (
                f"the keys of '{self._corpus.name}' do not sort as their speakers do, which "
                "Kaldi's scripts will refuse; start each with its speaker and a hyphen"
            )

    def _report(self) -> Report:
        totals = self._totals
        unknown = sorted(totals.words.unknown.items(), key=lambda item: (-item[1], item[0]))
        report = Report(totals.rows, totals.skipped, dict(unknown), self._settings, [])
        report.warnings.extend(self._warnings(report.total))
        return report

    def notes(self) -> Iterator[str]:
        return self._totals.words.notes()

    def _seconds(self, key: str) -> float | None:
        return self._totals.skipped_seconds.get(key) or self._source.seconds(key)

    def run(self, folder: StagedFolder) -> tuple[Report, Losses]:
        """Fill the folder's draft."""
        job, data = self._job, self._corpus.data
        for line in self._settings:
            log.info(line)
        for key in sorted(data.tables[self._source.table].keys() - set(data.utterances)):
            self._skip(key, f"it is in {self._source.table}, but not in utt2spk")
        searcher, framing = self._passes.searcher, self._source.framing
        results = Results(job, folder, self._corpus, searcher, framing, self._output)
        job.show_progress(total=len(data.utterances))
        for outcome in job.map(self._adapt, data.spk2utt):
            results.add(outcome.speaker)
            self._count(outcome)
            del outcome  # so that one speaker's speech is let go before the next one's is read
        job.hide_progress()

        report = self._report()
        losses = Losses(report, self._seconds)
        if not job.num_done:
            for line in losses.causes():
                log.warning(line)
            first = next(iter(report.skipped.values()), None)
            cause = f"every utterance was skipped; the first: {first}" if first else "it is empty"
            raise QfmllrError(f"nothing in '{self._corpus.name}' was adapted: {cause}")
        if losses.too_great and not self._output.allow_loss and folder.replaces_results:
            folder.target = folder.target.with_name(folder.target.name + ".incomplete")
        results.finish(report)
        return report, losses


def adapt_corpus(
    job: Job,
    model: str,
    audio: str,
    out: str,
    options: AdaptOptions,
) -> Report:
    """Write OUT, and end the log with the findings and the losses. Too great a loss is an error."""
    paths = options.system
    with StagedFolder(out) as folder:
        for given in filter(None, (model, audio, paths.lang, paths.lexicon, paths.graph)):
            if Path(given).resolve().is_relative_to(folder.target):
                raise QfmllrError(f"'{out}' holds the input '{given}'; name another folder")
        with Job(job.binary, job.strict, job.num_threads) as inner:
            run = CorpusRun(inner, model, audio, options)
            report, losses = run.run(folder)

    for line in (*run.notes(), *report.findings()):
        log.info(line)
    log.info(f"The features are in '{folder.target}/feats.scp'; open report.html beside them.")
    for line in report.warnings:
        if line not in run.early_warnings:
            log.warning(line)
    if report.skipped:
        for line in (f"{losses.summary()}; skipped.tsv lists them:", *losses.causes()):
            log.warning(line)
    if losses.too_great and not options.corpus.allow_loss:
        raise QfmllrError(
            f"{losses.summary()}; the rest is in '{folder.target}', "
            f"and {option_name('allow_loss')} accepts that"
        )
    return report
