"""The MLLR estimator: for each class, a mean transform and then a variance transform.

Throughout, w is a class's mean transform [A b], and h its variance transform, Gales's H.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from qfmllr.adapt.estimator import ClassUpdate, Estimate, Estimator
from qfmllr.adapt.mllr.accumulation import PooledStats, accumulate
from qfmllr.adapt.mllr.components import ModelSpread, regularised_means
from qfmllr.adapt.mllr.means import refine_elements, solve_rows
from qfmllr.adapt.mllr.options import MllrOptions
from qfmllr.adapt.mllr.variance import estimate_variance, objective, residual_scatter
from qfmllr.adapt.speech import Batch
from qfmllr.adapt.structure import Block, blocks_of, free_entries
from qfmllr.arrays import Array
from qfmllr.errors import NoUpdate, QfmllrError
from qfmllr.model.gmm import Gmm
from qfmllr.model.methods.results import ModelTransforms
from qfmllr.model.methods.transforms import identity
from qfmllr.model.regtree import RegressionClass, RegressionTree
from qfmllr.model.stats.mllr import FULL_VARIANCES, MllrStats
from qfmllr.settings import option_name


class Mllr(Estimator[MllrStats, ModelTransforms]):
    """MLLR, for one model."""

    def __init__(self, gmm: Gmm, options: MllrOptions, tree: RegressionTree | None = None):
        super().__init__(gmm, tree, options.num_em_iters)
        self.options = options
        self._blocks = blocks_of(options.update_type, options.blocks, gmm.dim)
        options.scales(gmm.dim)  # wrong ones fail before any speech is read
        self._spreads: dict[tuple[int, ...], ModelSpread] = {}

    def start(self) -> ModelTransforms:
        d = self.gmm.dim
        unit = ClassUpdate(identity(d), 0.0, variance_matrix=np.eye(d))
        return self._assembled([unit], np.zeros(self.tree.num_bases, np.int32))

    def accumulate(self, batches: Iterable[Batch], current: ModelTransforms) -> MllrStats:
        scorer = current.scorer(self.gmm, self.tree)
        return accumulate(self.gmm, scorer, batches, self.tree, self.options.variance)

    def update(self, stats: MllrStats, current: ModelTransforms) -> Estimate[ModelTransforms]:
        tree = self.tree
        counts = np.bincount(tree.base_of[stats.gaussians], stats.sums[:, 0], tree.num_bases)
        return self.update_classes(
            counts,
            self.options.class_threshold,
            current,
            lambda chosen: self._update_class(stats, current, chosen),
        )

    def _update_class(
        self, stats: MllrStats, current: ModelTransforms, chosen: RegressionClass
    ) -> ClassUpdate:
        """The mean transform and then the variance transform; together they may not lose: (15)."""
        seen = PooledStats.of(self.gmm, stats, self.tree, chosen.sources)
        least = self.options.least_count(self.gmm.dim)
        if seen.count < least or seen.count <= 0:
            raise NoUpdate(
                f"the count of {seen.count:g} frames is too low; the minimum is {least:g}"
            )
        if not seen.is_finite():
            raise NoUpdate("the statistics hold NaN or infinity")
        old_w, old_h = current.of_base(chosen.users[0]), current.variance_of_base(chosen.users[0])
        w = self._mean_transform(seen, old_w, old_h, chosen.sources)
        warnings: tuple[str, ...] = ()
        try:
            h = self._variance_transform(seen, w, old_h)
        except NoUpdate as cause:
            h, warnings = old_h, (f"keeping the variances: {cause}",)

        def gain_on(part: PooledStats) -> float:
            return self._objective(part, w, h) - self._objective(part, old_w, old_h)

        gain = gain_on(seen)
        least_gain = -1e-5 * (seen.count + 1) if self.options.refuse_worse else -np.inf
        if not (np.abs(w).max() < 1e30 and gain >= least_gain):
            raise NoUpdate("the update would lower the objective")
        if chosen.users != chosen.sources:  # count each frame once, under the transform it will use
            gain = gain_on(PooledStats.of(self.gmm, stats, self.tree, chosen.users))
        return ClassUpdate(w, gain, warnings, h)

    def _mean_transform(self, seen: PooledStats, w: Array, h: Array, bases: list[int]) -> Array:
        options, d = self.options, self.gmm.dim
        if options.update_type == "none":
            return w
        if options.method != "ml":
            return regularised_means(seen, self._spread(bases), self._blocks, options)
        g = seen.matrices()
        if options.elementwise:
            free = free_entries(options.update_type, self._blocks, d)
            return refine_elements(w, seen.gradient(w), g, free, options.num_iters)
        blocks = self._blocks or [Block(slice(0, d), slice(d, d + 1))]  # offset: the bias alone
        return solve_rows(w, lambda at: seen.gradient(at, options.variance, h), g, blocks)

    def _variance_transform(self, seen: PooledStats, w: Array, h: Array) -> Array:
        options, kind = self.options, self.options.variance
        if kind == "none":
            return h
        form = "block" if options.update_type == "block" else "full"
        blocks = blocks_of(form, options.blocks, self.gmm.dim)
        scatter = residual_scatter(kind, seen, w)
        return estimate_variance(kind, scatter, seen.count, h, blocks, options.num_iters)

    def _objective(self, seen: PooledStats, w: Array, h: Array) -> float:
        kind = self.options.variance
        return objective(kind, residual_scatter(kind, seen, w), seen.count, h)

    def _spread(self, bases: list[int]) -> ModelSpread:
        key = tuple(bases)
        if key not in self._spreads:
            gaussians = np.flatnonzero(np.isin(self.tree.base_of, bases))
            self._spreads[key] = ModelSpread.of(self.gmm, gaussians)
        return self._spreads[key]

    def check_stats(self, stats: Any) -> None:
        gmm, variance = self.gmm, self.options.variance
        if not isinstance(stats, MllrStats):
            raise QfmllrError("these statistics are for another estimator, not for MLLR")
        if (stats.num_gaussians, stats.dim) != (gmm.num_gaussians, gmm.dim):
            raise QfmllrError(
                f"the statistics are {stats.describe()}, but the model has {gmm.num_gaussians} "
                f"of dimension {gmm.dim}"
            )
        if variance in FULL_VARIANCES and variance != stats.variance:
            raise QfmllrError(
                f"the statistics were not accumulated with {option_name('variance')}={variance}"
            )
        if stats.scatters is not None:
            self._check_num_bases(len(stats.scatters))

    def _assembled(self, updates: list[ClassUpdate], class_of: Array) -> ModelTransforms:
        matrices = np.array([update.matrix for update in updates])
        if self.options.variance == "none":
            return ModelTransforms(matrices, class_of)
        variance_matrices = np.array([update.variance_matrix for update in updates])
        return ModelTransforms(matrices, class_of, self.options.variance, variance_matrices)

    def _unchanged(self, current: ModelTransforms, base: int) -> ClassUpdate:
        return ClassUpdate(current.of_base(base), 0.0, (), current.variance_of_base(base))
