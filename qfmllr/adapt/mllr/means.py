"""Mean transforms W = [A b]: the maximum-likelihood ones of Gales's section 2.1.1.

g is the (d, d + 1, d + 1) stack of G_i, and a gradient is k_i - G_i w_i at the given W.
"""

from collections.abc import Callable

import numpy as np

from qfmllr import kernels
from qfmllr.adapt.structure import Block
from qfmllr.arrays import Array, stacked_matvec

_MOST_STEPS = 30
_NOISE = 1e-6  # of float32 products, relative to a matrix with a unit diagonal


def pseudo_inverses(g: Array) -> Array:
    """Inverses of a stack of symmetric matrices; by SVD where one is rank-deficient (3.4)."""
    if (inverses := kernels.invert(g, 100 * _NOISE)) is not None:
        return inverses
    diagonals = np.diagonal(g, axis1=1, axis2=2)
    scale = np.where(diagonals > 0, diagonals, np.inf) ** -0.5
    scales = scale[:, :, None] * scale[:, None, :]
    values, vectors = np.linalg.eigh(g * scales)
    kept = np.where(values > _NOISE * values[:, -1:], values, np.inf)
    return (vectors / kept[:, None, :]) @ vectors.transpose(0, 2, 1) * scales


def solve_rows(
    w: Array, gradient_at: Callable[[Array], Array], g: Array, blocks: list[Block]
) -> Array:
    """Equation (10), as a step from w, so that directions without data stay as they are.

    That is the first step of conjugate gradients, preconditioned by the G_i. The next removes its
    rounding errors. More follow only where a full variance transform couples the rows, as in (6).
    """
    inverses = [pseudo_inverses(block.of_stack(g)) for block in blocks]
    gradient, direction = gradient_at(w), np.zeros(w.shape)
    first_size, previous_size = None, np.inf  # of the gradient, in the preconditioner's norm
    for _ in range(_MOST_STEPS):
        step = np.zeros(w.shape)
        for block, inverse in zip(blocks, inverses, strict=True):
            step[block.rows, block.columns] = stacked_matvec(inverse, block.of_matrix(gradient))
        size = float(np.vdot(step, gradient))
        if first_size is None:
            first_size = size
        if size <= 1e-14 * max(first_size, 1):
            break
        direction = step + size / previous_size * direction
        change = gradient - gradient_at(w + direction)
        curvature = np.vdot(direction, change)
        if curvature <= 0:
            break
        length, previous_size = size / curvature, size
        w, gradient = w + length * direction, gradient - length * change
    return w


def refine_elements(w: Array, gradient: Array, g: Array, free: Array, sweeps: int) -> Array:
    """Equation (14): each free entry in turn goes to its own optimum, and no G_i is inverted."""
    w, gradient = w.copy(), gradient.copy()
    bends = np.diagonal(g, axis1=1, axis2=2)
    bends = np.where(free & (bends > 0), bends, np.inf)
    for _ in range(sweeps):
        for j in range(w.shape[1]):
            step = gradient[:, j] / bends[:, j]
            w[:, j] += step
            gradient -= step[:, None] * g[:, j]
    return w


def full_covariance_mllr(counts: Array, firsts: Array, means: Array, precisions: Array) -> Array:
    """The (d, d + 1) mean transform for full-covariance Gaussians: Gales's (6) to (9).

    counts (M,) and firsts (M, d) are each Gaussian's sums of gamma and of gamma x; means are (M, d)
    and precisions (M, d, d). The system has d (d + 1) unknowns, so this takes O(d^6).
    """
    size, d = means.shape
    xi, start = np.column_stack([means, np.ones(size)]), np.eye(d, d + 1)
    outer = (xi[:, :, None] * xi[:, None, :]).reshape(size, -1)
    system = (counts[:, None] * precisions.reshape(size, -1)).T @ outer
    system = system.reshape(d, d, d + 1, d + 1).transpose(0, 2, 1, 3).reshape(start.size, -1)
    gradient = np.einsum("mij,mj->mi", precisions, firsts - counts[:, None] * means).T @ xi
    return start + np.linalg.lstsq(system, gradient.ravel(), rcond=None)[0].reshape(start.shape)
