"""The statistics that re-estimate a model."""

import numpy as np

from qfmllr.arrays import Array, Triple, offsets_of, runs
from qfmllr.kernels.twins.frames import posteriors, sum_by_id


def add_statistics(model: Triple, x: Array, y: Array, post: Triple, sums: Array) -> float:
    """Add gamma [1, y, y^2] to each Gaussian's row of `sums`; return the log-likelihood of x.

    Gamma is the weight of the Gaussian's pdf in `post`, times its posterior in that pdf given x.
    x is (T, d), y is (T, e), and `sums` is (M, 1 + 2e) float64.
    """
    bounds, (offsets, pdfs, _) = model[2], post
    gammas, log_likelihood = posteriors(model, x, post)
    sizes = np.diff(bounds)[pdfs]
    sum_by_id(y, (offsets_of(sizes)[offsets], runs(bounds[pdfs], sizes), gammas), sums)
    return log_likelihood
