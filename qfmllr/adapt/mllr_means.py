"""Mean transforms W = [A b]: Gales's section 2.1.1, and Doh and Stern's principal components.

g is the (d, d + 1, d + 1) stack of G_i, and a gradient is k_i - G_i w_i at the given W.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qfmllr import kernels
from qfmllr.adapt.mllr_stats import weighted_scatter
from qfmllr.adapt.structure import Block, times
from qfmllr.arrays import Array
from qfmllr.model.gmm import Gmm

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
    gradient, direction, sizes = gradient_at(w), np.zeros(w.shape), [np.inf]
    for _ in range(_MOST_STEPS):
        step = np.zeros(w.shape)
        for block, inverse in zip(blocks, inverses, strict=True):
            step[block.rows, block.columns] = times(inverse, block.of_matrix(gradient))
        sizes.append(float(np.vdot(step, gradient)))
        if sizes[-1] <= 1e-14 * max(sizes[1], 1):
            break
        direction = step + sizes[-1] / sizes[-2] * direction
        change = gradient - gradient_at(w + direction)
        if (bend := np.vdot(direction, change)) <= 0:
            break
        w, gradient = w + sizes[-1] / bend * direction, gradient - sizes[-1] / bend * change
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


def centred(g: Array) -> Array:
    """Each G_i with the bias eliminated: Doh and Stern's M' W M' of (9), one for each row."""
    return g[:, :-1, :-1] - g[:, :-1, -1:] * g[:, -1:, :-1] / g[:, -1:, -1:]


class Spread(NamedTuple):
    """What the principal components are taken from."""

    deviations: Array  # (d,) the model's average standard deviations: the units of each dimension
    scatters: Array  # (d, d, d): `centred` G_i of one frame drawn from the model

    @classmethod
    def of(cls, gmm: Gmm, gaussians: Array) -> "Spread":
        shares, precisions = gmm.weights[gaussians, None], gmm.precisions[gaussians]
        shares = shares / shares.sum()
        g = weighted_scatter(gmm.scaled_means[gaussians] / precisions, shares * precisions)
        return cls(np.sqrt((shares / precisions).sum(axis=0, dtype=np.float64)), centred(g))


def principal_components(scatters: Array, deviations: Array, shared: bool) -> tuple[Array, Array]:
    """Eigenvalues (rows, n), largest first, and directions (rows, n, n) in columns: (10).

    Each dimension is measured in its own deviation, so that no scaling of the features matters.
    With `shared`, the rows' scatters are averaged, and all get the same result.
    """
    scatters = scatters * (deviations[:, None, None] ** 2) / np.outer(deviations, deviations)
    values, vectors = np.linalg.eigh(scatters.mean(axis=0)[None] if shared else scatters)
    values, vectors = np.maximum(values[:, ::-1], 0), vectors[:, :, ::-1] / deviations[:, None]
    return np.broadcast_to(values, scatters.shape[:2]), np.broadcast_to(vectors, scatters.shape)


def _with_best_bias(origin: Array, change: Array, gradient: Array, g: Array) -> Array:
    """Equation (8), after A has moved by `change` from the origin."""
    bias = (gradient[:, -1] - np.einsum("ij,ij->i", g[:, -1, :-1], change)) / g[:, -1, -1]
    return origin + np.column_stack([change, bias])


def regress_on(origin: Array, gradient: Array, g: Array, directions: Array) -> Array:
    """PC-MLLR: the best W whose rows differ from the origin's along (rows, n, p) directions."""
    across = directions.transpose(0, 2, 1)
    pull = gradient[:, :-1] - gradient[:, -1:] * g[:, -1, :-1] / g[:, -1, -1:]
    coefficients = times(pseudo_inverses(across @ centred(g) @ directions), times(across, pull))
    return _with_best_bias(origin, times(directions, coefficients), gradient, g)


def shrink(
    best: Array, origin: Array, gradient: Array, g: Array, directions: Array, weights: Array
) -> Array:
    """WPC-MLLR, steps 3 to 5: scale each component of the ML solution, then refit the bias."""
    coefficients = np.linalg.solve(directions, (best - origin)[:, :-1, None])[:, :, 0]
    return _with_best_bias(origin, times(directions, weights * coefficients), gradient, g)
