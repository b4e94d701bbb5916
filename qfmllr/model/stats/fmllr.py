"""Statistics for a feature transform W = [A b], exact or in Quick fMLLR's subspace.

With xi = [x, 1] and posteriors gamma, the auxiliary function is

    beta log |det A| + sum_i (w_i . k_i - w_i . G_i w_i / 2).

In place of k_i we keep the gradient d_i = k_i - G_i w_i at the transform in use, as Q-fMLLR does.
It is exact even where G_i is not, and it spares the exact method a cancellation in float32.
Equation numbers are those of Varadarajan, Povey and Chu (2008).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from qfmllr.arrays import Array, stacked_matvec
from qfmllr.errors import QfmllrError
from qfmllr.model.methods.transforms import log_det
from qfmllr.model.stats.summable import Summable

Self = TypeVar("Self", bound="FmllrStats")
Quick = TypeVar("Quick", bound="QuickStats")


@dataclass
class FmllrStats:
    """The auxiliary function of one class, described from a point."""

    count: float  # beta
    point: Array  # (d, d + 1): the transform at which the gradient is taken
    gradient: Array  # (d, d + 1): the d_i of (11)
    scatters: Array  # (d, d + 1, d + 1): the G_i of (4)

    @property
    def dim(self) -> int:
        return len(self.point)

    def describe(self) -> str:
        return f"exact in {self.dim} dimensions"

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.gradient.sum() + self.scatters.sum() + self.count))

    def matrices(self) -> Array:
        """The (d, d + 1, d + 1) G_i."""
        return self.scatters

    def curvature(self, step: Array) -> Array:
        """(d, d + 1): G_i step[i] for each row, which is how much a step lowers the gradient."""
        return stacked_matvec(self.scatters, step)

    def moved(self: Self, point: Array) -> Self:
        """The same auxiliary function, described from another point."""
        if np.array_equal(point, self.point):
            return self
        gradient = self.gradient - self.curvature(point - self.point)
        return replace(self, point=point, gradient=gradient)

    def shifted(self: Self, offset: Array) -> Self:
        """The statistics of the frames x + offset. They must be exact ones."""
        forward = np.eye(self.dim + 1)  # from [x, 1] to [x + offset, 1]
        forward[:-1, -1] = offset
        return replace(
            self,
            point=self.point @ np.linalg.inv(forward),
            gradient=self.gradient @ forward.T,
            scatters=forward @ self.scatters @ forward.T,
        )

    def gain(self, transform: Array) -> float:
        """The auxiliary function at a transform, less that at the point."""
        step = transform - self.point
        quadratic = np.vdot(step, self.gradient - 0.5 * self.curvature(step))
        return float(quadratic + self.count * (log_det(transform) - log_det(self.point)))

    def __add__(self: Self, other: Self) -> Self:
        """The sum is described from the other's point, which is the later one in a stream."""
        if self.describe() != other.describe():
            raise QfmllrError(f"the statistics are {self.describe()} and {other.describe()}")
        return replace(
            self,
            count=self.count + other.count,
            point=other.point,
            gradient=self.moved(other.point).gradient + other.gradient,
            scatters=self.scatters + other.scatters,
        )


@dataclass
class QuickStats(FmllrStats):
    """Q-fMLLR's statistics: `scatters` holds only the n matrices of (12), (n, d + 1, d + 1)."""

    basis: Array  # (d, n): the paper's Q, by which each G_i is made from those n
    precisions: Array  # (d,): the true last entry of each G_i, a sum of precisions

    @property
    def rank(self) -> int:
        return len(self.scatters)

    def describe(self) -> str:
        return f"of rank {self.rank} in {self.dim} dimensions"

    def matrices(self, factor: float = 1.0) -> Array:
        """The approximate G_i of (13); with a factor f, of (15)."""
        flat = (factor * self.basis) @ self.scatters.reshape(self.rank, -1)
        return flat.reshape(self.dim, self.dim + 1, self.dim + 1)

    def curvature(self, step: Array) -> Array:
        return np.einsum("in,nij->ij", self.basis, step @ self.scatters)

    def shortfall(self) -> Array:
        """(d,) each true G_i's last entry over that of its approximation."""
        return self.precisions / (self.basis @ self.scatters[:, -1, -1])

    def __add__(self: Quick, other: Quick) -> Quick:
        total = super().__add__(other)
        if not np.allclose(self.basis, other.basis, atol=1e-3 * np.abs(self.basis).max()):
            raise QfmllrError("the statistics have different subspaces, so different models")
        return replace(total, precisions=self.precisions + other.precisions)


@dataclass(frozen=True, eq=False)
class ClassStats(Summable):
    """A speaker's statistics: a sequence with an entry for each base class of the tree."""

    bases: tuple[FmllrStats, ...]
    start: Array | None = None  # a transform that the features had been through beforehand

    def __len__(self) -> int:
        return len(self.bases)

    def __iter__(self) -> Iterator[FmllrStats]:
        return iter(self.bases)

    def __getitem__(self, base: int) -> FmllrStats:
        return self.bases[base]

    @property
    def count(self) -> float:
        return float(sum(part.count for part in self.bases))

    def after(self, start: Array | None) -> "ClassStats":
        """What to store, if the features had been transformed by `start`."""
        return ClassStats(self.bases, start)

    def __add__(self, other: "ClassStats") -> "ClassStats":
        if not isinstance(other, ClassStats):
            raise QfmllrError("the statistics are of different types")
        if not np.array_equal(self.start, other.start):  # type: ignore[arg-type]
            raise QfmllrError("the statistics have different starting transforms")
        if len(self) != len(other):
            raise QfmllrError(f"the statistics have {len(self)} and {len(other)} base classes")
        sums = tuple(mine + theirs for mine, theirs in zip(self, other, strict=True))
        return ClassStats(sums, self.start)
