"""The loop that serves every estimator: features joined with posteriors, grouped by speaker."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from qfmllr.adapt.speech import Batch, rebatched, stored
from qfmllr.arrays import Array
from qfmllr.cli.features import require_distinct, usable
from qfmllr.cli.job import Job
from qfmllr.cli.keyed import Keyed
from qfmllr.cli.labels import LabelOptions, Labels
from qfmllr.errors import QfmllrError
from qfmllr.io.models import read_model
from qfmllr.io.objects import MATRIX, TOKENS
from qfmllr.io.spool import Spool
from qfmllr.model.transforms import apply_transform, checked_affine
from qfmllr.model.transitions import Model
from qfmllr.settings import setting

R = TypeVar("R")


@dataclass(frozen=True)
class SpeechOptions(LabelOptions):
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


class Utterance(NamedTuple):
    key: str
    batch: Batch


class Speaker(NamedTuple):
    """A speaker, or a lone utterance. Its speech is read once, before the next speaker's."""

    key: str
    utterances: Iterable[Utterance]  # with the starting transform applied
    start: Array | None  # the starting transform, (d, d + 1)

    def batches(self) -> Iterator[Batch]:
        return rebatched(utterance.batch for utterance in self.utterances)


class Speech:
    """Iterates over speakers. Unusable utterances are skipped and counted, the rest as done."""

    def __init__(
        self, job: Job, model: Model, feats: str, post: str | None, options: SpeechOptions
    ):
        self._job, self._name, self._dim = job, feats, model.gmm.dim
        self.unit = "speaker" if options.spk2utt else "utterance"
        self._labels = Labels(job, model, post, options)
        self._groups = job.read(options.spk2utt, TOKENS) if options.spk2utt else None
        self._in_order = None if self._groups else job.read(feats, MATRIX)
        self._by_key = job.lookup(feats, MATRIX) if self._groups else None
        self._starts = options.init_transform and Keyed(
            job, options.init_transform, MATRIX, None, lambda w: checked_affine(w, self._dim)
        )
        self._aligner = read_model(options.align_model).gmm if options.align_model else None
        if (aligner := self._aligner) and not (
            aligner.dim == self._dim and np.array_equal(aligner.sizes, model.gmm.sizes)
        ):
            raise QfmllrError(
                f"'{options.align_model}' has {aligner.num_gaussians} Gaussians of dimension "
                f"{aligner.dim}, which do not pair up with MODEL's {model.gmm.num_gaussians} of "
                f"dimension {self._dim}"
            )

    def _utterances(
        self, pairs: Iterable[tuple[str, Array | None]], start: Array | None
    ) -> Iterator[Utterance]:
        job = self._job
        for key, feats in pairs:
            if feats is None:
                job.skip(self._name, key, "there are no features for the utterance")
            elif usable(job, self._name, key, feats, self._dim) and (
                batch := self._labels.join(key, feats)
            ):
                if self._aligner:
                    batch = Batch(feats, batch.shares(self._aligner)[0], True)
                if start is not None:
                    batch = batch._replace(feats=apply_transform(start, feats))
                job.done()
                yield Utterance(key, batch)

    def _members(self, speaker: str, keys: list[str]) -> Iterator[tuple[str, Array | None]]:
        assert self._groups and self._by_key
        require_distinct(self._groups.name, speaker, keys)
        for key in keys:
            feats = self._by_key.get(key)
            if feats is None and self._by_key.knows(speaker):
                raise QfmllrError(
                    f"'{self._groups.name}', key '{speaker}': '{self._name}' has this key but not "
                    f"'{key}'; is this utt2spk where spk2utt belongs?"
                )
            yield key, feats

    def __iter__(self) -> Iterator[Speaker]:
        for key, value in self._groups or self._in_order or ():
            start = self._starts.get(key) if self._starts else None
            if self._starts and start is None:
                continue
            if isinstance(value, list):
                yield Speaker(key, self._utterances(self._members(key, value), start), start)
            elif alone := list(self._utterances([(key, value)], start)):
                yield Speaker(key, alone, start)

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
