"""Speech for CDF matching, which has no model: features with their weights and classes."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from qfmllr import kernels
from qfmllr.adapt.cdf_stats import Frames
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.io.objects import MATRIX, TOKENS, VECTOR
from qfmllr.io.posteriors import POSTERIORS
from qfmllr.io.readers import TableLookup
from qfmllr.model.posteriors import Posteriors
from qfmllr.settings import Settings, setting
from qfmllr.tables.features import LARGEST, require_distinct, usable
from qfmllr.tables.job import Job


@dataclass(frozen=True)
class FrameOptions(Settings):
    spk2utt: str = setting("", "Write a table with an entry for each speaker.", metavar="RSPEC")
    weights: str = setting("", "A weight for each frame; 0 leaves it out.", metavar="RSPEC")
    post: str = setting("", "Posteriors of classes, for class-dependent maps.", metavar="RSPEC")


def partner(job: Job, table: TableLookup[Any], key: str, frames: int, what: str) -> Any:
    """An utterance's weights or posteriors, or None once it has been counted as skipped."""
    if (value := table.get(key)) is None:
        job.skip(table.name, key, f"there are no {what} for the utterance")
        return None
    is_post = isinstance(value, Posteriors)
    length, weights = (value.num_frames, value.weights) if is_post else (len(value), value)
    if length != frames:
        cause = f"the {what} have {length} frames but the features have {frames}"
        if any(abs(frames / factor - length) <= 1 < length for factor in (2, 3, 4)):
            cause += "; they look subsampled (frame subsampling)"
    elif not kernels.bounded(weights, LARGEST) or (weights < 0).any():
        cause = f"the {what} hold NaN, infinity or a negative number"
    elif is_post and (value.ids < 0).any():
        cause = "the posteriors have a negative class"
    else:
        return value
    job.skip(table.name, key, cause)
    return None


def require_dimension(table: str, key: str, feats: Array, dim: int, owner: str) -> None:
    if feats.shape[1] != dim:
        raise QfmllrError(
            f"'{table}', key '{key}': the features have dimension {feats.shape[1]}, but {owner} "
            f"{dim}; were deltas or splicing applied to only one of them?"
        )


class CdfSpeech:
    """Iterates over speakers, or lone utterances: a key, and its utterances' keys and features."""

    def __init__(self, job: Job, feats: str, options: FrameOptions):
        self._job, self._name = job, feats
        self.unit = "speaker" if options.spk2utt else "utterance"
        self._groups = job.read(options.spk2utt, TOKENS) if options.spk2utt else None
        self._in_order = None if self._groups else job.read(feats, MATRIX)
        self._by_key = job.lookup(feats, MATRIX) if self._groups else None
        self._weights = job.lookup(options.weights, VECTOR) if options.weights else None
        self._post = job.lookup(options.post, POSTERIORS) if options.post else None

    def _joined(self, key: str, feats: Array | None) -> Frames | None:
        job, weights, post = self._job, None, None
        if feats is None:
            job.skip(self._name, key, "there are no features for the utterance")
            return None
        if not usable(job, self._name, key, feats):
            return None
        size = len(feats)
        if self._weights and (weights := partner(job, self._weights, key, size, "weights")) is None:
            return None
        if self._post and (post := partner(job, self._post, key, size, "posteriors")) is None:
            return None
        return Frames(feats, weights, post)

    def _members(self, speaker: str, keys: list[str]) -> Iterator[tuple[str, Frames]]:
        assert self._groups and self._by_key
        require_distinct(self._groups.name, speaker, keys)
        for key in keys:
            if frames := self._joined(key, self._by_key.get(key)):
                yield key, frames

    def __iter__(self) -> Iterator[tuple[str, Iterable[tuple[str, Frames]]]]:
        for speaker, keys in self._groups or ():
            yield speaker, self._members(speaker, keys)
        for key, feats in self._in_order or ():
            if frames := self._joined(key, feats):
                yield key, [(key, frames)]

    def used(self, pairs: Iterable[tuple[str, Frames]], dim: int, owner: str) -> Iterator[Frames]:
        """The utterances, counted as done. Another dimension than `owner` has is an error."""
        for key, frames in pairs:
            require_dimension(self._name, key, frames.feats, dim, owner)
            self._job.done()
            yield frames
