"""Statistics for a feature transform W = [A b], exact or in Q-fMLLR's subspace.

With xi = [x, 1] and posteriors gamma, the auxiliary function is

    beta log |det A| + sum_i (w_i . k_i - w_i . G_i w_i / 2).

In place of k_i we keep the gradient d_i = k_i - G_i w_i at the transform in use, as Q-fMLLR does.
It is exact even where G_i is not, and it spares the exact method a cancellation in float32.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from qfmllr import kernels
from qfmllr.adapt.speech import Batch, Store
from qfmllr.adapt.structure import Block, times
from qfmllr.adapt.subspace import Subspace
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.model.gmm import Gmm
from qfmllr.model.transforms import apply_transform, identity, log_det

Frames = Store[tuple[Array, Array]]  # features with their summed precisions, both (T, d)


@dataclass
class FmllrStats:
    """The auxiliary function, described from a point."""

    count: float  # beta
    point: Array  # (d, d + 1): the transform at which the gradient is taken
    gradient: Array  # (d, d + 1): the d_i, equation (11) of Q-fMLLR
    scatters: Array  # (d, d + 1, d + 1): the G_i; or (n, d + 1, d + 1) in the subspace, (12)
    basis: Array | None = None  # (d, n): how the G_i are made from the subspace's, (13)
    precisions: Array | None = None  # (d,): with a subspace, the true last entry of each G_i

    @classmethod
    def empty(cls, point: Array, subspace: Subspace | None = None) -> "FmllrStats":
        d = len(point)
        scatters = np.zeros((len(subspace.projection) if subspace else d, d + 1, d + 1))
        quick = (subspace.basis, np.zeros(d)) if subspace else (None, None)
        return cls(0.0, point, np.zeros((d, d + 1)), scatters, *quick)

    def matrices(self, scales: Array | float = 1.0) -> Array:
        """The (d, d + 1, d + 1) G_i. Those made from a subspace are scaled, each by its factor."""
        if self.basis is None:
            return self.scatters
        flat = (self.basis.T * scales).T @ self.scatters.reshape(len(self.scatters), -1)
        return flat.reshape(len(flat), *self.scatters.shape[1:])

    def shortfall(self) -> Array:
        """(d,) each true G_i's last entry over that of its approximation."""
        assert self.basis is not None and self.precisions is not None
        return self.precisions / (self.basis @ self.scatters[:, -1, -1])

    def curvature(self, step: Array) -> Array:
        """G_i step[i] for each row."""
        if self.basis is None:
            return times(self.scatters, step)
        return np.einsum("in,nij->ij", self.basis, step @ self.scatters)

    def moved(self, point: Array) -> "FmllrStats":
        """The same auxiliary function, described from another point."""
        if np.array_equal(point, self.point):
            return self
        return replace(
            self, point=point, gradient=self.gradient - self.curvature(point - self.point)
        )

    def gain(self, transform: Array) -> float:
        """The auxiliary function at a transform, less that at the point."""
        step = transform - self.point
        quadratic = np.vdot(step, self.gradient - 0.5 * self.curvature(step))
        return float(quadratic + self.count * (log_det(transform) - log_det(self.point)))

    def __add__(self, other: "FmllrStats") -> "FmllrStats":
        if self.scatters.shape != other.scatters.shape or (self.basis is None) != (
            other.basis is None
        ):
            raise QfmllrError(f"the statistics are {self.describe()} and {other.describe()}")
        precisions = None
        if self.basis is not None and other.basis is not None:
            if not np.allclose(self.basis, other.basis, atol=1e-3 * np.abs(self.basis).max()):
                raise QfmllrError("the statistics have different subspaces, so different models")
            precisions = np.add(self.precisions, other.precisions)  # type: ignore[arg-type]
        gradient = self.moved(other.point).gradient + other.gradient
        scatters = self.scatters + other.scatters
        return FmllrStats(
            self.count + other.count, other.point, gradient, scatters, self.basis, precisions
        )

    def describe(self) -> str:
        kind = "exact" if self.basis is None else f"of rank {len(self.scatters)}"
        return f"{kind} in {len(self.point)} dimensions"


