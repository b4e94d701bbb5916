"""The loop that serves every estimator: features joined with posteriors, grouped by speaker."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from qfmllr import kernels
from qfmllr.adapt.speech import Batch, batch_frames, joined, rebatched, stored
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.io.models import read_model
from qfmllr.io.objects import MATRIX, TOKENS
from qfmllr.io.packed import PACKED_MATRIX, PackedMatrix
from qfmllr.io.spool import Spool
from qfmllr.model.transforms import apply_transform, checked_affine
from qfmllr.model.transitions import Model
from qfmllr.settings import setting
from qfmllr.tables.features import LARGEST, require_distinct, usable
from qfmllr.tables.job import Job
from qfmllr.tables.labels import Entries, LabelOptions, Labels
from qfmllr.tables.lookup import MappedLookup

R = TypeVar("R")


@dataclass(frozen=True)
class SpeechOptions(LabelOptions):
    """How utterances are grouped, and what they start from."""

    spk2utt: str = setting(
        "", "Group utterances by speaker; else each is its own.", metavar="RSPEC"
    )
    init_transform: str = setting(
        "", "Feature transforms to start from, by output key, or one for all.", metavar="RSPEC"
    )
    align_model: str = setting(
        "",
        "Take Gaussian posteriors from this twin of MODEL, on the features as given.",
        metavar="FILE",
    )


Member = tuple[str, PackedMatrix | None, Entries | None]  # an utterance, as the tables hold it


class Utterance(NamedTuple):
    """An utterance or, under the first one's key, a run of them."""

    key: str
    batch: Batch


class Speaker(NamedTuple):
    """A speaker, or a lone utterance. Its speech is read once, before the next speaker's."""

    key: str
    utterances: Iterable[Utterance]  # with the starting transform applied
    start: Array | None  # the starting transform, (d, d + 1)

    def batches(self, large: bool = False) -> Iterator[Batch]:
        return rebatched((utterance.batch for utterance in self.utterances), large)


class Speech:
    """Iterates over speakers. Unusable utterances are skipped and counted, the rest as done.

    A speaker's utterances come joined into runs, unless they are wanted `apart`.
    """

    def __init__(
        self,
        job: Job,
        model: Model,
        feats: str,
        post: str | None,
        options: SpeechOptions,
        apart: bool = False,
    ):
        self._job, self._name, self._dim = job, feats, model.gmm.dim
        self.unit = "speaker" if options.spk2utt else "utterance"
        self._labels = Labels(job, model, post, options)
        self._groups = job.read(options.spk2utt, TOKENS) if options.spk2utt else None
        self._in_order = None if self._groups else job.read(feats, MATRIX)
        self._by_key = job.lookup(feats, PACKED_MATRIX) if self._groups else None
        self._starts = options.init_transform and MappedLookup(
            job, options.init_transform, MATRIX, None, lambda w: checked_affine(w, self._dim)
        )
        self._aligner = read_model(options.align_model).gmm if options.align_model else None
        self._run_frames = 1 if apart or self._aligner or options.gselect else batch_frames(True)
        if (aligner := self._aligner) and not (
            aligner.dim == self._dim and np.array_equal(aligner.sizes, model.gmm.sizes)
        ):
            raise QfmllrError(
                f"'{options.align_model}' has {aligner.num_gaussians} Gaussians of dimension "
                f"{aligner.dim}, which do not pair up with MODEL's {model.gmm.num_gaussians} of "
                f"dimension {self._dim}"
            )

    def _alone(self, key: str, feats: Array | None, entries: Entries | None) -> Batch | None:
        """An utterance, or None once it has been counted as skipped."""
        job = self._job
        if feats is None:
            job.skip(self._name, key, "there are no features for the utterance")
        elif usable(job, self._name, key, feats, self._dim) and (
            batch := self._labels.join(key, feats, entries)
        ):
            job.done()
            return batch
        return None

    def _together(self, run: list[Member]) -> Batch | None:
        """A run decoded and checked in one go, or None if anything in it is unusual."""
        _, matrices, entries = zip(*run, strict=True)
        if None in entries or any(matrix.dim != self._dim for matrix in matrices):
            return None
        feats, bounded = kernels.join_matrices(list(matrices), self._dim, LARGEST)
        lengths = [matrix.num_frames for matrix in matrices]
        if bounded and (batch := self._labels.join_run(feats, lengths, entries)):
            self._job.done(len(run))
            return batch
        return None

    def _started(self, key: str, batch: Batch, start: Array | None) -> Utterance:
        if self._aligner:
            batch = Batch(batch.feats, batch.shares(self._aligner)[0], True)
        if start is not None:
            batch = batch._replace(feats=apply_transform(start, batch.feats))
        return Utterance(key, batch)

    def _member(self, speaker: str, key: str) -> Member:
        assert self._groups and self._by_key
        feats = self._by_key.get(key)
        if feats is None and self._by_key.knows(speaker):
            raise QfmllrError(
                f"'{self._groups.name}', key '{speaker}': '{self._name}' has this key but not "
                f"'{key}'; is this utt2spk where spk2utt belongs?"
            )
        return key, feats, self._labels.look_up(key) if feats and feats.num_frames else None

    def _runs(self, speaker: str, keys: list[str]) -> Iterator[list[Member]]:
        assert self._groups
        require_distinct(self._groups.name, speaker, keys)
        run, frames = list[Member](), 0
        for key in keys:
            try:
                member = self._member(speaker, key)
            except QfmllrError:
                yield run  # a fault in an earlier utterance comes first: it may be the cause
                raise
            length = member[1].num_frames if member[1] else 0
            if length >= self._run_frames:  # a long utterance is not copied to join it
                yield run
                run = []
            run.append(member)
            if (frames := frames + length) >= self._run_frames:
                yield run
                run, frames = [], 0
        yield run

    def _members(self, speaker: str, keys: list[str], start: Array | None) -> Iterator[Utterance]:
        for run in self._runs(speaker, keys):
            if batch := len(run) > 1 and self._together(run):
                yield self._started(run[0][0], batch, start)
                continue
            each = [
                self._alone(key, x.unpacked() if x else None, entries) for key, x, entries in run
            ]
            if batches := [batch for batch in each if batch]:
                yield self._started(run[0][0], joined(batches), start)

    def __iter__(self) -> Iterator[Speaker]:
        for key, value in self._groups or self._in_order or ():
            start = self._starts.get(key) if self._starts else None
            if self._starts and start is None:
                continue
            if isinstance(value, list):
                yield Speaker(key, self._members(key, value, start), start)
            elif batch := self._alone(key, value, None):
                yield Speaker(key, [self._started(key, batch, start)], start)

    def map(self, function: Callable[[Speaker], R]) -> Iterator[tuple[str, R]]:
        """Each speaker's key with the function's result, in order, on the job's threads."""
        speakers: Iterable[Speaker] = self
        if self._job.num_threads > 1:  # a speaker is read whole, since the threads share the tables
            speakers = (s._replace(utterances=stored(s.utterances, Spool)) for s in self)
        return self._job.map(lambda speaker: (speaker.key, function(speaker)), speakers)

    def tally(self) -> str:
        job, missing = self._job, self._labels.num_missing
        return (
            f"Done {job.num_done} files, {missing} with no posts, "
            f"{job.num_skipped - missing} with other errors."
        )
