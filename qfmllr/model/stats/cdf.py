"""The statistics of CDF matching: a histogram of each dimension, made in one pass, which add.

The paper finds the extremes first and then cuts their range into M bins. Here a bin's width is the
smallest power of two at which M bins cover the extremes, and its edges are multiples of the width.
When the range grows, whole bins merge. So the counts do not depend on the order of the frames, nor
on how they were shared among jobs.
"""

from dataclasses import dataclass, field

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.kernels import cdf as kernels
from qfmllr.model.stats.summable import Summable

ALL = -1  # the class that every frame belongs to
MAX_BINS = 1 << 27  # of all dimensions together


class Histogram:
    """Weighted counts of frames in `size` equal bins a dimension: the paper's (7).

    Only the occupied bins are kept. Bin i of dimension j has the number j * size + i.
    """

    def __init__(self, dim: int, size: int):
        self.dim, self.size, self.count = dim, size, 0.0
        self.extremes: Array = np.zeros((2, dim), np.float32)  # the least and the greatest values
        self.grid: Array = np.zeros((2, dim))  # the first edges in widths, and the widths
        self.bins: Array = np.zeros(0, np.int32)
        self.counts: Array = np.zeros(0)

    def _bins_on(self, grid: Array) -> Array:
        """Where the occupied bins fall on a grid that covers them with bins at least as wide."""
        if not self.count or np.array_equal(grid, self.grid):
            return self.bins
        j = self.bins // self.size
        edges = (self.grid[0, j] + (self.bins - j * self.size)) * self.grid[1, j]
        return (j * self.size + np.floor(edges / grid[1, j]) - grid[0, j]).astype(np.int32)

    def cover(self, feats: Array) -> None:
        """Widen the range to take in (T, d) float32 values. Bins may then be listed twice."""
        if not self.count:
            self.extremes[:] = feats[0]
        grid = np.empty_like(self.grid)
        kernels.cover(feats, self.size, self.extremes, grid)
        self.bins, self.grid = self._bins_on(grid), grid

    def _merge(self, bins: Array, counts: Array, feats: Array, weights: Array | None) -> None:
        room = min(self.dim * self.size, len(bins) + feats.size)
        out = np.empty(room, np.int32), np.empty(room)
        used = kernels.count(feats, weights, self.grid, self.size, (bins, counts), out)
        self.bins, self.counts = out[0][:used], out[1][:used]

    def accumulate(self, feats: Array, weights: Array | None = None) -> None:
        """Count (T, d) finite frames. Those of weight zero do not even widen the range."""
        feats = np.ascontiguousarray(feats, np.float32)
        if weights is not None:
            weights = weights.astype(np.float32)
            feats, weights = feats[weights > 0], weights[weights > 0]
        if len(feats):
            self.cover(feats)
            self._merge(self.bins, self.counts, feats, weights)
            self.count += len(feats) if weights is None else float(weights.sum(dtype=np.float64))

    def add(self, other: "Histogram") -> None:
        if other.count:
            self.cover(other.extremes)
            bins = np.concatenate([self.bins, other._bins_on(self.grid)])
            counts, order = np.append(self.counts, other.counts), np.argsort(bins, kind="stable")
            self._merge(bins[order], counts[order], self.extremes[:0], None)
            self.count += other.count

    def quantiles(self, levels: Array) -> tuple[Array, Array]:
        """The (d, K) values at which the CDFs (8) reach K ascending levels, and the count in each
        dimension's fullest bin."""
        values, peaks = np.empty((self.dim, len(levels)), np.float32), np.empty(self.dim)
        occupied = self.bins, self.counts
        kernels.quantiles(occupied, self.size, self.grid, self.extremes, levels, values, peaks)
        return values, peaks


@dataclass
class CdfStats(Summable):
    """A histogram of ALL frames, and one for each class that posteriors have named."""

    dim: int
    num_bins: int = 10_000
    classes: dict[int, Histogram] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.num_bins < 2 or not 0 < self.dim * max(self.num_bins, 128) <= MAX_BINS:
            raise QfmllrError(
                f"{self.dim} dimensions of {self.num_bins} bins are too few, or over the limit of "
                f"{MAX_BINS} bins in all"
            )
        self.histogram(ALL)

    @property
    def count(self) -> float:
        return self.classes[ALL].count

    def histogram(self, name: int) -> Histogram:
        """A class's histogram, which starts empty."""
        if name not in self.classes:
            self.classes[name] = Histogram(self.dim, self.num_bins)
        return self.classes[name]

    def __add__(self, other: "CdfStats") -> "CdfStats":
        if not isinstance(other, CdfStats):
            raise QfmllrError("the statistics are of different types")
        if (self.dim, self.num_bins) != (other.dim, other.num_bins):
            raise QfmllrError(
                f"histograms of {other.dim} dimensions and {other.num_bins} bins cannot be added "
                f"to those of {self.dim} dimensions and {self.num_bins} bins"
            )
        total = CdfStats(self.dim, self.num_bins)
        for name, histogram in (*self.classes.items(), *other.classes.items()):
            total.histogram(name).add(histogram)
        return total
