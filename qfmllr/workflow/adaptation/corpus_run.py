"""The whole job on a corpus: open everything, adapt speakers on threads, and write the results."""

from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from qfmllr import log
from qfmllr.asr.words import Word, WordTally
from qfmllr.errors import QfmllrError
from qfmllr.io.corpora.keys import has_kaldi_order
from qfmllr.io.mfa.files import is_mfa_model
from qfmllr.io.results.archive_names import upgrade_folders_moved_from
from qfmllr.io.results.folders import StagedFolder
from qfmllr.io.text import is_unicode, not_utf8_message
from qfmllr.model.report import Report, SpeakerReport
from qfmllr.settings import option_name
from qfmllr.tables.job import Job
from qfmllr.tables.workers import Workers
from qfmllr.workflow.adaptation.acceptance import too_many_flagged, wrong_transcripts
from qfmllr.workflow.adaptation.alignment_dir import check_alignment_dir, write_alignment_dir
from qfmllr.workflow.adaptation.options import AdaptOptions
from qfmllr.workflow.adaptation.passes import Passes
from qfmllr.workflow.adaptation.progress import Progress
from qfmllr.workflow.adaptation.record import SpeakerRecord
from qfmllr.workflow.adaptation.results import Results
from qfmllr.workflow.adaptation.speech import CorpusSpeech, SpeakerResult
from qfmllr.workflow.adaptation.tally import (
    Losses,
    Totals,
    commonest_causes,
    doubt_warnings,
    misfit,
    more_errors,
    speaker_record,
)
from qfmllr.workflow.system import System, open_system

if TYPE_CHECKING:  # a job without a new model need not wait for these to load
    from qfmllr.model.stats.population import PopulationStats
    from qfmllr.workflow.adaptation.population import Population
    from qfmllr.workflow.system.writing import StagedModel


