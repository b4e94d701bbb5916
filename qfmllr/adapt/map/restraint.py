"""Whether a model's change suits speech that it was not fitted to.

Part of a change suits the whole population, and part only the voices that were heard. If the new
speakers are like the old model's own, the second part is most of it.
"""

import numpy as np

from qfmllr.arrays import Array
from qfmllr.model.gmm import Gmm


def best_step(old: Gmm, new: Gmm, held_out: Array) -> float:
    """The a for which the means old + a (new - old) make the held-out speech most likely.

    `held_out` has its (M, 1 + 2d) sums of gamma [1, x, x^2]. At a best step of 0.5, the whole
    change is exactly as likely as none. Without such speech, the result is 0.
    """
    counts, firsts, _ = np.split(held_out, [1, 1 + old.dim], axis=1)
    change = new.means - old.means
    slope = np.sum((firsts - counts * old.means) * change / old.variances)
    curvature = np.sum(counts * change**2 / old.variances)
    return float(slope / curvature) if curvature > 0 else 0.0
