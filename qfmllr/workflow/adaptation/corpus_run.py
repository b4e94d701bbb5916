"""The whole job on a corpus: open everything, adapt speakers on threads, and write the results."""

import os
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from qfmllr import log
from qfmllr.errors import QfmllrError
from qfmllr.io.results.archive_names import upgrade_folders_moved_from
from qfmllr.io.results.journal import PART_FILE, journal_start
from qfmllr.io.text import other_encoding
from qfmllr.model.report import Report
from qfmllr.tables.job import Job
from qfmllr.tables.workers import Workers
from qfmllr.workflow.adaptation.corrections.opening import open_corrections
from qfmllr.workflow.adaptation.options import AdaptOptions
from qfmllr.workflow.adaptation.output.alignment_dir import check_alignment_dir, write_alignment_dir
from qfmllr.workflow.adaptation.output.fingerprint import fingerprint
from qfmllr.workflow.adaptation.output.progress import Progress
from qfmllr.workflow.adaptation.output.record import SpeakerRecord
from qfmllr.workflow.adaptation.output.results import Results
from qfmllr.workflow.adaptation.output.tally import Totals, speaker_record
from qfmllr.workflow.adaptation.output.targets import open_targets
from qfmllr.workflow.adaptation.sources import FromAudio
from qfmllr.workflow.adaptation.speaker import SpeakerResult
from qfmllr.workflow.adaptation.speech import CorpusSpeech, part_of
from qfmllr.workflow.adaptation.voice_groups import by_speaker
from qfmllr.workflow.system import open_system

if TYPE_CHECKING:  # a job without a new model need not wait for these to load
    from qfmllr.model.stats.population import PopulationStats


def adapt_corpus(job: Job, model: str, audio: str, out: str, options: AdaptOptions) -> Report:
    """Write OUT, and end the log with the findings and the losses. Too great a loss is an error."""
    with ExitStack() as stack:
        run = CorpusRun(stack, job, model, audio, out, options)
        results, records, first_round = run.adapt_speakers()
        if options.corpus.part:
            return run.finish_part(results, records)
        return run.finish(results, records, first_round)


