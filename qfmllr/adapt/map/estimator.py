"""The MAP update: each Gaussian's statistics, plus so many frames drawn from a prior model."""

import numpy as np

from qfmllr.adapt.clustering import build_tree
from qfmllr.adapt.map.options import ModelOptions
from qfmllr.adapt.map.tree_mllr import tree_mllr
from qfmllr.adapt.map.tuning import TUNING
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.model.gmm import Gmm
from qfmllr.model.regtree import RegressionTree
from qfmllr.model.stats.mllr import MllrStats

_LEAST_COUNT = 10.0  # of a Gaussian, with the prior's; gmm-est leaves one with no more alone


def map_update(prior: Gmm, sums: Array, options: ModelOptions) -> Gmm:
    """From (M, 1 + 2d) sums of gamma [1, x, x^2]. A Gaussian without frames stays the prior's."""
    counts, firsts, seconds = np.split(sums, [1, 1 + prior.dim], axis=1)
    weights, means, variances = prior.weights, prior.means, prior.variances
    if "m" in options.update_flags:
        totals = counts + options.tau
        moved = (firsts + options.tau * means) / np.maximum(totals, 1e-10)
        means = np.where(totals > _LEAST_COUNT, moved, means)
    if "v" in options.update_flags:
        squares = seconds - means * (2 * firsts - counts * means)
        prior_squares = options.variance_tau * (variances + (prior.means - means) ** 2)
        variances = (squares + prior_squares) / (counts + options.variance_tau)
    if "w" in options.update_flags:
        shares = counts[:, 0] + options.weight_tau * prior.sizes[prior.pdf_of] * weights
        weights = shares / np.add.reduceat(shares, prior.offsets[:-1])[prior.pdf_of]
    return Gmm.from_moments(weights, means, variances, prior.offsets)


class ModelAdapter:
    """Adapts a model, or any other whose Gaussians correspond to its own."""

    def __init__(self, gmm: Gmm, options: ModelOptions, tree: RegressionTree | None = None):
        """Without a `tree`, the options say whether to cluster the Gaussians into one."""
        self._options, self._tree = options, tree
        if tree is None and options.mllr_leaves and "m" in options.update_flags:
            self._tree = build_tree(gmm, options.mllr_leaves, np.ones(gmm.num_pdfs), np.zeros(0))

    def adapted(self, gmm: Gmm, sums: Array, rough: bool = False) -> Gmm:
        """From (M, 1 + 2d) sums of gamma [1, x, x^2]. A `rough` model is only for aligning."""
        options, prior = self._options, gmm
        if not np.isfinite(sums).all():
            raise QfmllrError("the statistics hold NaN or infinity")
        if self._tree:
            least = max(1.0, TUNING.rough_share * sums[:, 0].sum() if rough else 0.0)
            variances_too = "v" in options.update_flags
            prior = tree_mllr(gmm, sums, self._tree, options.mllr_tau, variances_too, least)
        new = map_update(prior, sums, options)
        if "v" not in options.update_flags:
            return new
        floor = TUNING.least_variance * gmm.variances
        return new.with_means(new.means, np.maximum(new.variances, floor))

    def from_stats(self, gmm: Gmm, stats: object) -> tuple[Gmm, float]:
        """The adapted model and the number of frames, from statistics that came from outside."""
        if not isinstance(stats, MllrStats):
            raise QfmllrError("these statistics are for another estimator, not for MAP")
        if (stats.num_gaussians, stats.dim) != (gmm.num_gaussians, gmm.dim):
            raise QfmllrError(
                f"the statistics are {stats.describe()}, but the model has {gmm.num_gaussians} "
                f"of dimension {gmm.dim}"
            )
        if stats.count <= 0:
            raise QfmllrError("no frame has any weight, so there is nothing to adapt to")
        sums = np.zeros((gmm.num_gaussians, 1 + 2 * gmm.dim))
        sums[stats.gaussians] = stats.sums
        return self.adapted(gmm, sums), stats.count
