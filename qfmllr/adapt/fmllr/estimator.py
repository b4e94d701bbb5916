"""The exact estimator: its statistics, its update, and the guards around any fMLLR update."""

from collections.abc import Callable, Iterable
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from qfmllr.adapt.estimator import ClassUpdate, Estimate, Estimator
from qfmllr.adapt.fmllr.accumulation import ExactAccumulator, accumulate_by_class
from qfmllr.adapt.fmllr.options import FmllrOptions
from qfmllr.adapt.fmllr.prior import CountPrior
from qfmllr.adapt.fmllr.update import Objective, maximise
from qfmllr.adapt.speech import Batch
from qfmllr.adapt.structure import blocks_of
from qfmllr.arrays import Array
from qfmllr.errors import NoUpdate, QfmllrError
from qfmllr.model.gmm import Gmm
from qfmllr.model.methods.fmllr_prior import FmllrPrior
from qfmllr.model.methods.results import FeatureTransforms
from qfmllr.model.methods.transforms import log_det
from qfmllr.model.regtree import RegressionClass, RegressionTree
from qfmllr.model.stats.fmllr import ClassStats, QuickStats
from qfmllr.settings import option_name

# Finds a class's new transform, and its gain with a count prior's share; or raises NoUpdate.
Maximiser = Callable[[Objective], ClassUpdate]


class Fmllr(Estimator[ClassStats, FeatureTransforms]):
    """Exact fMLLR, for one model. A `prior` must be that model's.

    The prior of `options.prior_count` fades, and is gone at `prior_max_count` frames.
    """

    def __init__(
        self,
        gmm: Gmm,
        options: FmllrOptions,
        tree: RegressionTree | None = None,
        prior: FmllrPrior | None = None,
        prior_max_count: float = np.inf,
    ):
        super().__init__(gmm, tree, options.num_em_iters)
        self.options = options
        self.blocks = blocks_of(options.update_type, options.blocks, gmm.dim)
        self.large_batches = options.by_rows and len(self.blocks) == self.tree.num_bases == 1
        self._identity = FeatureTransforms.identity(gmm.dim, self.tree.num_bases)
        self._det_limits = options.det_limits()
        self._least_count = options.least_count(has_prior=bool(prior or options.prior_count))
        self._count_prior = self.learned_prior = None
        if prior:
            from qfmllr.adapt.prior.update import LearnedPrior  # its kernels take time to load

            options.check_learned_prior_applies()
            self.learned_prior = LearnedPrior(prior)
        elif options.prior_count:
            self._count_prior = CountPrior(gmm, self.tree, options.prior_count, prior_max_count)

    def start(self) -> FeatureTransforms:
        return self._identity

    def accumulate(self, batches: Iterable[Batch], current: FeatureTransforms) -> ClassStats:
        blocks = self.blocks if self.options.by_rows else []
        accumulators = [
            ExactAccumulator(self.gmm, current.of_base(base), blocks)
            for base in range(self.tree.num_bases)
        ]
        return accumulate_by_class(self.gmm, self.tree, current, accumulators, batches)[0]

    def update(self, stats: ClassStats, current: FeatureTransforms) -> Estimate[FeatureTransforms]:
        return self.update_by(self.maximise, stats, current)

    def maximise(self, objective: Objective) -> ClassUpdate:
        return maximise(objective.total(objective.data.matrices()), self.options, self.blocks)

    def maximise_posterior(self, objective: Objective) -> ClassUpdate:
        """The update under the learned prior, which replaces any other while speech is scarce."""
        assert self.learned_prior
        return self.learned_prior.maximise(objective.data)

    def update_by(
        self, maximiser: Maximiser, stats: ClassStats, current: FeatureTransforms
    ) -> Estimate[FeatureTransforms]:
        """`update`, with each class's transform found by the given function, and then checked."""
        if self.options.update_type == "none":
            return Estimate(current, 0.0, stats.count)

        def update_class(chosen: RegressionClass) -> ClassUpdate:
            point = current.of_base(chosen.users[0])
            data = reduce(add, (stats[base].moved(point) for base in chosen.sources))
            prior = None
            if self._count_prior:
                prior = self._count_prior.stats(chosen.sources, point, data.count)
            update = self._guarded(maximiser, Objective(data, prior))
            if len(stats) > 1:  # count each frame once, under the transform that it will use
                gain = sum(stats[base].gain(update.matrix) for base in chosen.users)
            else:
                gain = update.gain - (prior.gain(update.matrix) if prior else 0)
            return update._replace(gain=gain)

        counts = np.array([part.count for part in stats])
        return self.update_classes(counts, self.options.class_threshold, current, update_class)

    def _guarded(self, maximiser: Maximiser, objective: Objective) -> ClassUpdate:
        """The maximiser's result; NoUpdate if the evidence is too weak or the result is unsound."""
        count, least = objective.data.count, self._least_count
        if not objective.data.is_finite():
            raise NoUpdate("the statistics hold NaN or infinity")
        if count <= least:
            raise NoUpdate(f"the count of {count:g} frames is not above the minimum of {least:g}")
        least_gain = -1e-6 * (count + 1)
        if self.learned_prior and count <= self.learned_prior.prior.max_count:
            # Its share is not in the gain, and may be worth a loss in likelihood.
            maximiser, least_gain = self.maximise_posterior, -np.inf
        update = maximiser(objective)
        if not (np.abs(update.matrix).max() < 1e30 and update.gain >= least_gain):
            raise NoUpdate("the update would lower the objective")
        if self.options.det_window:
            size, (low, high) = np.exp(log_det(update.matrix)), self._det_limits
            if not low <= size <= high:
                raise NoUpdate(f"|det A| is {size:g}, outside the window {self.options.det_window}")
        return update

    def check_stats(self, stats: Any) -> None:
        self._check_sizes(stats)
        if isinstance(stats[0], QuickStats):
            raise QfmllrError(
                "these are Q-fMLLR statistics, which est-qfmllr and estimate_qfmllr read"
            )

    def check_starting_transform(self) -> None:
        if self.learned_prior:
            raise QfmllrError(
                f"{option_name('prior')} is over whole transforms, so it cannot follow a starting "
                f"transform; leave out {option_name('init_transform')}"
            )

    def _check_sizes(self, stats: Any) -> None:
        if not isinstance(stats, ClassStats):
            raise QfmllrError("these statistics are for another estimator, not for fMLLR")
        if stats[0].dim != self.gmm.dim:
            raise QfmllrError(
                f"the statistics have dimension {stats[0].dim}, but the model {self.gmm.dim}"
            )
        self._check_num_bases(len(stats))
        if stats.start is not None:
            self.check_starting_transform()

    def _assembled(self, updates: list[ClassUpdate], class_of: Array) -> FeatureTransforms:
        return FeatureTransforms(np.array([update.matrix for update in updates]), class_of)

    def _unchanged(self, current: FeatureTransforms, base: int) -> ClassUpdate:
        return ClassUpdate(current.of_base(base), 0.0)
