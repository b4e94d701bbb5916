"""Per-frame posteriors as flat arrays."""

from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from qfmllr import kernels
from qfmllr.arrays import Array, offsets_of
from qfmllr.errors import QfmllrError


class Posteriors(NamedTuple):
    """Frame t holds the pairs (ids[e], weights[e]) for e from offsets[t] to offsets[t + 1].

    The ids are transition-ids, pdfs or Gaussians, according to use.
    """

    offsets: Array  # (T + 1,) int32
    ids: Array  # (E,) int32
    weights: Array  # (E,) float32

    @classmethod
    def from_alignment(cls, ids: Array, weights: Array | None = None) -> "Posteriors":
        """One id per frame, with weight 1 unless weights are given."""
        ids = np.asarray(ids)
        if ids.ndim != 1 or (ids.size and ids.dtype.kind not in "iub"):
            raise QfmllrError(
                f"an alignment is an integer for each frame, not {ids.dtype} of shape {ids.shape}; "
                "a weight for each frame goes in weights"
            )
        if ids.dtype != np.int32 and ids.size and not -(2**31) <= ids.min() <= ids.max() < 2**31:
            raise QfmllrError("an alignment has an id that does not fit 32 bits")
        weights = np.ones(len(ids), np.float32) if weights is None else weights
        return cls(
            np.arange(len(ids) + 1, dtype=np.int32),
            np.ascontiguousarray(ids, np.int32),
            np.ascontiguousarray(weights, np.float32),
        )

    @classmethod
    def concatenate(cls, parts: Sequence["Posteriors"]) -> "Posteriors":
        offsets, ids, weights = zip(*parts, strict=True)
        ends = np.concatenate([offsets[0][:1], *(own[1:] for own in offsets)])
        earlier = [0, *accumulate(map(len, ids[:-1]))]
        ends[1:] += np.array(earlier, np.int32).repeat([len(own) - 1 for own in offsets])
        return cls(ends, np.concatenate(ids), np.concatenate(weights))

    @property
    def num_frames(self) -> int:
        return len(self.offsets) - 1

    def total(self) -> float:
        return float(self.weights.sum(dtype=np.float64))

    def frames(self) -> Array:
        """(E,) the frame of each entry."""
        return np.repeat(np.arange(self.num_frames, dtype=np.int32), np.diff(self.offsets))

    def by_id(self) -> Iterator[tuple[int, Array, Array]]:
        """Each id that occurs, ascending, with the frames that have it and its weights in them."""
        order = np.argsort(self.ids, kind="stable")
        frames, weights = self.frames()[order], self.weights[order]
        ids, starts, sizes = np.unique(self.ids[order], return_index=True, return_counts=True)
        for label, start, end in zip(ids.tolist(), starts, starts + sizes, strict=True):
            yield label, frames[start:end], weights[start:end]

    def cut(self, start: int, stop: int) -> "Posteriors":
        """Frames start to stop."""
        offsets = self.offsets[start : stop + 1]
        entries = slice(offsets[0], offsets[-1])
        return Posteriors(offsets - offsets[0], self.ids[entries], self.weights[entries])

    def mapped(self, table: Array, scales: Array | None = None) -> "Posteriors":
        """With ids looked up in an int32 table, weights scaled by id, and zero weights dropped."""
        return Posteriors(*kernels.map_posteriors(self, table, scales))

    def scaled(self, factors: Array) -> "Posteriors":
        """With each entry's weight multiplied by its factor."""
        return Posteriors(self.offsets, self.ids, (self.weights * factors).astype(np.float32))

    def only(self, keep: Array) -> tuple[Array, "Posteriors"]:
        """The frames in which the (E,) mask keeps an entry, and the posteriors of just those."""
        counts = np.diff(offsets_of(keep)[self.offsets])
        frames = np.flatnonzero(counts)
        return frames, Posteriors(offsets_of(counts[frames]), self.ids[keep], self.weights[keep])


class GaussPosteriors(NamedTuple):
    """Kaldi's Gaussian-level posteriors: entry e has a pdf, and sizes[e] weights in a row."""

    offsets: Array  # (T + 1,) int32
    pdfs: Array  # (E,) int32
    sizes: Array  # (E,) int32
    weights: Array  # (sum of sizes,) float32

    @property
    def num_frames(self) -> int:
        return len(self.offsets) - 1


_SHORT = Posteriors.from_alignment(np.zeros(4096, np.int32))
_SHORT.offsets.flags.writeable = _SHORT.weights.flags.writeable = False


def one_per_frame(ids: Array) -> Posteriors:
    """`from_alignment` for (T,) int32 ids. Short ones share their read-only offsets and weights."""
    if len(ids) > len(_SHORT.ids):
        return Posteriors.from_alignment(ids)
    return Posteriors(_SHORT.offsets[: len(ids) + 1], ids, _SHORT.weights[: len(ids)])
