"""Quick fMLLR (Varadarajan, Povey and Chu, 2008): fMLLR with statistics at O(d^2) a frame."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np

from qfmllr import kernels
from qfmllr.adapt.estimator import Estimate
from qfmllr.adapt.fmllr import ClassStats, Fmllr, FmllrOptions, Problem
from qfmllr.adapt.fmllr_stats import FmllrStats, Frames, add_curvature
from qfmllr.adapt.fmllr_update import SINGULAR, indefinite_rows, row_inverses, singular
from qfmllr.adapt.speech import Batch, NewStore, log_likelihood, stored
from qfmllr.adapt.subspace import precision_subspace
from qfmllr.arrays import Array
from qfmllr.errors import NoUpdate
from qfmllr.model.class_scorer import constrained
from qfmllr.model.gmm import Gmm
from qfmllr.model.regtree import RegressionClass, RegressionTree
from qfmllr.settings import Settings, setting

# A step overshoots where the true G_i is over twice its approximation; this leaves a margin.
_DOUBTFUL_SHORTFALL = 1.5
# Where later directions cancel all but this share of the first, the step would be far too long.
_LEAST_SHARE = 0.1
_HELD_BATCHES = 4  # the kernel passes over these itself, and so needs no GIL for most speakers
_REFINE_SWEEPS = 8  # for each step; more only chase the errors of the approximate G_i


@dataclass(frozen=True)
class SubspaceOptions(Settings):
    """What Q-fMLLR's statistics depend on."""

    rank: int = setting(2, "Dimension of the subspace of precisions.", low=1)
    safe: bool = setting(False, "Overstate the precisions, so that no update can lose.")


@dataclass(frozen=True)
class QuickOptions(SubspaceOptions):
    """Those, and refinement."""

    refine: int = setting(8, "At most this many gradient steps; 0 is the paper's method.", low=0)
    refine_tolerance: float = setting(
        0.015, "Stop refining when a step promises less than this share of the gain.", low=0
    )


