"""Running fMLLR, Quick fMLLR or MLLR over tables: from speech, incrementally, or in two steps."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from qfmllr import log
from qfmllr.adapt.estimator import Estimate, Estimator, Incremental, accumulate_speaker, adapt
from qfmllr.errors import QfmllrError, located
from qfmllr.io.kaldi.transforms import transforms_codec
from qfmllr.io.spool import Spool
from qfmllr.model.methods.results import ClassTransforms
from qfmllr.model.transitions import Model
from qfmllr.settings import setting
from qfmllr.tables.job import Job
from qfmllr.tables.speech import Speaker, Speech, SpeechOptions
from qfmllr.workflow.regtree import TreeOptions

USAGE = "MODEL FEATS [POST] TRANS"

AnyEstimator = Estimator[Any, Any]


@dataclass(frozen=True)
class ModeOptions(TreeOptions):
    """What a transform is estimated from."""

    heading = "Kind of input"

    from_stats: bool = setting(False, "Only update; the arguments are MODEL STATS TRANS.")
    incremental: bool = setting(
        False, "Write a transform for each utterance, made from its speaker's earlier ones."
    )


class Outcome(NamedTuple):
    """What became of one speaker."""

    estimate: Estimate[Any]  # for the log
    entries: list[tuple[str, ClassTransforms]]  # for the output table


def _from_all_speech(estimator: AnyEstimator, speaker: Speaker) -> Outcome:
    estimate = adapt(estimator, speaker.batches(estimator.large_batches), Spool)
    return Outcome(estimate, [(speaker.key, estimate.transforms.after(speaker.start))])


def _incrementally(estimator: AnyEstimator, speaker: Speaker) -> Outcome:
    adapter, entries = Incremental(estimator), []
    total, wrote_an_update = Estimate(adapter.transforms), False
    for key, batch in speaker.utterances:
        entries.append((key, adapter.transforms.after(speaker.start)))
        wrote_an_update = total.updated
        # Only the last warnings are kept, since the first utterances are always too few.
        total = replace(total, warnings=()).followed_by(adapter.add(batch))
    return Outcome(replace(total, updated=wrote_an_update), entries)


def _from_stats(job: Job, estimator: AnyEstimator, table: str) -> Iterator[tuple[str, Outcome]]:
    from qfmllr.io.methods.stats import STATS

    def checked_entries() -> Iterator[tuple[str, Any]]:
        for key, stats in job.read(table, STATS):
            with located(f"'{table}', key '{key}'"):
                estimator.check_stats(stats)
            job.done()
            yield key, stats

    def update(entry: tuple[str, Any]) -> tuple[str, Outcome]:
        key, stats = entry
        estimate = estimator.update(stats, estimator.start())
        return key, Outcome(estimate, [(key, estimate.transforms.after(stats.start))])

    return job.map(update, checked_entries())


class EstimateLog:
    """Logs each speaker's estimate in Kaldi's words, and adds up the totals."""

    def __init__(self, method: str, unit: str = "speaker"):
        self._method, self._unit = method, unit
        self._gain = self._count = 0.0
        self._num_estimates = self._num_kept = 0

    def add(self, key: str, estimate: Estimate[Any]) -> None:
        for warning in estimate.warnings:
            log.warning(f"For {self._unit} {key}, {warning}")
        per_frame = estimate.gain / estimate.count if estimate.count else 0.0
        log.info(
            f"For {self._unit} {key}, auxf-impr from {self._method} is {per_frame:g}, "
            f"over {estimate.count:g} frames."
        )
        self._gain += estimate.gain
        self._count += estimate.count
        self._num_estimates += 1
        if not estimate.updated:
            self._num_kept += 1

    def kept_line(self) -> str:
        return (
            f"{self._num_kept} of {self._num_estimates} {self._unit}s kept their starting "
            "transform."
        )

    def gain_line(self) -> str:
        return (
            f"Overall {self._method} auxf impr per frame is {self._gain / (self._count or 1):g} "
            f"over {self._count:g} frames."
        )


def estimate_transforms(
    job: Job,
    model: Model,
    estimator: AnyEstimator,
    feats: str,
    post: str | None,
    trans: str,
    mode: ModeOptions,
    options: SpeechOptions,
) -> None:
    """Write a table of transforms. With --from-stats, `feats` names a table of statistics."""
    if mode.incremental and not options.spk2utt:
        raise QfmllrError("--incremental needs --spk2utt, which gives each speaker's order")
    if mode.from_stats and (post is not None or options != SpeechOptions()):
        raise QfmllrError(
            "--from-stats takes MODEL STATS TRANS; options about the speech belong to acc-stats"
        )
    if options.init_transform:
        estimator.check_starting_transform()
    speech = None
    if mode.from_stats:
        outcomes = _from_stats(job, estimator, feats)
    else:
        speech = Speech(job, model, feats, post, options, keep_utterances_apart=mode.incremental)
        estimate = _incrementally if mode.incremental else _from_all_speech
        outcomes = speech.map(partial(estimate, estimator))

    result_type = type(estimator.start())
    writer = job.write(trans, transforms_codec(result_type, by_class=bool(mode.regtree)))
    report = EstimateLog(result_type.method, speech.unit if speech else "speaker")
    for key, outcome in outcomes:
        for entry in outcome.entries:
            writer.write(*entry)
        report.add(key, outcome.estimate)
    done = speech.tally() if speech else f"Done {job.num_done} sets of statistics."
    job.totals(report.kept_line(), done, report.gain_line())


def speaker_stats(estimator: AnyEstimator, speech: Speech) -> Iterator[tuple[str, Any]]:
    """Each speaker's statistics, as --from-stats takes them."""

    def accumulate(speaker: Speaker) -> tuple[Any, str]:
        stats, fault = accumulate_speaker(estimator, speaker.batches(estimator.large_batches))
        return stats.after(speaker.start), fault

    for key, (stats, fault) in speech.map(accumulate):
        if fault:
            log.warning(f"For {speech.unit} {key}, writing empty statistics: {fault}")
        yield key, stats
