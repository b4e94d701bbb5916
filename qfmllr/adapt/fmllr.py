"""Exact fMLLR: the EM loop, regression classes, the prior, and the guards around an update."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from qfmllr.adapt.estimator import Estimate, iterate
from qfmllr.adapt.fmllr_stats import Accumulator, FmllrStats, Frames, expected_stats
from qfmllr.adapt.fmllr_update import update_diagonal, update_elements, update_offset, update_rows
from qfmllr.adapt.speech import Batch, NewStore
from qfmllr.adapt.structure import BLOCKS_HELP, UPDATE_TYPES, blocks_of, free_entries
from qfmllr.adapt.subspace import Subspace
from qfmllr.arrays import Array
from qfmllr.errors import NoUpdate, QfmllrError
from qfmllr.model.class_scorer import constrained
from qfmllr.model.gmm import Gmm
from qfmllr.model.regtree import ClassTransforms, RegressionClass, RegressionTree
from qfmllr.model.transforms import log_det
from qfmllr.settings import Settings, setting

KALDI_MIN_COUNT = 500.0
_NEGLIGIBLE = 1e-8  # a posterior below this would cost a class a whole frame's work for nothing


@dataclass(frozen=True)
class FmllrOptions(Settings):
    """The transform's form, and the limits of its update."""

    update_type: str = setting(
        "full", "The form of A.", choices=UPDATE_TYPES, flag="fmllr-update-type"
    )
    blocks: str = setting("3", BLOCKS_HELP, metavar="SIZES")
    min_count: float = setting(
        -1.0,
        "Frames needed for a transform. Negative means 500, except that with a prior the global "
        "transform needs none.",
        flag="fmllr-min-count",
    )
    num_iters: int = setting(
        40, "Sweeps over the rows in an update.", low=0, flag="fmllr-num-iters"
    )
    num_em_iters: int = setting(1, "Rounds of accumulation and update.", low=1)
    prior_count: float = setting(0.0, "A prior toward the start, worth this many frames.", low=0)
    elementwise: bool = setting(False, "Update an entry at a time, inverting no G (Gales B.2).")
    det_window: str = setting(
        "", "Reject |det A| outside this, such as 0.1:1000.", metavar="LOW:HIGH"
    )


class ClassStats(tuple[FmllrStats, ...]):
    """Statistics for each base class."""

    def __add__(self, other: "ClassStats") -> "ClassStats":  # type: ignore[override]
        if len(self) != len(other):
            raise QfmllrError(f"the statistics have {len(self)} and {len(other)} base classes")
        return ClassStats(map(add, self, other))


@dataclass
class Problem:
    """One class's update."""

    stats: FmllrStats
    prior: FmllrStats | None  # at the same point as the statistics
    frames: list[Frames] | None
    factor: float  # Q-fMLLR's f
    warnings: list[str]

    def with_prior(self, g: Array) -> FmllrStats:
        """The statistics with these G_i, plus the prior."""
        stats = FmllrStats(self.stats.count, self.stats.point, self.stats.gradient, g)
        return stats + self.prior if self.prior else stats


def _window(text: str) -> tuple[float, float]:
    try:
        low, high = map(float, (text or "0:inf").split(":"))
    except ValueError:
        low = high = np.nan
    if not 0 <= low < high:
        raise QfmllrError(f"--det-window is {text!r}; it must be like 0.1:1000")
    return low, high


