"""Variance transforms H, given the mean transform: Gales, section 2.1.2 and appendix A.

diag and normalized-full:  covariance = L H L', where L is the root of the old, diagonal one;
efficient-full:            covariance = H (old covariance) H'.
"""

import numpy as np

from qfmllr import kernels
from qfmllr.adapt.fmllr.update import SINGULAR
from qfmllr.adapt.mllr.accumulation import PooledStats, weighted_scatter
from qfmllr.adapt.structure import Block
from qfmllr.arrays import Array
from qfmllr.errors import NoUpdate

# A variance below this share of the model's comes from no speaker, but from frames on the means.
_COLLAPSED = 1e-4


def residual_scatter(kind: str, seen: PooledStats, w: Array) -> Array:
    """Second moments of x about the transformed means.

    For efficient-full, the (d, d, d) G_i of (21). Otherwise the (d, d) numerator of (17), in
    which x is divided by L; only its diagonal unless the kind is normalized-full.
    """
    means, counts = seen.moved_means(w), seen.counts[:, None]
    if kind == "normalized-full":
        roots = np.sqrt(seen.precisions)
        shift, z = roots * (means - seen.means), roots * (seen.firsts - counts * seen.means)
        return seen.scatter - z.T @ shift - shift.T @ z + (counts * shift).T @ shift
    if kind == "efficient-full":  # about each Gaussian's own average, plus that about its mean
        averages, weights = seen.firsts / counts, counts * seen.precisions
        change = weighted_scatter(averages - means, weights) - weighted_scatter(averages, weights)
        return seen.scatter + change[:, :-1, :-1]
    squares = seen.seconds - means * (2 * seen.firsts - counts * means)
    return np.diag(np.einsum("mi,mi->i", seen.precisions, squares))


def objective(kind: str, scatter: Array, count: float, h: Array) -> float:
    """The auxiliary function (1), less the terms that no transform changes."""
    inverse, log_det = np.linalg.inv(h), np.linalg.slogdet(h)[1]
    if kind == "efficient-full":
        return float(-count * log_det - 0.5 * np.einsum("ij,ijk,ik->", inverse, scatter, inverse))
    return float(-0.5 * (count * log_det + np.vdot(inverse, scatter)))


def _checked_inverses(stack: Array, count: float) -> Array:
    """The inverses of some scatters; NoUpdate if the frames hardly vary in some direction."""
    inverses = kernels.invert(stack, 10 * SINGULAR)
    squares = np.einsum("iii->i", stack[:, :-1, :-1]) if len(stack) > 1 else np.diag(stack[0])
    if inverses is None or squares.min() < _COLLAPSED * count:
        raise NoUpdate("the variance statistics are singular (too few distinct frames)")
    return inverses


def estimate_variance(
    kind: str, scatter: Array, count: float, h: Array, blocks: list[Block], sweeps: int
) -> Array:
    """The best H with the given blocks; efficient-full iterates (20) from the H given."""
    new = np.zeros_like(h)
    for rows, _ in blocks:
        if kind != "efficient-full":
            _checked_inverses(scatter[None, rows, rows], count)
            new[rows, rows] = scatter[rows, rows] / count
            continue
        # fMLLR's row update with no linear term, and so a bias that stays at zero.
        size = rows.stop - rows.start
        g = np.zeros((size, size + 1, size + 1))
        g[:, :size, :size], g[:, size, size] = scatter[rows, rows, rows], count
        start = np.column_stack([np.linalg.inv(h[rows, rows]), np.zeros(size)])
        inverse = kernels.sweep(
            start, _checked_inverses(g, count), np.zeros_like(start), count, sweeps
        )
        new[rows, rows] = np.linalg.inv(inverse[:, :size])
    return new