class CorpusRun:
    def __init__(self, job: Job, system: System, model: str, audio: str, options: AdaptOptions):
        self._job, self.system, self._options = job, system, options
        self.speech = speech = CorpusSpeech(job, self.system, audio, options.search, options.corpus)
        self._corpus, shift = speech.corpus, speech.source.framing.shift
        self._passes = Passes(self.system, speech.searcher, options.passes, shift)
        self._settings = [
            f"Speech from '{audio}' is {speech.searcher.description}, "
            f"under the model in '{model}'.",
            *speech.corpus.notes,
            speech.source.description,
            self._passes.description,
        ]
        self._totals, self.words = Totals(), WordTally()
        self.records: list[SpeakerRecord] = []
        self._population: Population | None = None
        self._first_round: PopulationStats | None = None
        if options.corpus.write_model:
            from qfmllr.workflow.adaptation import population

            self._population = population.Population(system, speech, options.passes)

    def _adapt(
        self, speaker: str, workers: Workers
    ) -> tuple[SpeakerResult, SpeakerRecord, Workers]:
        result = self.speech.adapt(self._passes, speaker, workers)
        return result, speaker_record(result, self.speech), workers

    def _skip(self, key: str, cause: str) -> None:
        self._job.skip(self._corpus.name, key, cause)
        self._totals.skipped[key] = cause

    def _count(self, record: SpeakerRecord, words: list[Word]) -> None:
        row = record.row
        for key, warning in record.audio_warnings:
            if self._job.strict:
                self._job.suspect(f"'{self._corpus.name}', key '{key}': {warning}")
            log.detail(f"key '{key}': {warning}")
        for key, cause in record.failures.items():
            self._skip(key, cause)
        if row.utterances and row.note and self._passes.num_passes:
            log.warning(f"For speaker {row.speaker}, {row.note}")
        self._totals.add(record)
        self.records.append(record)
        self.words.add(words)
        self._job.done(row.utterances)

    def _count_finished(self, record: SpeakerRecord) -> None:
        """A speaker that a killed run finished."""
        searcher, words = self.speech.searcher, list[Word]()
        searcher.problems.update(record.search_warnings)
        for key in self._corpus.spk2utt[record.row.speaker]:
            if key in record.written or key in record.failed_seconds:
                words += searcher.words_of(self.speech.texts.get(key, ""))
        self._count(record, words)

    def _warnings(self, total: SpeakerReport) -> Iterator[str]:
        """What the user should know about the run as a whole."""
        searcher, texts = self.speech.searcher, self.speech.texts
        yield from filter(None, [misfit(self.system.alignment_gmm, total), more_errors(total)])
        yield from self._corpus.warnings
        for line in commonest_causes(self._totals.audio_warnings):
            yield f"about the audio, {line.strip()}"
        if garbled := next((text for text in texts.values() if not is_unicode(text)), None):
            yield not_utf8_message(f"a transcript in '{self._corpus.name}'", garbled)
        empty = [key for key, text in texts.items() if not text]
        if empty and not searcher.decodes:
            yield f"{len(empty)} empty transcripts, such as that of '{empty[0]}', count as silence"
        yield from searcher.warnings(self.words)
        if not has_kaldi_order(self._corpus.spk2utt):
            yield (
                f"the keys of '{self._corpus.name}' do not sort as their speakers do, which "
                "Kaldi's scripts will refuse; start each with its speaker and a hyphen"
            )

    def _report(self) -> Report:
        totals = self._totals
        unknown = sorted(self.words.unknown.items(), key=lambda item: (-item[1], item[0]))
        report = Report(totals.rows, totals.skipped, dict(unknown), self._settings, [])
        report.flagged.update(totals.flagged)
        report.most_doubtful.extend(totals.most_doubtful)
        report.warnings.extend([*self._warnings(report.total), *doubt_warnings(report)])
        if self._options.corpus.allow_loss:  # else it is the cause of the failure
            wrong = wrong_transcripts(totals.num_words, totals.num_doubtful_words)
            report.warnings.extend(filter(None, [wrong]))
        return report

    def _seconds(self, key: str) -> float | None:
        return self._totals.failed_seconds.get(key) or self.speech.source.seconds(key)

    def run(self, folder: StagedFolder) -> tuple[Results, Report, Losses]:
        """Fill the folder's draft, but for what `Results.finish` writes."""
        job, corpus, options = self._job, self._corpus, self._options
        for line in self._settings:
            log.info(line)
        table = self.speech.source.table
        for key in sorted(corpus.stored.tables.get(table, {}).keys() - corpus.segments):
            self._skip(key, f"it is in {table}, but not in utt2spk")
        with ExitStack() as stack:
            progress = Progress(folder, self.system, self._corpus, options, job.binary)
            stack.enter_context(closing(progress))
            finished = progress.take_finished()
            results = Results(
                folder, self.speech, self._passes, options.corpus, job.binary, finished
            )
            stack.enter_context(closing(results))
            population = self._population
            if population and population.options == options.passes and not finished:
                self._first_round = population.empty_stats()  # these passes are that round
            job.show_progress(total=len(corpus.segments))
            for record in finished:
                self._count_finished(record)
            remaining = list(corpus.spk2utt)[len(finished) :]
            for result, record, workers in self.speech.map(self._adapt, remaining):
                results.add(result, record, workers)
                progress.add(record)
                self._count(record, result.speaker.words)
                if population and self._first_round:
                    population.add(self._first_round, result.speaker, self.system.gmm)
                del result  # so that one speaker's speech is let go before the next one's is read
            job.hide_progress()

        report = self._report()
        losses = Losses(report, self._seconds)
        if not job.num_done:
            folder.discard_progress()
            for line in losses.causes():
                log.warning(line)
            first = next(iter(report.skipped.values()), None)
            cause = f"every utterance was skipped; the first: {first}" if first else "it is empty"
            raise QfmllrError(f"nothing in '{self._corpus.name}' was adapted: {cause}")
        return results, report, losses

    def failure(self, report: Report, losses: Losses) -> str:
        """Why the run must fail although it has results; empty if it need not."""
        totals, options = self._totals, self._options.corpus
        if not options.allow_loss:
            cause = wrong_transcripts(totals.num_words, totals.num_doubtful_words)
            if cause or losses.too_great:
                return f"{cause or losses.summary()}; {option_name('allow_loss')} accepts that"
        return too_many_flagged(len(report.flagged), report.total.utterances, options.max_flagged)

    def write_model(self, target: "StagedModel", report: Report) -> str:
        """The cause of a failure, which must not cost the results; empty if there is none."""
        assert self._population
        try:
            with target:
                stats = self._population.all_rounds(self._first_round)
                findings, warnings = self._population.write(stats, target)
        except (QfmllrError, OSError, MemoryError) as error:
            return "there was not enough memory" if isinstance(error, MemoryError) else str(error)
        report.new_model.extend(findings)
        report.warnings.extend(warnings)
        return ""


