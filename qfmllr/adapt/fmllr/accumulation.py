"""From frames to fMLLR's statistics, which model/stats/fmllr.py defines."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

import numpy as np

from qfmllr import kernels
from qfmllr.adapt.speech import Batch
from qfmllr.adapt.structure import Block
from qfmllr.arrays import Array
from qfmllr.model.gmm import Gmm
from qfmllr.model.methods.results import FeatureTransforms
from qfmllr.model.methods.transforms import apply_transform, identity, log_det
from qfmllr.model.regtree import RegressionTree
from qfmllr.model.stats.fmllr import ClassStats, FmllrStats

_NEGLIGIBLE = 1e-8  # a posterior below this would cost a class a whole frame's work for nothing


class Accumulator(ABC):
    """Adds frames to the statistics of one base class, whose point is its current transform."""

    def __init__(self, gmm: Gmm, stats: FmllrStats):
        self.gmm, self.stats = gmm, stats
        self._at_identity = np.array_equal(stats.point, identity(gmm.dim))

    def add(self, batch: Batch) -> float:
        """Add a batch. The result is its log-likelihood at the point, or NaN if not computed."""
        point = self.stats.point
        adapted = batch.feats if self._at_identity else apply_transform(point, batch.feats)
        count, log_likelihood = self._add_sums(batch, adapted)
        self.stats.count += count
        return log_likelihood if self._at_identity else log_likelihood + count * log_det(point)

    @abstractmethod
    def _add_sums(self, batch: Batch, adapted: Array) -> tuple[float, float]:
        """Add to the gradient and scatters; give the count and the log-likelihood of `adapted`."""

    def _add_gradient(self, batch: Batch, sums: Array) -> tuple[Array, Array, Array | None]:
        """Add to the gradient, from each frame's posterior-weighted [residuals, precisions].

        The results are what the scatters need: the (T, d) frames, and their summed precisions.
        Where many frames have no posterior, as when silence is dropped, only the others are
        given, and the third result lists them.
        """
        d, feats, used = self.gmm.dim, batch.feats, None
        residuals, precisions = sums[:, :d], sums[:, d : 2 * d]
        if len(batch.post.ids) < 7 / 8 * len(feats):
            used = np.flatnonzero(np.diff(batch.post.offsets))
            feats, residuals, precisions = feats[used], residuals[used], precisions[used]
        kernels.cross(feats, residuals, self.stats.gradient)
        return feats, precisions, used


class ExactAccumulator(Accumulator):
    """Computes the entries of each G_i that lie in `blocks`.

    With no blocks it computes only those that a diagonal transform, or an offset, needs.
    """

    def __init__(self, gmm: Gmm, point: Array, blocks: list[Block]):
        d = gmm.dim
        empty = FmllrStats(0.0, point, np.zeros((d, d + 1)), np.zeros((d, d + 1, d + 1)))
        super().__init__(gmm, empty)
        self._blocks = blocks

    def _add_sums(self, batch: Batch, adapted: Array) -> tuple[float, float]:
        gmm, (feats, post, by_gaussian) = self.gmm, batch
        if len(self._blocks) == 1:  # one kernel does all the work for a full A
            outputs = self.stats.gradient, self.stats.scatters, None
            count, log_likelihood, _ = kernels.gather(
                gmm.arrays, feats, adapted, post, by_gaussian, None, outputs, False
            )
            return count, log_likelihood
        if by_gaussian:
            sums, log_likelihood = kernels.weighted_rows(gmm.rows, post, adapted), np.nan
        else:
            sums, log_likelihood = kernels.frame_sums(gmm.arrays, adapted, post)
        feats, precisions, _ = self._add_gradient(batch, sums)
        if self._blocks:
            self._add_block_scatters(feats, precisions)
        else:
            self._add_diagonal_scatters(feats, precisions)
        return post.total(), log_likelihood

    def _add_block_scatters(self, feats: Array, precisions: Array) -> None:
        for rows, columns in self._blocks:
            size = rows.stop - rows.start
            part = np.zeros((size, size + 1, size + 1))
            kernels.scatter(feats[:, rows], precisions[:, rows], part)
            self.stats.scatters[np.ix_(np.r_[rows], np.r_[columns], np.r_[columns])] += part

    def _add_diagonal_scatters(self, feats: Array, precisions: Array) -> None:
        """Row i of a diagonal transform meets only x_i and the bias: four entries of G_i."""
        scatters, d = self.stats.scatters, self.gmm.dim
        first, second, i = np.zeros((d, d + 1)), np.zeros((d, d + 1)), np.arange(d)
        kernels.cross(feats, precisions, first)
        kernels.cross(feats * feats, precisions, second)
        scatters[i, i, i] += second[i, i]
        scatters[i, i, d] += first[i, i]
        scatters[i, d, i] += first[i, i]
        scatters[i, d, d] += first[:, d]


def accumulate_by_class(
    gmm: Gmm,
    tree: RegressionTree,
    current: FeatureTransforms,
    accumulators: Sequence[Accumulator],
    batches: Iterable[Batch],
) -> tuple[ClassStats, float]:
    """One pass, which gives each base class's accumulator its Gaussians' share of every frame.

    The second result is the log-likelihood under the current transforms, or NaN if the Gaussian
    posteriors came ready-made.
    """
    total = 0.0
    if len(accumulators) == 1:
        total = sum(accumulators[0].add(batch) for batch in batches)
    else:
        scorer = current.scorer(gmm, tree)
        for batch in batches:
            shares, log_likelihood = batch.shares(scorer)
            total += log_likelihood
            bases = np.where(np.abs(shares.weights) > _NEGLIGIBLE, tree.base_of[shares.ids], -1)
            for base, accumulator in enumerate(accumulators):
                frames, own_shares = shares.only(bases == base)
                if len(frames):
                    accumulator.add(Batch(batch.feats[frames], own_shares, by_gaussian=True))
    return ClassStats(tuple(accumulator.stats for accumulator in accumulators)), total
