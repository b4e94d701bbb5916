"""Statistics for MLLR, kept by Gaussian (Gales, section 3.2), so that a frame costs O(d)."""

from dataclasses import dataclass

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.model.stats.summable import Summable

FULL_VARIANCES = ("normalized-full", "efficient-full")


@dataclass
class MllrStats(Summable):
    """One speaker's sums for each Gaussian.

    A full variance transform needs second moments too, which are kept by base class:

    normalized-full, (B, d, d):     sum of gamma z z', with z = (x - mean) / deviation;
    efficient-full, (B, d, d, d):   for each row i, the sum of gamma x x' / variance[i].
    """

    num_gaussians: int  # in the model
    gaussians: Array  # (S,) those that the speech touched, ascending
    sums: Array  # (S, 1 + 2d): sums of gamma [1, x, x^2]
    scatters: Array | None = None

    @property
    def dim(self) -> int:
        return self.sums.shape[1] // 2

    @property
    def variance(self) -> str:
        """The fullest variance transform that these statistics support."""
        return "diag" if self.scatters is None else FULL_VARIANCES[self.scatters.ndim - 3]

    @property
    def count(self) -> float:
        return float(self.sums[:, 0].sum())

    @property
    def start(self) -> None:
        """No starting transform is stored, since a model transform never takes one in."""

    def after(self, start: Array | None) -> "MllrStats":
        """What to store, if the features had been transformed by `start`."""
        return self

    def describe(self) -> str:
        text = f"for {self.num_gaussians} Gaussians of dimension {self.dim}"
        if self.scatters is not None:
            text += f" ({self.variance}, {len(self.scatters)} classes)"
        return text

    def __add__(self, other: "MllrStats") -> "MllrStats":
        if not isinstance(other, MllrStats):
            raise QfmllrError("the statistics are of different types")
        if self.describe() != other.describe():
            raise QfmllrError(f"the statistics are {self.describe()} and {other.describe()}")
        gaussians = np.union1d(self.gaussians, other.gaussians)
        sums = np.zeros((len(gaussians), self.sums.shape[1]))
        sums[np.searchsorted(gaussians, self.gaussians)] = self.sums
        sums[np.searchsorted(gaussians, other.gaussians)] += other.sums
        scatters = None if self.scatters is None else self.scatters + other.scatters
        return MllrStats(self.num_gaussians, gaussians, sums, scatters)