class CorpusRun:
    """Opening it checks the inputs and the outputs. `stack` closes what it opens."""

    def __init__(
        self,
        stack: ExitStack,
        job: Job,
        model: str,
        audio: str,
        out: str,
        options: AdaptOptions,
        other_inputs: Sequence[str] = (),
    ):
        stack.enter_context(other_encoding(options.corpus.encoding))
        self._job = job = stack.enter_context(Job(job.binary, job.strict, job.num_threads))
        self._options, system = options.corpus, open_system(model, options.system)
        self.targets = open_targets(stack, out, system, [audio, *other_inputs], options.corpus)
        self.speech = speech = CorpusSpeech(job, system, audio, *options[1:])
        corpus, driver, table = speech.corpus, speech.driver, speech.source.table
        if self.targets.alignment_dir:
            check_alignment_dir(system, corpus.spk2utt, options)
        self._corrections = open_corrections(job, speech, options.corpus.reference)
        self._population = None
        if self.targets.new_model:
            from qfmllr.workflow.adaptation.new_model.population import Population

            self._population = Population(speech, self._corrections)
            if isinstance(speech.source, FromAudio):
                speech.source.keeps_all = True
        self.heading: dict[str, Any] = {
            "fingerprint": fingerprint(system, corpus, options, job.binary),
            "command": [os.getcwd(), model, audio, job.binary, *options],  # for merge-results
        }
        self._settings = [
            f"Speech from '{audio}' is {driver.search_description}, under the model in '{model}'.",
            *corpus.notes,
            speech.source.description,
            driver.method_description,
        ]
        for line in self._settings:
            log.info(line)
        unlisted = sorted(corpus.stored.tables.get(table, {}).keys() - corpus.segments)
        self._unlisted = dict.fromkeys(unlisted, f"it is in {table}, but not in utt2spk")
        for key, cause in self._unlisted.items():
            job.skip(corpus.name, key, cause)

    def open_results(
        self, finished: Sequence[SpeakerRecord] = (), in_order: bool = True
    ) -> Results:
        job = self.targets.out, self.speech, self._options, self._job.binary
        return Results(*job, self._corrections, finished, in_order)

    def adapt_speakers(self) -> tuple[Results, list[SpeakerRecord], "PopulationStats | None"]:
        """Write each speaker to the draft. These passes may be the first round of a new model."""
        job, speech, options, out = self._job, self.speech, self._options, self.targets.out
        corpus, population, first_round = speech.corpus, self._population, None
        groups = part_of(speech.speakers, options.part or 1, options.num_parts)
        in_order = len(speech.groups) == len(corpus.spk2utt)
        with ExitStack() as stack:
            progress = stack.enter_context(closing(Progress(out, self.heading, options.resume)))
            records = progress.take_finished()
            results = self.open_results(records, in_order)
            stack.callback(results.close)
            is_whole = not (records or options.part)
            if population and population.can_learn_from(speech.driver) and is_whole:
                first_round = population.empty_stats()
            job.show_progress(total=sum(map(len, groups.values())))
            for record in records:
                self._log_speaker(record)
            finished = {record.row.speaker for record in records}
            remaining = {name: keys for name, keys in groups.items() if name not in finished}
            for result, workers in speech.adapt(speech.driver, remaining, corpus.texts):
                progress.add(new := self._write_group(results, result, workers))
                for record in new:
                    self._log_speaker(record)
                    if not options.part:  # only merge-results would need these again
                        record.files.shared_tiers.clear()
                records += new
                if population and first_round:
                    population.add(first_round, result, speech.driver.system.gmm)
                del result  # so that one speaker's speech is let go before the next one's is read
            job.hide_progress()
        return results, results.sorted(records), first_round

    def _write_group(
        self, results: Results, group: SpeakerResult, workers: Workers
    ) -> list[SpeakerRecord]:
        speech, name = self.speech, self.speech.group_of.get(group.key, "")
        return [
            speaker_record(own, results.add(own, workers), speech.corpus, speech.frame_shift, name)
            for own in by_speaker(group, speech.groups[group.key], speech.driver.features)
        ]

    def _log_speaker(self, record: SpeakerRecord) -> None:
        job, name, row = self._job, self.speech.corpus.name, record.row
        for key, warning in record.audio_warnings:
            if job.strict:
                job.suspect(f"'{name}', key '{key}': {warning}")
            log.detail(f"key '{key}': {warning}")
        for key, cause in record.failures.items():
            job.skip(name, key, cause)
        if row.utterances and row.note and self.speech.driver.num_passes:
            log.warning(f"For speaker {row.speaker}, {row.note}")
        job.done(row.utterances)

    def finish_part(self, results: Results, records: list[SpeakerRecord]) -> Report:
        """A part never fails for what it lost: merge-results judges the whole."""
        report = Totals(self.speech, records, {}).report(self._settings)
        with self.targets.out as out:
            (out.draft / PART_FILE).write_bytes(journal_start(self.heading, [records]))
            if report.total.utterances:
                results.finish(records, report)
        log.info(f"Part {self._options.part} has {report.total.utterances} utterances.")
        return report

    def finish(
        self, results: Results, records: list[SpeakerRecord], first_round: "PopulationStats | None"
    ) -> Report:
        """Judge the run, write what comes after its speakers, and make OUT appear."""
        (out, alignment_dir, new_model), corpus = self.targets, self.speech.corpus
        totals = Totals(self.speech, records, self._unlisted)
        report = totals.report(self._settings)
        if self._corrections:
            report = self._corrections.added_to(report)
        losses, too_great = totals.losses(report.total)
        if not report.total.utterances:
            out.discard_progress()
            first = next(iter(report.skipped.values()), None)
            cause = f"every utterance was skipped; the first: {first}" if first else "it is empty"
            for line in totals.causes_of_loss():
                log.warning(line)
            raise QfmllrError(f"nothing in '{corpus.name}' was adapted: {cause}")

        loss = totals.wrong_transcripts or (losses if too_great else "")
        failure = self._options.failure(loss, len(report.flagged), report.total.utterances)
        if totals.wrong_transcripts and self._options.allow_loss:
            report.warnings.append(totals.wrong_transcripts)
        if failure and out.replaces_results:
            out.target = out.target.with_name(out.target.name + ".incomplete")
        if alignment_dir and not failure:
            with alignment_dir:
                job = self.speech.driver.system, corpus.spk2utt, records, self._options.nj
                write_alignment_dir(alignment_dir.draft, out.draft, *job)
        if new_model and not failure:
            report, failure = self._with_new_model(report, first_round)
        if new_model and failure:
            failure = f"'{new_model.name}' was not written: {failure}"
        with out:
            results.finish(records, replace(report, failure=failure))
            upgrade_folders_moved_from(out.target)

        for line in (*totals.words.notes(), *totals.scale_notes(), *report.findings()):
            log.info(line)
        log.info(f"The features are in '{out.target}/feats.scp'; open report.html beside them.")
        logged = [*corpus.warnings, *(self._corrections.warnings if self._corrections else ())]
        warnings = [line for line in report.warnings if line not in logged]
        if report.skipped:
            warnings += [f"{losses}; skipped.tsv lists them:", *totals.causes_of_loss()]
        for line in warnings:
            log.warning(line)
        if failure:
            raise QfmllrError(f"{failure}; the results are in '{out.target}'")
        return report

    def _with_new_model(
        self, report: Report, first_round: "PopulationStats | None"
    ) -> tuple[Report, str]:
        """The report with its findings; and the cause of a failure, which must not cost OUT."""
        assert self._population and self.targets.new_model
        try:
            with self.targets.new_model as target:
                stats = self._population.all_rounds(first_round)
                findings, warnings = self._population.write(stats, target)
        except (QfmllrError, OSError) as error:
            return report, str(error)
        except MemoryError:
            return report, "there was not enough memory"
        return replace(report, new_model=findings, warnings=report.warnings + warnings), ""
