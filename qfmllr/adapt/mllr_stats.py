"""Statistics for MLLR, kept by Gaussian (Gales, section 3.2), so a frame costs O(d)."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from qfmllr import kernels
from qfmllr.adapt.speech import Batch
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.model.gmm import Gmm, Scorer
from qfmllr.model.posteriors import Posteriors
from qfmllr.model.regtree import RegressionTree

FULL_VARIANCES = ("normalized-full", "efficient-full")
NEGLIGIBLE = 1e-7  # of a frame


@dataclass
class MllrStats:
    """A full variance transform needs second moments too, which are kept by base class:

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

    def describe(self) -> str:
        classes = (
            "" if self.scatters is None else f" ({self.variance}, {len(self.scatters)} classes)"
        )
        return f"for {self.num_gaussians} Gaussians of dimension {self.dim}{classes}"

    def __add__(self, other: "MllrStats") -> "MllrStats":
        if self.describe() != other.describe():
            raise QfmllrError(f"the statistics are {self.describe()} and {other.describe()}")
        gaussians = np.union1d(self.gaussians, other.gaussians)
        sums = np.zeros((len(gaussians), self.sums.shape[1]))
        sums[np.searchsorted(gaussians, self.gaussians)] = self.sums
        sums[np.searchsorted(gaussians, other.gaussians)] += other.sums
        scatters = None if self.scatters is None else self.scatters + other.scatters
        return MllrStats(self.num_gaussians, gaussians, sums, scatters)


def _add_normalized(gmm: Gmm, feats: Array, shares: Posteriors, out: Array) -> None:
    z = (feats[shares.frames()] - gmm.means[shares.ids]) * np.sqrt(gmm.precisions[shares.ids])
    out += (z * shares.weights[:, None]).T @ z


def _add_efficient(gmm: Gmm, feats: Array, shares: Posteriors, out: Array) -> None:
    d = gmm.dim
    scatters = np.zeros((d, d + 1, d + 1))
    kernels.scatter(feats, kernels.weighted_rows(gmm.rows, shares)[:, d : 2 * d], scatters)
    out += scatters[:, :d, :d]


def accumulate(
    gmm: Gmm, scorer: Scorer, batches: Iterable[Batch], tree: RegressionTree, variance: str
) -> MllrStats:
    """Statistics, with Gaussian posteriors from `scorer`."""
    d, scatters = gmm.dim, None
    sums = np.zeros((gmm.num_gaussians, 1 + 2 * d))  # pages that nothing touches cost nothing
    touched = np.zeros(gmm.num_gaussians, bool)
    efficient = variance == "efficient-full"
    if variance in FULL_VARIANCES:
        scatters = np.zeros((tree.num_bases, *[d] * (2 + efficient)))
    for batch in batches:
        shares = batch.shares(scorer)[0]
        shares = shares.scaled(np.abs(shares.weights) > NEGLIGIBLE)
        kernels.sum_by_id(batch.feats, shares, sums)
        touched[shares.ids[shares.weights != 0]] = True
        if scatters is not None:
            bases = np.where(shares.weights != 0, tree.base_of[shares.ids], -1)
            for base, out in enumerate(scatters):
                frames, own = shares.only(bases == base)
                (_add_efficient if efficient else _add_normalized)(
                    gmm, batch.feats[frames], own, out
                )
    gaussians = np.flatnonzero(touched)
    return MllrStats(gmm.num_gaussians, gaussians, sums[gaussians], scatters)


@dataclass
class Observed:
    """The statistics of some base classes, beside their Gaussians' parameters."""

    counts: Array  # (S,)
    firsts: Array  # (S, d) sums of gamma x
    seconds: Array  # (S, d) sums of gamma x^2
    means: Array  # (S, d)
    precisions: Array  # (S, d)
    scatter: Array | None  # MllrStats.scatters, summed over the classes

    @classmethod
    def of(cls, gmm: Gmm, stats: MllrStats, tree: RegressionTree, bases: list[int]) -> "Observed":
        keep = np.isin(tree.base_of[stats.gaussians], bases) & (stats.sums[:, 0] != 0)
        rows, sums, d = gmm.rows[stats.gaussians[keep]], stats.sums[keep], gmm.dim
        precisions = rows[:, d : 2 * d].astype(np.float64)
        scatter = None if stats.scatters is None else stats.scatters[bases].sum(axis=0)
        return cls(
            sums[:, 0],
            sums[:, 1 : 1 + d],
            sums[:, 1 + d :],
            rows[:, :d] / precisions,
            precisions,
            scatter,
        )

    @property
    def count(self) -> float:
        return float(self.counts.sum())

    def moved_means(self, w: Array) -> Array:
        return self.means @ w[:, :-1].T + w[:, -1]

    def gradient(self, w: Array, variance: str = "none", h: Array | None = None) -> Array:
        """(d, d + 1): k_i - G_i w_i, which is Gales's (13); or its like under a full H."""
        pull = self.firsts - self.counts[:, None] * self.moved_means(w)
        if h is None or variance not in FULL_VARIANCES:  # a diagonal H only scales the rows
            pull *= self.precisions
        elif variance == "efficient-full":
            pull = (pull @ np.linalg.inv(h).T * self.precisions) @ np.linalg.inv(h)
        else:
            pull = (pull * np.sqrt(self.precisions)) @ np.linalg.inv(h) * np.sqrt(self.precisions)
        return np.column_stack([pull.T @ self.means, pull.sum(axis=0)])

    def matrices(self) -> Array:
        """(d, d + 1, d + 1): the G_i of (11)."""
        return weighted_scatter(self.means, self.counts[:, None] * self.precisions)


def weighted_scatter(points: Array, weights: Array) -> Array:
    """For each column of weights, the weighted sum of [point, 1] [point, 1]'."""
    out = np.zeros((weights.shape[1], points.shape[1] + 1, points.shape[1] + 1))
    kernels.scatter(
        np.ascontiguousarray(points, np.float32), np.ascontiguousarray(weights, np.float32), out
    )
    return out
