"""Speech for the estimators: each speaker's frames with posteriors, from a starting transform."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from qfmllr.adapt.speech import Batch, batch_frames, joined, rebatched, stored
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi.models import read_model
from qfmllr.io.kaldi.objects import MATRIX
from qfmllr.io.spool import Spool
from qfmllr.model.gmm import Gmm
from qfmllr.model.methods.transforms import apply_transform, checked_affine
from qfmllr.model.transitions import Model
from qfmllr.settings import setting
from qfmllr.tables.job import Job
from qfmllr.tables.labels import LabelOptions, ModelLabels
from qfmllr.tables.lookup import MappedLookup
from qfmllr.tables.speakers import Run, Speakers

R = TypeVar("R")


@dataclass(frozen=True)
class SpeechOptions(LabelOptions):
    """How utterances are grouped, and what they start from."""

    heading = "Speakers and starting point"

    spk2utt: str = setting(
        "", "Group utterances by speaker; else each is its own.", metavar="RSPEC"
    )
    init_transform: str = setting(
        "", "Feature transforms to start from, by output key, or one for all.", metavar="RSPEC"
    )
    align_model: str = setting(
        "",
        "Take Gaussian posteriors from this alignment model, on the features as given.",
        metavar="FILE",
    )


class KeyedBatch(NamedTuple):
    """An utterance, or several consecutive ones under the first one's key."""

    key: str
    batch: Batch


class Speaker(NamedTuple):
    """A speaker, or a lone utterance. Its speech is read once, before the next speaker's."""

    key: str
    utterances: Iterable[KeyedBatch]  # with the starting transform applied
    start: Array | None  # the starting transform, (d, d + 1)

    def batches(self, large: bool = False) -> Iterator[Batch]:
        return rebatched((utterance.batch for utterance in self.utterances), large)


def _read_align_model(name: str, gmm: Gmm) -> Gmm:
    other = read_model(name).gmm
    if other.dim != gmm.dim or not np.array_equal(other.sizes, gmm.sizes):
        raise QfmllrError(
            f"'{name}' has {other.num_gaussians} Gaussians of dimension {other.dim}, which do not "
            f"pair up with MODEL's {gmm.num_gaussians} of dimension {gmm.dim}"
        )
    return other


class Speech:
    """Iterates over speakers. Unusable utterances are skipped and counted, the rest as done."""

    def __init__(
        self,
        job: Job,
        model: Model,
        feats: str,
        post: str | None,
        options: SpeechOptions,
        keep_utterances_apart: bool = False,
    ):
        self._job, dim = job, model.gmm.dim
        # Posteriors by Gaussian are bulky, so they too are made an utterance at a time.
        apart = keep_utterances_apart or options.align_model or options.gselect
        run_frames = 1 if apart else batch_frames(large=True)
        labels = ModelLabels(job, model, post, options)
        self._speakers = Speakers(job, feats, labels, options.spk2utt, dim, run_frames)
        self.name, self.unit, self.tally = feats, self._speakers.unit, self._speakers.tally
        self._starts, self._align_model = None, None
        if options.init_transform:
            self._starts = MappedLookup(
                job, options.init_transform, MATRIX, prepare=lambda w: checked_affine(w, dim)
            )
        if options.align_model:
            self._align_model = _read_align_model(options.align_model, model.gmm)

    def _utterances(self, runs: Iterable[Run[Batch]], start: Array | None) -> Iterator[KeyedBatch]:
        for key, batches in runs:
            batch = joined(batches)
            if self._align_model:
                shares, _ = batch.shares(self._align_model)
                batch = Batch(batch.feats, shares, by_gaussian=True)
            if start is not None:
                batch = batch._replace(feats=apply_transform(start, batch.feats))
            yield KeyedBatch(key, batch)

    def __iter__(self) -> Iterator[Speaker]:
        for key, start, runs in self._speakers.groups(self._starts):
            yield Speaker(key, self._utterances(runs, start), start)

    def _read_ahead(self) -> Iterator[Speaker]:
        """Speakers that have been read whole, so that the threads never touch the tables."""
        for speaker in self:
            yield speaker._replace(utterances=stored(speaker.utterances, Spool))

    def map(self, function: Callable[[Speaker], R]) -> Iterator[tuple[str, R]]:
        """Each speaker's key with the function's result, in order, on the job's threads."""
        speakers = iter(self) if self._job.num_threads == 1 else self._read_ahead()
        return self._job.map(lambda speaker: (speaker.key, function(speaker)), speakers)