class Qfmllr(Fmllr):
    def __init__(
        self,
        gmm: Gmm,
        options: FmllrOptions,
        quick: QuickOptions,
        tree: RegressionTree | None = None,
    ):
        super().__init__(gmm, options, tree)
        self.quick = quick
        if self._by_rows:  # the exact statistics of the other forms are cheaper still
            self.subspace = precision_subspace(gmm, min(quick.rank, gmm.dim), quick.safe)
        self.large_batches &= not quick.safe
        self._approximate = self._by_rows and quick.rank < gmm.dim
        self._refines = self._approximate and quick.refine > 0 and not options.elementwise

    def _problem(
        self, chosen: RegressionClass, stats: ClassStats, point: Array, frames: list[Frames] | None
    ) -> Problem:
        if frames is None:
            return super()._problem(chosen, stats, point, None)
        parts = list(stats)
        for base in chosen.sources:  # the frames move a gradient exactly
            if not np.array_equal(point, parts[base].point):
                gradient = parts[base].gradient.copy()
                add_curvature(frames[base], parts[base].point - point, gradient)
                parts[base] = replace(parts[base], point=point, gradient=gradient)
        problem = super()._problem(chosen, ClassStats(parts), point, None)
        return replace(problem, frames=[frames[base] for base in chosen.sources])

    def _guides(self, problem: Problem) -> Array:
        """Inverse G_i for refinement, scaled so that each G_i has the true one's last entry.

        They only guide the steps, so any that are positive definite will do: the later directions
        are damped until they are. The first alone weighs every frame positively.
        """
        stats, prior = problem.stats, problem.prior
        assert stats.basis is not None and stats.precisions is not None
        for damping in (1.0, 0.6, 0.0):
            mix = damping * stats.basis
            mix[:, 0] = stats.basis[:, 0]
            if not self.quick.safe:
                mix *= (stats.precisions / (mix @ stats.scatters[:, -1, -1]))[:, None]
            try:
                if prior:
                    g = np.tensordot(mix, stats.scatters, 1) + prior.scatters
                    return row_inverses(g, self._blocks)
                return row_inverses(stats.scatters, self._blocks, np.ascontiguousarray(mix))
            except NoUpdate:
                continue
        raise singular()

    def _refined(self, problem: Problem, frames: list[Frames]) -> tuple[Array, float]:
        stats, prior = problem.stats, problem.prior
        gradient, count = stats.gradient, stats.count
        if prior:
            gradient, count = gradient + prior.gradient, count + prior.count

        def rest(step: Array, out: Array) -> None:
            add_curvature(islice(chain(*frames), _HELD_BATCHES, None), step, out)
            if prior:
                out += prior.curvature(step)

        held = list(islice(chain(*frames), _HELD_BATCHES + 1))
        more = rest if prior or len(held) > _HELD_BATCHES else None
        limits = _REFINE_SWEEPS, self.quick.refine, self.quick.refine_tolerance
        guides = self._guides(problem)
        return kernels.refine(
            stats.point, gradient, count, guides, held[:_HELD_BATCHES], more, limits
        )

    def _with_fallback(self, problem: Problem, first: FmllrStats) -> tuple[Array, float]:
        """Rows whose G_i is not positive definite, or nearly not, take that of rank 1.

        Only the first direction is sure to weigh every frame positively (section 3.3).
        """
        g, sure = problem.stats.matrices(problem.factor), first.matrices(problem.factor)
        weak = indefinite_rows(problem.with_prior(g - _LEAST_SHARE * sure).scatters, self._blocks)
        g[weak] = sure[weak]
        stats = problem.with_prior(g)
        transform = self._maximise(stats)
        if weak:
            problem.warnings.append(
                f"G is not positive definite, or barely, in {len(weak)} of {len(g)} rows at rank "
                f"{len(problem.stats.scatters)}; those fall back to rank 1"
            )
        return transform, stats.gain(transform)

    def _solve(self, problem: Problem) -> tuple[Array, float]:
        stats, options = problem.stats, self.options
        if problem.frames is not None:
            return self._refined(problem, problem.frames)
        if stats.basis is None or len(stats.scatters) == self.gmm.dim:
            return super()._solve(problem)
        if len(stats.scatters) > 1:
            first = replace(stats, scatters=stats.scatters[:1], basis=stats.basis[:, :1])
            return self._with_fallback(problem, first)
        if options.update_type != "full" or problem.prior or options.elementwise:
            return super()._solve(problem)
        scales = problem.factor * stats.basis[:, 0]
        arguments = stats.point, stats.gradient, stats.scatters[0], scales, stats.count
        if (solution := kernels.closed_form(*arguments, SINGULAR)) is None:
            raise singular()
        return solution

    def estimate(self, batches: Iterable[Batch], new_store: NewStore = list) -> Estimate:
        if not self._approximate:
            return super().estimate(batches, new_store)
        gmm, rounds = self.gmm, self.options.num_em_iters
        may_lose = not (self._refines or self.quick.safe)
        if rounds > 1 or may_lose:
            batches = stored(batches, new_store)
        result, factor, scores = Estimate(self.start(), 0.0, 0.0), 1.0, list[float]()
        doubtful = rounds > 1 or self.quick.rank > 1
        for iteration in range(rounds):
            speech = (batch.by_pdf(gmm) for batch in batches) if iteration else batches
            current = result.transforms
            parts, score = self._gather(speech, current, new_store if self._refines else None)
            stats = ClassStats(part.stats for part in parts)
            if may_lose:
                doubtful |= any(
                    np.any(np.abs(s.shortfall()) > _DOUBTFUL_SHORTFALL) for s in stats if s.count
                )
                if doubtful and np.isnan(score):
                    score = log_likelihood(gmm, gmm, batches)
                if scores and score < scores[-1]:
                    factor *= 2  # section 3.4
                scores.append(score)
            frames = [part.frames for part in parts if part.frames is not None] or None
            result = result.followed_by(self.update(stats, current, frames, factor))
        if may_lose and doubtful:
            gain = (
                log_likelihood(gmm, constrained(gmm, self.tree, result.transforms), batches)
                - scores[0]
            )
            if not gain >= -1e-4 * (result.count + 1):
                cause = "the likelihood fell; --refine or --safe prevents that"
                return Estimate.kept(self.start(), result.count, cause)
            return replace(result, gain=gain)
        return result