class Accumulator:
    """Adds frames to statistics.

    Only the entries of exact G_i that lie in `blocks` are computed; with no blocks, only those
    that a diagonal transform needs. `frames` keeps what refinement will need.
    """

    def __init__(
        self,
        gmm: Gmm,
        point: Array,
        blocks: list[Block],
        subspace: Subspace | None = None,
        frames: Frames | None = None,
    ):
        self.stats = FmllrStats.empty(point, subspace)
        self.frames = frames
        self._gmm, self._blocks, self._subspace = gmm, blocks, subspace
        self._moves = not np.array_equal(point, identity(gmm.dim))

    def add(self, batch: Batch) -> float:
        """Add a batch. The result is its log-likelihood at the point, or NaN if not computed."""
        stats, subspace, (feats, post, by_gaussian) = self.stats, self._subspace, batch
        adapted = apply_transform(stats.point, feats) if self._moves else feats
        if subspace.safe_rows is None if subspace else len(self._blocks) == 1:
            count, total, kept = kernels.gather(
                self._gmm.arrays,
                feats,
                adapted,
                post,
                by_gaussian,
                subspace.projection if subspace else None,
                (stats.gradient, stats.scatters, stats.precisions),
                self.frames is not None,
            )
        else:
            count, (total, kept) = post.total(), self._add_by_stages(batch, adapted)
        stats.count += count
        if self.frames is not None and kept:
            self.frames.append(kept)
        return total + (count * log_det(stats.point) if self._moves else 0)

    def _add_by_stages(self, batch: Batch, adapted: Array) -> tuple[float, tuple[Array, Array]]:
        """What `kernels.gather` does, for the safe variant and for parts of the G_i."""
        gmm, stats, feats, post = self._gmm, self.stats, batch.feats, batch.post
        if batch.by_gaussian or self._subspace:
            post, total = batch._replace(feats=adapted).shares(gmm)
            sums = kernels.weighted_rows(gmm.rows, post, adapted)
        else:
            sums, total = kernels.frame_sums(gmm.arrays, adapted, post)
        residuals, precisions = sums[:, : gmm.dim], sums[:, gmm.dim : 2 * gmm.dim]
        if 8 * len(batch.post.ids) < 7 * len(feats):  # many frames are empty: dropped silence
            used = np.flatnonzero(np.diff(post.offsets))
            feats, residuals, precisions = feats[used], residuals[used], precisions[used]
            post = post._replace(offsets=np.append(post.offsets[used], post.offsets[-1]))
        kernels.cross(feats, residuals, stats.gradient)
        if self._subspace:
            assert self._subspace.safe_rows is not None and stats.precisions is not None
            stats.precisions += precisions.sum(axis=0, dtype=np.float64)
            weights = kernels.weighted_rows(self._subspace.safe_rows, post)
            kernels.scatter(feats, weights[:, : len(stats.scatters)], stats.scatters)
        else:
            self._add_parts(feats, precisions)
        return total, (feats, precisions)

    def _add_parts(self, feats: Array, precisions: Array) -> None:
        scatters, d = self.stats.scatters, self._gmm.dim
        if self._blocks:
            for rows, columns in self._blocks:
                size = rows.stop - rows.start
                part = np.zeros((size, size + 1, size + 1))
                kernels.scatter(feats[:, rows], precisions[:, rows], part)
                scatters[np.ix_(np.r_[rows], np.r_[columns], np.r_[columns])] += part
        else:
            first, second, i = np.zeros((d, d + 1)), np.zeros((d, d + 1)), np.arange(d)
            kernels.cross(feats, precisions, first)
            kernels.cross(feats * feats, precisions, second)
            scatters[i, i, i] += second[i, i]
            scatters[i, i, d] += first[i, i]
            scatters[i, d, i] += first[i, i]
            scatters[i, d, d] += first[:, d]


def add_curvature(frames: Iterable[tuple[Array, Array]], step: Array, out: Array) -> None:
    """out[i] += the true G_i step[i], from the frames, at O(d^2) each."""
    for feats, precisions in frames:
        kernels.curvature(feats, precisions, step, out)


def expected_stats(gmm: Gmm, gaussians: Array, count: float) -> FmllrStats:
    """What `count` frames drawn from some of the model's Gaussians would give, on average.

    Their optimum is the identity, so adding them is a prior that pulls a transform toward it.
    """
    d = gmm.dim
    stats = FmllrStats.empty(identity(d))
    shares = gmm.weights[gaussians] * np.float32(count / gmm.weights[gaussians].sum())
    for at in range(0, len(gaussians), 8192):
        chosen = gaussians[at : at + 8192]
        variances = 1 / gmm.precisions[chosen]
        weighted = shares[at : at + 8192, None] * gmm.precisions[chosen]
        kernels.scatter(gmm.scaled_means[chosen] * variances, weighted, stats.scatters)
        stats.scatters[:, np.arange(d), np.arange(d)] += weighted.T @ variances
    stats.count, stats.gradient = count, -count * identity(d)
    return stats
