"""How much of a model's change to keep, judged by speech that it was not fitted to.

Part of a change suits the whole population, and part only the voices that were heard. If the new
speakers are like the old model's own, the second part is most of it, and it harms everyone else.
"""

import numpy as np

from qfmllr.arrays import Array
from qfmllr.model.gmm import Gmm

# Best steps at which none and all of the change are kept. At a best step of 0.5, the whole change
# is exactly as likely as none. The limits were chosen on the development speakers of egs/adapt.
_KEEP_NONE, _KEEP_ALL = 0.25, 0.6


def share_to_keep(old: Gmm, new: Gmm, held_out: Array) -> float:
    """From 0 to 1, given the (M, 1 + 2d) sums of gamma [1, x, x^2] of the held-out speech.

    The best step is the a for which the means old + a (new - old) make that speech most likely.
    """
    counts, firsts, _ = np.split(held_out, [1, 1 + old.dim], axis=1)
    change = new.means - old.means
    slope = np.sum((firsts - counts * old.means) * change / old.variances)
    curvature = np.sum(counts * change**2 / old.variances)
    if curvature <= 0:  # nothing was held out, or nothing changed
        return 1.0
    return float(np.interp(slope / curvature, [_KEEP_NONE, _KEEP_ALL], [0, 1]))


def partly_changed(old: Gmm, new: Gmm, share: float) -> Gmm:
    """The model whose weights, means and variances lie this share of the way from old to new."""
    if share == 1:
        return new
    return Gmm.from_moments(
        old.weights + share * (new.weights - old.weights),
        old.means + share * (new.means - old.means),
        old.variances + share * (new.variances - old.variances),
        old.offsets,
    )