class Fmllr:
    """The estimator, for one model. Q-fMLLR derives from it."""

    subspace: Subspace | None = None

    def __init__(self, gmm: Gmm, options: FmllrOptions, tree: RegressionTree | None = None):
        self.gmm, self.options = gmm, options
        self.tree = tree or RegressionTree.single(gmm)
        self._blocks = blocks_of(options.update_type, options.blocks, gmm.dim)
        self._by_rows = options.update_type in ("full", "block")
        self.large_batches = len(self._blocks) == self.tree.num_bases == 1 and self._by_rows
        self._unit = ClassTransforms.unit(gmm.dim, self.tree.num_bases)
        self._window = _window(options.det_window)
        self._priors: dict[tuple[int, ...], FmllrStats] = {}

    def start(self) -> ClassTransforms:
        return self._unit

    def _gather(
        self, batches: Iterable[Batch], current: ClassTransforms, keep: NewStore | None = None
    ) -> tuple[list[Accumulator], float]:
        """One pass: an accumulator for each base class, and the log-likelihood (or NaN)."""
        blocks = self._blocks if self._by_rows else []
        parts = [
            Accumulator(
                self.gmm, current.of_base(base), blocks, self.subspace, keep() if keep else None
            )
            for base in range(len(current.class_of))
        ]
        if len(parts) == 1:
            return parts, sum(map(parts[0].add, batches))
        scorer, total = constrained(self.gmm, self.tree, current), 0.0
        for batch in batches:
            shares, score = batch.shares(scorer)
            bases = np.where(
                np.abs(shares.weights) > _NEGLIGIBLE, self.tree.base_of[shares.ids], -1
            )
            total += score
            for base, part in enumerate(parts):
                frames, own = shares.only(bases == base)
                if len(frames):
                    part.add(Batch(batch.feats[frames], own, by_gaussian=True))
        return parts, total

    def accumulate(self, batches: Iterable[Batch], current: ClassTransforms) -> ClassStats:
        return ClassStats(part.stats for part in self._gather(batches, current)[0])

    def _prior(self, sources: list[int], point: Array) -> FmllrStats | None:
        if not self.options.prior_count:
            return None
        if (key := tuple(sources)) not in self._priors:
            gaussians = np.flatnonzero(np.isin(self.tree.base_of, sources))
            self._priors[key] = expected_stats(self.gmm, gaussians, self.options.prior_count)
        return self._priors[key].moved(point)

    def _maximise(self, stats: FmllrStats) -> Array:
        options, arguments = self.options, (stats.point, stats.gradient, stats.scatters)
        if options.update_type == "offset":
            return update_offset(*arguments)
        if options.update_type == "diag":
            return update_diagonal(*arguments, stats.count)
        if options.elementwise:
            free = free_entries(options.update_type, self._blocks, self.gmm.dim)
            return update_elements(*arguments, stats.count, free, options.num_iters)
        return update_rows(*arguments, stats.count, self._blocks, options.num_iters)

    def _solve(self, problem: Problem) -> tuple[Array, float]:
        """The new transform and its gain, the prior's share included."""
        stats = problem.with_prior(problem.stats.matrices(problem.factor))
        transform = self._maximise(stats)
        return transform, stats.gain(transform)

    def _guarded(self, problem: Problem, least: float) -> tuple[Array, float]:
        stats = problem.stats
        if not (np.isfinite(stats.gradient.sum() + stats.scatters.sum() + stats.count)):
            raise NoUpdate("the statistics hold NaN or infinity")
        if stats.count <= least:
            raise NoUpdate(
                f"the count of {stats.count:g} frames is not above the minimum of {least:g}"
            )
        try:
            transform, gain = self._solve(problem)
        except (np.linalg.LinAlgError, ZeroDivisionError) as error:
            raise NoUpdate(f"the update broke down ({error})") from None
        if not (np.abs(transform).max() < 1e30 and gain >= -1e-6 * (stats.count + 1)):
            raise NoUpdate("the update would lower the objective")
        if self.options.det_window:
            size = np.exp(log_det(transform))
            if not self._window[0] <= size <= self._window[1]:
                raise NoUpdate(f"|det A| is {size:g}, outside the window {self.options.det_window}")
        return transform, gain - (problem.prior.gain(transform) if problem.prior else 0)

    def _problem(
        self, chosen: RegressionClass, stats: ClassStats, point: Array, frames: list[Frames] | None
    ) -> Problem:
        total = reduce(add, (stats[base].moved(point) for base in chosen.sources))
        return Problem(total, self._prior(chosen.sources, point), None, 1.0, [])

    def update(
        self,
        stats: ClassStats,
        current: ClassTransforms,
        frames: list[Frames] | None = None,
        factor: float = 1.0,
    ) -> Estimate:
        options, counts = self.options, np.array([part.count for part in stats])
        if options.update_type == "none":
            return Estimate(current, 0.0, counts.sum())
        threshold = options.min_count if options.min_count >= 0 else KALDI_MIN_COUNT
        least = 0 if options.prior_count and options.min_count < 0 else threshold
        classes = self.tree.classes(counts, threshold)
        matrices, warnings, gain = [], [], 0.0
        for index, chosen in enumerate(classes):
            point = current.of_base(chosen.users[0])
            problem = self._problem(chosen, stats, point, frames)
            problem.factor = factor
            try:
                transform, own_gain = self._guarded(problem, least)
            except NoUpdate as cause:
                transform, own_gain = point, 0.0
                problem.warnings.append(f"keeping the starting transform: {cause}")
            if len(stats) > 1:  # count each frame once, under the transform that it will use
                own_gain = sum(stats[base].gain(transform) for base in chosen.users)
            matrices.append(transform)
            gain += own_gain
            warnings += [
                f"class {index}: " * (len(classes) > 1) + text for text in problem.warnings
            ]
        return Estimate(ClassTransforms.of(classes, matrices), gain, counts.sum(), tuple(warnings))

    def estimate(self, batches: Iterable[Batch], new_store: NewStore = list) -> Estimate:
        return iterate(self, batches, self.options.num_em_iters, new_store)
