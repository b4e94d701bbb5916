"""The Quick fMLLR estimator: the paper's algorithm, and our two ways to keep it from losing.

The approximate G_i can make a step overshoot. By default, refinement replaces the paper's update
with one that cannot. Without refinement, the likelihood is checked afterwards.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qfmllr.adapt.estimator import ClassUpdate, Estimate
from qfmllr.adapt.fmllr import Fmllr, FmllrOptions
from qfmllr.adapt.fmllr.accumulation import accumulate_by_class
from qfmllr.adapt.fmllr.update import Objective
from qfmllr.adapt.qfmllr.accumulation import QuickAccumulator
from qfmllr.adapt.qfmllr.options import QuickOptions
from qfmllr.adapt.qfmllr.refinement import refine
from qfmllr.adapt.qfmllr.subspace import precision_subspace
from qfmllr.adapt.qfmllr.update import learned_update, quick_update
from qfmllr.adapt.speech import Batch, NewStore, Store, log_likelihood, stored
from qfmllr.model.gmm import Gmm
from qfmllr.model.methods.fmllr_prior import FmllrPrior
from qfmllr.model.methods.results import FeatureTransforms
from qfmllr.model.regtree import RegressionTree
from qfmllr.model.stats.fmllr import ClassStats, QuickStats
from qfmllr.settings import option_name

# A step overshoots where the true G_i is over twice its approximation; this leaves a margin.
_RISKY_SHORTFALL = 1.5

FeatureEstimate = Estimate[FeatureTransforms]


class PaperResult(NamedTuple):
    estimate: FeatureEstimate
    unadapted: float  # the log-likelihood before the first round, or NaN if it was not computed
    stats: ClassStats  # of the last round


class Qfmllr(Fmllr):
    """Quick fMLLR, for one model."""

    def __init__(
        self,
        gmm: Gmm,
        options: FmllrOptions,
        quick: QuickOptions,
        tree: RegressionTree | None = None,
        prior: FmllrPrior | None = None,
        prior_max_count: float = np.inf,
    ):
        super().__init__(gmm, options, tree, prior, prior_max_count)
        self.quick = quick
        self.subspace = None  # for a diagonal A or an offset, exact statistics are cheaper still
        if options.by_rows:
            self.subspace = precision_subspace(gmm, min(quick.rank, gmm.dim), quick.safe)  # 3.1
        if quick.safe:
            self.large_batches = False

    def quick_fmllr(self, batches: Store[Batch]) -> PaperResult:
        """The paper's algorithm, sections 3.2 to 3.4."""
        result, factor, scores = Estimate(self.start()), 1.0, list[float]()
        for speech in self.rounds(batches):
            current = result.transforms
            stats, score = self._accumulate(speech, current)  # 3.2: (11) and (12)
            if np.isnan(score) and self.num_rounds > 1:  # Gaussian posteriors came ready-made
                score = log_likelihood(self.gmm, self.gmm, batches)
            if scores and score < scores[-1]:  # 3.4: the last step overshot
                factor *= 2
            scores.append(score)
            result = result.followed_by(self.update(stats, current, factor))  # 3.3: (13) to (15)
        return PaperResult(result, scores[0], stats)

    def estimate(self, batches: Iterable[Batch], new_store: NewStore = list) -> FeatureEstimate:
        approximate = self.subspace is not None and self.quick.rank < self.gmm.dim
        if approximate and self.quick.refine and not self.options.elementwise:
            return self._refined(batches, new_store)
        if not approximate or self.quick.safe:  # no update can lose, so this is plain EM
            return super().estimate(batches, new_store)
        speech = stored(batches, new_store)
        return self._likelihood_checked(self.quick_fmllr(speech), speech)

    def _refined(self, batches: Iterable[Batch], new_store: NewStore) -> FeatureEstimate:
        """EM in which each round keeps its frames, and refinement is the update."""
        maximiser = partial(refine, quick=self.quick, blocks=self.blocks)
        result = Estimate(self.start())
        for speech in self.rounds(batches, new_store):
            stats, _ = self._accumulate(speech, result.transforms, keep_frames_in=new_store)
            result = result.followed_by(self.update_by(maximiser, stats, result.transforms))
        return result

    def _likelihood_checked(self, paper: PaperResult, speech: Iterable[Batch]) -> FeatureEstimate:
        """The paper's estimate with its true gain; or the start, if the likelihood has fallen.

        The check costs a pass over the speech, so it is left out where no overshoot is likely.
        """
        estimate, before, stats = paper
        if self.num_rounds == self.quick.rank == 1 and not any(map(_may_overshoot, stats)):
            return estimate
        if np.isnan(before):
            before = log_likelihood(self.gmm, self.gmm, speech)
        adapted = estimate.transforms.scorer(self.gmm, self.tree)
        gain = log_likelihood(self.gmm, adapted, speech) - before
        if gain >= -1e-4 * (estimate.count + 1):
            return replace(estimate, gain=gain)
        remedy = f"{option_name('refine')} or {option_name('safe')} prevents that"
        return Estimate.kept(self.start(), estimate.count, f"the likelihood fell; {remedy}")

    def _accumulate(
        self,
        batches: Iterable[Batch],
        current: FeatureTransforms,
        keep_frames_in: NewStore | None = None,
    ) -> tuple[ClassStats, float]:
        """The statistics, and the log-likelihood under the current transforms (or NaN)."""
        assert self.subspace
        accumulators = []
        for base in range(self.tree.num_bases):
            store = keep_frames_in() if keep_frames_in else None
            point = current.of_base(base)
            accumulators.append(QuickAccumulator(self.gmm, point, self.subspace, store))
        return accumulate_by_class(self.gmm, self.tree, current, accumulators, batches)

    def accumulate(self, batches: Iterable[Batch], current: FeatureTransforms) -> ClassStats:
        if self.subspace is None:
            return super().accumulate(batches, current)
        return self._accumulate(batches, current)[0]

    def update(
        self, stats: ClassStats, current: FeatureTransforms, factor: float = 1.0
    ) -> FeatureEstimate:
        """The paper's update, with its factor f. Exact statistics get the exact update."""
        if not isinstance(stats[0], QuickStats):
            return super().update(stats, current)
        maximiser = partial(quick_update, factor=factor, options=self.options, blocks=self.blocks)
        return self.update_by(maximiser, stats, current)

    def maximise_posterior(self, objective: Objective) -> ClassUpdate:
        assert self.learned_prior
        if type(objective.data) is QuickStats:  # no frames were kept, so the G_i are approximate
            return learned_update(objective, self.learned_prior)
        return super().maximise_posterior(objective)

    def check_stats(self, stats: Any) -> None:
        self._check_sizes(stats)


def _may_overshoot(stats: Any) -> bool:
    """Whether, in some row, the QuickStats' approximation falls far short of the true G_i."""
    return bool(stats.count) and bool(np.any(np.abs(stats.shortfall()) > _RISKY_SHORTFALL))
