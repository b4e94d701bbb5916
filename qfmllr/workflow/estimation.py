"""The body of est-fmllr, est-qfmllr and est-mllr: run an estimator, write and log its results."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qfmllr import log
from qfmllr.adapt.estimator import Estimate, Estimator, Incremental, adapt
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.io.regtree import transforms_codec
from qfmllr.io.spool import Spool
from qfmllr.model.regtree import ClassTransforms
from qfmllr.model.transforms import compose
from qfmllr.model.transitions import Model
from qfmllr.settings import setting
from qfmllr.tables.job import Job
from qfmllr.tables.speech import Speaker, Speech, SpeechOptions
from qfmllr.workflow.regtree import TreeOptions

USAGE = "MODEL FEATS [POST] TRANS"


@dataclass(frozen=True)
class ModeOptions(TreeOptions):
    """What a transform is estimated from."""

    from_stats: bool = setting(False, "Update alone; the arguments are MODEL STATS TRANS.")
    incremental: bool = setting(
        False, "Write a transform for each utterance, made from its speaker's earlier ones."
    )


Outcome = tuple[Estimate, list[tuple[str, ClassTransforms]]]  # to log, and to write


@dataclass
class Estimation:
    """One program's run of an estimator."""

    job: Job
    model: Model
    estimator: Estimator[Any]
    name: str  # fMLLR or MLLR

    def _after(self, transforms: ClassTransforms, start: Array | None) -> ClassTransforms:
        """A feature transform includes its start; a model transform applies on top of it."""
        if start is None or self.name != "fMLLR":
            return transforms
        return transforms._replace(
            matrices=np.array([compose(w, start) for w in transforms.matrices])
        )

    def _at_once(self, speaker: Speaker) -> Outcome:
        estimate = adapt(self.estimator, speaker.batches(self.estimator.large_batches), Spool)
        return estimate, [(speaker.key, self._after(estimate.transforms, speaker.start))]

    def _incrementally(self, speaker: Speaker) -> Outcome:
        adapter, entries = Incremental(self.estimator), []
        total = Estimate(adapter.transforms, 0.0, 0.0)
        for key, batch in speaker.utterances:
            entries.append((key, self._after(adapter.transforms, speaker.start)))
            total = replace(total, warnings=()).followed_by(adapter.add(batch))
        return total, entries

    def _from_stats(self, stats: str) -> Iterator[tuple[str, Outcome]]:
        from qfmllr.workflow.stats import checked_stats

        def update(entry: tuple[str, Any]) -> tuple[str, Outcome]:
            key, (sums, start) = entry
            estimate = self.estimator.update(sums, self.estimator.start())
            return key, (estimate, [(key, self._after(estimate.transforms, start))])

        return self.job.map(update, checked_stats(self.job, stats, self.estimator))

    def run(
        self, feats: str, post: str | None, trans: str, mode: ModeOptions, options: SpeechOptions
    ) -> None:
        job, speech = self.job, None
        if mode.incremental and not options.spk2utt:
            raise QfmllrError("--incremental needs --spk2utt, which gives each speaker's order")
        if not mode.from_stats:
            speech = Speech(job, self.model, feats, post, options, apart=mode.incremental)
            outcomes = (
                speech.map(self._incrementally) if mode.incremental else speech.map(self._at_once)
            )
        elif post is not None or mode.incremental or options != SpeechOptions():
            raise QfmllrError(
                "--from-stats takes MODEL STATS TRANS; options about the speech belong to acc-stats"
            )
        else:
            outcomes = self._from_stats(feats)
        writer = job.write(trans, transforms_codec(self.name.upper(), by_class=bool(mode.regtree)))
        unit, gain, count = speech.unit if speech else "speaker", 0.0, 0.0
        for key, (estimate, entries) in outcomes:
            for entry in entries:
                writer.write(*entry)
            for warning in estimate.warnings:
                log.warning(f"For {unit} {key}, {warning}")
            each = estimate.gain / estimate.count if estimate.count else 0.0
            log.info(
                f"For {unit} {key}, auxf-impr from {self.name} is {each:g}, "
                f"over {estimate.count:g} frames."
            )
            gain, count = gain + estimate.gain, count + estimate.count
        job.totals(
            speech.tally() if speech else f"Done {job.num_done} sets of statistics.",
            f"Overall {self.name} auxf impr per frame is {gain / (count or 1):g} "
            f"over {count:g} frames.",
        )
