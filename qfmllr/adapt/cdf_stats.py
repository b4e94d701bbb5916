"""The statistics of CDF matching: a histogram of each dimension, made in one pass, which add.

The paper finds the extremes first and then cuts their range into M bins. Here a bin's width is the
smallest power of two at which M bins cover the extremes, and its edges are multiples of the width.
When the range grows, whole bins merge. So the counts do not depend on the order of the frames, nor
on how they were shared among jobs.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.kernels import cdf as kernels
from qfmllr.model.posteriors import Posteriors

ALL = -1  # the class that every frame belongs to
MAX_BINS = 1 << 27  # of all classes and dimensions together: 1 GiB
_BLOCK_VALUES = 1 << 19  # frames are counted in blocks, so that bins seldom have to merge


class Frames(NamedTuple):
    """An utterance. Weights and posteriors are not negative."""

    feats: Array  # (T, d) float32
    weights: Array | None = None  # (T,) float32
    post: Posteriors | None = None  # ids are classes


def by_class(post: Posteriors) -> Iterator[tuple[int, Array, Array]]:
    """Each class that occurs, with its frames and their posteriors."""
    order = np.argsort(post.ids, kind="stable")
    frames, weights = post.frames()[order], post.weights[order]
    classes, starts = np.unique(post.ids[order], return_index=True)
    ends = [*starts[1:], len(order)]
    for name, start, end in zip(classes.tolist(), starts, ends, strict=False):
        yield name, frames[start:end], weights[start:end]


def grid_of(extremes: Array, num_bins: int) -> Array:
    """(2, d): each dimension's first edge in units of its width, and the width."""
    low, high = extremes.astype(np.float64)
    finest = np.maximum(np.maximum(-low, high) * 2.0**-26, 2.0**-126)  # float32 tells no more apart
    width = np.ldexp(0.5, np.frexp(np.maximum((high - low) / num_bins, finest))[1])
    while (short := np.floor(high / width) - np.floor(low / width) >= num_bins).any():
        width[short] *= 2
    return np.array([np.floor(low / width), width])


class Histogram:
    """Weighted counts of frames in `num_bins` equal bins a dimension: the paper's (7)."""

    def __init__(self, dim: int, num_bins: int):
        self.count = 0.0
        self.extremes: Array = np.zeros((2, dim), np.float32)  # the least and the greatest values
        self.counts: Array = np.zeros((dim, num_bins))
        self.grid: Array = np.ones((2, dim))

    def _recounted(self, grid: Array) -> Array:
        """The counts on a grid that covers this one's values with bins at least as wide."""
        counts, size = self.counts.copy(), self.counts.shape[1]
        for j in np.flatnonzero((grid != self.grid).any(axis=0)):
            found = np.flatnonzero(counts[j] > 0)
            bins = np.floor((self.grid[0, j] + found) * (self.grid[1, j] / grid[1, j])) - grid[0, j]
            counts[j] = np.bincount(bins.astype(np.intp), counts[j, found], size)
        return counts

    def cover(self, extremes: Array) -> None:
        """Widen the range to take in these (2, d) extremes."""
        if self.count:
            both = np.concatenate([extremes, self.extremes])
            extremes = np.array([both.min(axis=0), both.max(axis=0)])
        grid = grid_of(extremes, self.counts.shape[1])
        if self.count and (grid != self.grid).any():
            self.counts = self._recounted(grid)
        self.extremes, self.grid = extremes + np.float32(0), grid + 0.0  # -0 becomes 0

    def accumulate(self, feats: Array, weights: Array | None = None) -> None:
        """Count (T, d) finite frames. Those of weight zero do not even widen the range."""
        feats = np.ascontiguousarray(feats, np.float32)
        if weights is not None:
            feats, weights = feats[weights > 0], weights[weights > 0].astype(np.float32)
        if len(feats):
            columns = np.ascontiguousarray(feats.T)
            self.cover(np.array([columns.min(axis=1), columns.max(axis=1)]))
            kernels.count(feats, weights, self.grid, self.counts)
            self.count += len(feats) if weights is None else float(weights.sum(dtype=np.float64))

    def add(self, other: "Histogram") -> None:
        if other.count:
            self.cover(other.extremes)
            self.counts += other._recounted(self.grid)
            self.count += other.count

    def quantiles(self, num_steps: int) -> tuple[Array, Array]:
        """The (d, K) values at which the CDFs (8) reach (k + 1/2) / K, and the share of the
        frames that each dimension's fullest bin holds."""
        values = np.empty((len(self.counts), num_steps), np.float32)
        peaks = np.empty(len(self.counts))
        kernels.quantiles(self.counts, self.grid, self.extremes, values, peaks)
        return values, peaks / (self.count or 1)


@dataclass
class CdfStats:
    """A histogram of ALL frames, and one for each class that posteriors have named."""

    dim: int
    num_bins: int = 10_000
    classes: dict[int, Histogram] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.histogram(ALL)

    @property
    def count(self) -> float:
        return self.classes[ALL].count

    def histogram(self, name: int) -> Histogram:
        """A class's histogram, which starts empty."""
        if name not in self.classes:
            if (len(self.classes) + 1) * self.dim * self.num_bins > MAX_BINS:
                raise QfmllrError(
                    f"{len(self.classes) + 1} histograms of {self.dim} x {self.num_bins} bins are "
                    "over the limit of 1 GiB; use fewer classes or a smaller --num-bins"
                )
            self.classes[name] = Histogram(self.dim, self.num_bins)
        return self.classes[name]

    def accumulate(self, utterances: Iterable[Frames]) -> "CdfStats":
        """Count a stream of utterances, which all have weights or none, and posteriors likewise."""
        block, size = [], 0
        for utterance in utterances:
            block.append(utterance)
            size += utterance.feats.size
            if size >= _BLOCK_VALUES:
                self._count(block)
                block, size = [], 0
        if block:
            self._count(block)
        return self

    def _count(self, block: Sequence[Frames]) -> None:
        feats = np.concatenate([part.feats for part in block])
        given = [part.weights for part in block if part.weights is not None]
        weights = np.concatenate(given) if given else None
        self.classes[ALL].accumulate(feats, weights)
        if posts := [part.post for part in block if part.post is not None]:
            for name, frames, shares in by_class(Posteriors.concatenate(posts)):
                shares = shares if weights is None else shares * weights[frames]
                if shares.any():
                    self.histogram(name).accumulate(feats[frames], shares)

    def __add__(self, other: "CdfStats") -> "CdfStats":
        if (self.dim, self.num_bins) != (other.dim, other.num_bins):
            raise QfmllrError(
                f"histograms of {other.dim} dimensions and {other.num_bins} bins cannot be added "
                f"to those of {self.dim} dimensions and {self.num_bins} bins"
            )
        total = CdfStats(self.dim, self.num_bins)
        for name, histogram in (*self.classes.items(), *other.classes.items()):
            total.histogram(name).add(histogram)
        return total