def _log_ending(run: CorpusRun, report: Report, losses: Losses, out: Path) -> None:
    for line in (*run.words.notes(), *report.findings()):
        log.info(line)
    log.info(f"The features are in '{out}/feats.scp'; open report.html beside them.")
    for line in report.warnings:
        if line not in run.speech.corpus.warnings:  # those were logged at the start
            log.warning(line)
    if report.skipped:
        for line in (f"{losses.summary()}; skipped.tsv lists them:", *losses.causes()):
            log.warning(line)


def _check_folder(name: str, folder: StagedFolder, inputs: list[str], outputs: list[str]) -> None:
    """A later run replaces the folder, so it must hold none of the job's other paths."""
    for given in filter(None, inputs):
        if Path(given).resolve().is_relative_to(folder.target):
            raise QfmllrError(f"'{name}' holds the input '{given}'; name another folder")
    for other in filter(None, outputs):
        if Path(other).resolve().is_relative_to(folder.target):
            raise QfmllrError(
                f"the next run would replace '{other}' with '{name}'; put it elsewhere"
            )
    is_alignment_dir = (folder.target / "num_jobs").exists()
    holds_model = (folder.target / "final.mdl").exists() or is_mfa_model(str(folder.target))
    if holds_model and not is_alignment_dir:
        raise QfmllrError(f"'{name}' holds a model, which the results would replace; name another")


def adapt_corpus(job: Job, model: str, audio: str, out: str, options: AdaptOptions) -> Report:
    """Write OUT, and end the log with the findings and the losses. Too great a loss is an error."""
    inputs = [model, audio, options.system.lang, options.system.lexicon, options.system.graph]
    with ExitStack() as stack:
        folder = stack.enter_context(StagedFolder(out, options.corpus.resume))
        _check_folder(
            out, folder, inputs, [options.corpus.write_model, options.corpus.alignment_dir]
        )
        alignment_dir = None
        if name := options.corpus.alignment_dir:
            alignment_dir = StagedFolder(name)
            stack.callback(alignment_dir.abort)
            _check_folder(name, alignment_dir, inputs, [options.corpus.write_model, out])
        system, new_model = open_system(model, options.system), None
        if name := options.corpus.write_model:
            from qfmllr.workflow.system.writing import StagedModel

            new_model = StagedModel(name, system, [*inputs, out, options.corpus.alignment_dir])
            stack.callback(new_model.abort)
        inner = stack.enter_context(Job(job.binary, job.strict, job.num_threads))
        run = CorpusRun(inner, system, model, audio, options)
        spk2utt = run.speech.corpus.spk2utt
        if alignment_dir:
            check_alignment_dir(system, spk2utt, options)
        results, report, losses = run.run(folder)
        if failure := run.failure(report, losses):
            if folder.replaces_results:
                folder.target = folder.target.with_name(folder.target.name + ".incomplete")
        elif alignment_dir:
            with alignment_dir:
                write_alignment_dir(
                    alignment_dir.draft,
                    folder.draft,
                    system,
                    spk2utt,
                    run.records,
                    options.corpus.nj,
                )
        if new_model and not failure:
            failure = run.write_model(new_model, report)
        if failure and new_model:
            failure = f"'{new_model.name}' was not written: {failure}"
        results.finish(replace(report, warnings=[*filter(None, [failure]), *report.warnings]))
        upgrade_folders_moved_from(folder.target)
    _log_ending(run, report, losses, folder.target)
    if failure:
        raise QfmllrError(f"{failure}; the results are in '{folder.target}'")
    return report
