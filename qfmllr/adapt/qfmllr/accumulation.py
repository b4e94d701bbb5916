"""From frames to Quick fMLLR's statistics: section 3.2, equations (11) and (12)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from qfmllr import kernels
from qfmllr.adapt.fmllr.accumulation import Accumulator
from qfmllr.adapt.qfmllr.subspace import Subspace
from qfmllr.adapt.speech import Batch, Store
from qfmllr.arrays import Array
from qfmllr.model.gmm import Gmm
from qfmllr.model.stats.fmllr import QuickStats

WeightedFrames = tuple[Array, Array]  # (T, d) features, and their (T, d) summed precisions


@dataclass
class StatsWithFrames(QuickStats):
    """Q-fMLLR's statistics with the frames that they came from.

    The true G_i are never formed, but the frames give their product with any step, at O(d^2) each.
    So `curvature`, and with it `moved` and `gain`, are exact here.
    """

    stores: tuple[Store[WeightedFrames], ...]

    def frames(self) -> Iterator[WeightedFrames]:
        return chain(*self.stores)

    def curvature(self, step: Array) -> Array:
        product = np.zeros(step.shape)
        for feats, precisions in self.frames():
            kernels.curvature(feats, precisions, step, product)
        return product

    def __add__(self, other: "StatsWithFrames") -> "StatsWithFrames":
        return replace(super().__add__(other), stores=self.stores + other.stores)


class QuickAccumulator(Accumulator):
    """Given a store, it keeps the frames there, and its statistics are StatsWithFrames."""

    stats: QuickStats

    def __init__(
        self, gmm: Gmm, point: Array, subspace: Subspace, store: Store[WeightedFrames] | None = None
    ):
        d, rank = subspace.basis.shape
        gradient, scatters = np.zeros((d, d + 1)), np.zeros((rank, d + 1, d + 1))
        empty = 0.0, point, gradient, scatters, subspace.basis, np.zeros(d)
        stats = QuickStats(*empty) if store is None else StatsWithFrames(*empty, (store,))
        super().__init__(gmm, stats)
        self._subspace, self._store = subspace, store

    def _add_sums(self, batch: Batch, adapted: Array) -> tuple[float, float]:
        stats, subspace, keep = self.stats, self._subspace, self._store is not None
        if subspace.safe_rows is None:
            count, log_likelihood, frames = kernels.gather(
                self.gmm.arrays,
                batch.feats,
                adapted,
                batch.post,
                batch.by_gaussian,
                subspace.projection,
                (stats.gradient, stats.scatters, stats.precisions),
                keep,
            )
        else:
            count = batch.post.total()
            log_likelihood, frames = self._add_safely(batch, adapted, subspace.safe_rows)
        if self._store is not None and frames:
            self._store.append(frames)
        return count, log_likelihood

    def _add_safely(
        self, batch: Batch, adapted: Array, safe_rows: Array
    ) -> tuple[float, WeightedFrames]:
        """The safe variant. Its coordinates are no projection, so each Gaussian's are looked up."""
        stats = self.stats
        shares, log_likelihood = batch._replace(feats=adapted).shares(self.gmm)
        sums = kernels.weighted_rows(self.gmm.rows, shares, adapted)
        feats, precisions, used = self._add_gradient(batch, sums)
        if used is not None:
            shares = shares._replace(offsets=np.append(shares.offsets[used], shares.offsets[-1]))
        stats.precisions += precisions.sum(axis=0, dtype=np.float64)
        coordinates = kernels.weighted_rows(safe_rows, shares)[:, : stats.rank]
        kernels.scatter(feats, coordinates, stats.scatters)
        return log_likelihood, (feats, precisions)
