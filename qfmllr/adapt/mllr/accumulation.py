"""From frames to MLLR's statistics, and from those to the terms of a class's update."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from qfmllr import kernels
from qfmllr.adapt.speech import Batch
from qfmllr.arrays import Array
from qfmllr.model.gmm import Gmm, Scorer
from qfmllr.model.posteriors import Posteriors
from qfmllr.model.regtree import RegressionTree
from qfmllr.model.stats.mllr import FULL_VARIANCES, MllrStats

NEGLIGIBLE = 1e-7  # a posterior below this is dropped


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
    """Statistics, with Gaussian posteriors from `scorer`, for the given variance transform."""
    d = gmm.dim
    sums = np.zeros((gmm.num_gaussians, 1 + 2 * d))  # pages that nothing touches cost nothing
    touched = np.zeros(gmm.num_gaussians, bool)
    scatters: Array | None = None
    if variance == "normalized-full":
        scatters, add_scatter = np.zeros((tree.num_bases, d, d)), _add_normalized
    elif variance == "efficient-full":
        scatters, add_scatter = np.zeros((tree.num_bases, d, d, d)), _add_efficient
    for batch in batches:
        shares, _ = batch.shares(scorer)
        shares = shares.scaled(np.abs(shares.weights) > NEGLIGIBLE)
        kernels.sum_by_id(batch.feats, shares, sums)
        touched[shares.ids[shares.weights != 0]] = True
        if scatters is not None:
            bases = np.where(shares.weights != 0, tree.base_of[shares.ids], -1)
            for base, scatter in enumerate(scatters):
                frames, own_shares = shares.only(bases == base)
                add_scatter(gmm, batch.feats[frames], own_shares, scatter)
    gaussians = np.flatnonzero(touched)
    return MllrStats(gmm.num_gaussians, gaussians, sums[gaussians], scatters)


@dataclass
class PooledStats:
    """The statistics of one regression class, beside the parameters of its S seen Gaussians."""

    counts: Array  # (S,)
    firsts: Array  # (S, d) sums of gamma x
    seconds: Array  # (S, d) sums of gamma x^2
    means: Array  # (S, d)
    precisions: Array  # (S, d)
    scatter: Array | None  # MllrStats.scatters, summed over the base classes

    @classmethod
    def of(
        cls, gmm: Gmm, stats: MllrStats, tree: RegressionTree, bases: list[int]
    ) -> "PooledStats":
        keep = np.isin(tree.base_of[stats.gaussians], bases) & (stats.sums[:, 0] != 0)
        rows, sums, d = gmm.rows[stats.gaussians[keep]], stats.sums[keep], gmm.dim
        precisions = rows[:, d : 2 * d].astype(np.float64)
        return cls(
            counts=sums[:, 0],
            firsts=sums[:, 1 : 1 + d],
            seconds=sums[:, 1 + d :],
            means=rows[:, :d] / precisions,
            precisions=precisions,
            scatter=None if stats.scatters is None else stats.scatters[bases].sum(axis=0),
        )

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.firsts.sum() + self.seconds.sum() + self.count))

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
