"""MLLR, the unconstrained transforms of a model: its options, classes, EM loop and guards."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from qfmllr.adapt import mllr_means, mllr_stats
from qfmllr.adapt.estimator import Estimate, iterate
from qfmllr.adapt.mllr_means import Spread
from qfmllr.adapt.mllr_stats import MllrStats, Observed
from qfmllr.adapt.speech import Batch, NewStore
from qfmllr.adapt.structure import BLOCKS_HELP, UPDATE_TYPES, Block, blocks_of, free_entries
from qfmllr.adapt.variance import estimate_variance, objective, residual_scatter
from qfmllr.arrays import Array
from qfmllr.errors import NoUpdate, QfmllrError
from qfmllr.model.gmm import Gmm
from qfmllr.model.mllr_scorer import unconstrained
from qfmllr.model.regtree import VARIANCE_TYPES, ClassTransforms, RegressionTree
from qfmllr.model.transforms import identity
from qfmllr.settings import Settings, setting

KALDI_MIN_COUNT = 1000.0


@dataclass(frozen=True)
class VarianceOptions(Settings):
    variance: str = setting("none", "The variance transform.", choices=("none", *VARIANCE_TYPES))


@dataclass(frozen=True)
class MllrOptions(VarianceOptions):
    method: str = setting(
        "ml", "Plain, principal component, or weighted.", choices=("ml", "pc", "wpc")
    )
    update_type: str = setting(
        "full",
        "The form of A; block also makes a full variance transform block-diagonal.",
        choices=UPDATE_TYPES,
        flag="update-type mllr-update-type",
    )
    blocks: str = setting("3", BLOCKS_HELP, metavar="SIZES")
    min_count: float = setting(
        -1.0,
        "Frames needed for a transform. Negative means 1000, except that the global transform "
        "needs only its components' share of that with pc, and none with wpc.",
        flag="min-count mllr-min-count",
    )
    num_em_iters: int = setting(1, "Rounds of accumulation and update.", low=1)
    num_iters: int = setting(40, "Sweeps of --elementwise and of efficient-full.", low=0)
    elementwise: bool = setting(False, "Update an entry at a time, inverting no G (Gales 14).")
    num_components: int = setting(15, "For pc: how many components to keep.", low=1)
    wpc_k: float = setting(1000.0, "For wpc: k in the weights lambda / (lambda + k).", low=0)
    eigenvectors: str = setting(
        "speaker",
        "For pc and wpc: whose components; the paper has model.",
        choices=("speaker", "model"),
    )
    shrink_toward: str = setting(
        "identity",
        "For pc and wpc: where A goes without evidence; the paper has zero.",
        choices=("identity", "zero"),
    )


class Mllr:
    """The estimator, for one model."""

    large_batches = False

    def __init__(self, gmm: Gmm, options: MllrOptions, tree: RegressionTree | None = None):
        self.gmm, self.options = gmm, options
        self.tree = tree or RegressionTree.single(gmm)
        if options.method != "ml" and (
            options.elementwise or options.update_type not in ("full", "block")
        ):
            raise QfmllrError(
                f"--method={options.method} needs a full or block A, and no --elementwise"
            )
        self._blocks = blocks_of(options.update_type, options.blocks, gmm.dim)
        self._spreads: dict[tuple[int, ...], Spread] = {}

    def start(self) -> ClassTransforms:
        unit = ClassTransforms.unit(self.gmm.dim, self.tree.num_bases)
        return self._with_variances(unit, [np.eye(self.gmm.dim)])

    def _with_variances(self, means: ClassTransforms, matrices: list[Array]) -> ClassTransforms:
        if self.options.variance == "none":
            return means
        return means._replace(variance=self.options.variance, variance_matrices=np.array(matrices))

    def accumulate(self, batches: Iterable[Batch], current: ClassTransforms) -> MllrStats:
        scorer = unconstrained(self.gmm, self.tree, current)
        return mllr_stats.accumulate(self.gmm, scorer, batches, self.tree, self.options.variance)

    def _spread(self, bases: list[int]) -> Spread:
        if (key := tuple(bases)) not in self._spreads:
            self._spreads[key] = Spread.of(
                self.gmm, np.flatnonzero(np.isin(self.tree.base_of, bases))
            )
        return self._spreads[key]

    def _regularised(self, seen: Observed, g: Array, spread: Spread) -> Array:
        """PC-MLLR or WPC-MLLR, block by block."""
        options, unit = self.options, identity(self.gmm.dim)
        origin = unit * (options.shrink_toward == "identity")
        w, gradient = origin.copy(), seen.gradient(origin)
        best = (
            mllr_means.solve_rows(unit, seen.gradient, g, self._blocks)
            if options.method == "wpc"
            else w
        )
        for block in self._blocks:
            rows, shared = block.rows, options.eigenvectors == "model"
            problem = block.of_matrix(origin), block.of_matrix(gradient), block.of_stack(g)
            scatters = (
                seen.count * spread.scatters[rows, rows, rows]
                if shared
                else mllr_means.centred(problem[2])
            )
            values, directions = mllr_means.principal_components(
                scatters, spread.deviations[rows], shared
            )
            if options.method == "pc":
                part = mllr_means.regress_on(*problem, directions[:, :, : options.num_components])
            else:
                weights = (
                    values / (values + options.wpc_k) if options.wpc_k else np.ones(values.shape)
                )
                part = mllr_means.shrink(block.of_matrix(best), *problem, directions, weights)
            w[rows, block.columns] = part
        return w

    def _means(self, seen: Observed, w: Array, h: Array, bases: list[int]) -> Array:
        options, d = self.options, self.gmm.dim
        if options.update_type == "none":
            return w
        g = seen.matrices()
        if options.method != "ml":
            return self._regularised(seen, g, self._spread(bases))
        if options.elementwise:
            free = free_entries(options.update_type, self._blocks, d)
            return mllr_means.refine_elements(w, seen.gradient(w), g, free, options.num_iters)
        blocks = self._blocks or [Block(slice(0, d), slice(d, d + 1))]  # offset: the bias alone
        return mllr_means.solve_rows(
            w, lambda at: seen.gradient(at, options.variance, h), g, blocks
        )

    def _objective(self, seen: Observed, w: Array, h: Array) -> float:
        kind = self.options.variance
        return objective(kind, residual_scatter(kind, seen, w), seen.count, h)

    def _least(self, threshold: float) -> float:
        options = self.options
        if options.min_count >= 0 or options.variance != "none":
            return threshold
        if options.method == "pc":
            return threshold * min(1, options.num_components / self.gmm.dim)
        return 0 if options.method == "wpc" and options.wpc_k else threshold

    def _improve(
        self, seen: Observed, w: Array, h: Array, bases: list[int], warnings: list[str]
    ) -> tuple[Array, Array]:
        """The mean transform and then the variance transform; together they may not lose: (15)."""
        options, kind, d = self.options, self.options.variance, self.gmm.dim
        if not np.isfinite(seen.firsts.sum() + seen.seconds.sum() + seen.count):
            raise NoUpdate("the statistics hold NaN or infinity")
        new_w, new_h = self._means(seen, w, h, bases), h
        if kind != "none":
            blocks = self._blocks if options.update_type == "block" else blocks_of("full", "", d)
            try:
                scatter = residual_scatter(kind, seen, new_w)
                new_h = estimate_variance(kind, scatter, seen.count, h, blocks, options.num_iters)
            except NoUpdate as cause:
                warnings.append(f"keeping the variances: {cause}")
        gain = self._objective(seen, new_w, new_h) - self._objective(seen, w, h)
        if not (np.abs(new_w).max() < 1e30 and gain >= -1e-5 * (seen.count + 1)):
            raise NoUpdate("the update would lower the objective")
        return new_w, new_h

    def update(self, stats: MllrStats, current: ClassTransforms) -> Estimate:
        gmm, tree = self.gmm, self.tree
        counts = np.bincount(tree.base_of[stats.gaussians], stats.sums[:, 0], tree.num_bases)
        threshold = self.options.min_count if self.options.min_count >= 0 else KALDI_MIN_COUNT
        classes, least = tree.classes(counts, threshold), self._least(threshold)
        ws, hs, warnings, gain = [], [], [], 0.0
        for index, (sources, users) in enumerate(classes):
            seen, notes = Observed.of(gmm, stats, tree, sources), list[str]()
            new = old = current.of_base(users[0]), current.variance_of_base(users[0])
            try:
                if seen.count < least or seen.count <= 0:
                    raise NoUpdate(
                        f"the count of {seen.count:g} frames is too low; the minimum is {least:g}"
                    )
                new = self._improve(seen, *old, sources, notes)
                own = seen if users == sources else Observed.of(gmm, stats, tree, users)
                gain += self._objective(own, *new) - self._objective(own, *old)
            except (NoUpdate, np.linalg.LinAlgError) as cause:
                notes.append(f"keeping the starting transform: {cause}")
            ws.append(new[0])
            hs.append(new[1])
            warnings += [f"class {index}: " * (len(classes) > 1) + note for note in notes]
        transforms = self._with_variances(ClassTransforms.of(classes, ws), hs)
        return Estimate(transforms, gain, float(counts.sum()), tuple(warnings))

    def estimate(self, batches: Iterable[Batch], new_store: NewStore = list) -> Estimate:
        return iterate(self, batches, self.options.num_em_iters, new_store)
