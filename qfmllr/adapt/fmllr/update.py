"""Maximising fMLLR's auxiliary function: Gales, section 2.2 and appendix B.

Each update starts from the transform w = [A b], (d, d + 1), at which the function's quadratic
part has the gradient d_i = k_i - G_i w_i. g is the (d, d + 1, d + 1) stack of G_i.
"""

from typing import NamedTuple

import numpy as np

from qfmllr import kernels
from qfmllr.adapt.estimator import ClassUpdate
from qfmllr.adapt.fmllr.options import FmllrOptions
from qfmllr.adapt.structure import Block, free_entries
from qfmllr.arrays import Array, stacked_matvec
from qfmllr.errors import NoUpdate
from qfmllr.model.stats.fmllr import FmllrStats
from qfmllr.settings import option_name

# A Cholesky pivot below this share of its diagonal entry is rounding noise of float32 products.
SINGULAR = 2e-6


class Objective(NamedTuple):
    """What one class's update maximises. Both parts are described from its current transform."""

    data: FmllrStats
    prior: FmllrStats | None

    def total(self, g: Array) -> FmllrStats:
        """The data's statistics, with these matrices as their G_i, plus the prior's."""
        stats = FmllrStats(self.data.count, self.data.point, self.data.gradient, g)
        return stats + self.prior if self.prior else stats


def singular() -> NoUpdate:
    return NoUpdate(
        "the statistics are singular (too few distinct frames, or a constant dimension); "
        f"{option_name('prior_count')} prevents that"
    )


def inverted(g: Array, mix: Array | None = None) -> Array:
    """The inverse of each g[i] or, with `mix`, of each mix[i] @ g. The rows are padded."""
    if (inverses := kernels.invert(g, SINGULAR, mix)) is None:
        raise singular()
    return inverses


def update_rows(
    w: Array, gradient: Array, g: Array, beta: float, blocks: list[Block], sweeps: int
) -> Array:
    """The direct method over rows, (27) and appendix B.1, within each block of A."""
    new = w.copy()
    for block in blocks:
        start, inverses = block.of_matrix(w), inverted(block.of_stack(g))
        targets = start + stacked_matvec(inverses, block.of_matrix(gradient))  # G_i^-1 k_i
        new[block.rows, block.columns] = kernels.sweep(start, inverses, targets, beta, sweeps)
    return new


def update_offset(w: Array, gradient: Array, g: Array) -> Array:
    """With A fixed the function is quadratic in b, so one Newton step reaches its maximum."""
    if not np.all(g[:, -1, -1] > 0):
        raise singular()
    return np.column_stack([w[:, :-1], w[:, -1] + gradient[:, -1] / g[:, -1, -1]])


def update_diagonal(w: Array, gradient: Array, g: Array, beta: float) -> Array:
    """With the bias at its optimum, each scale s solves spread s^2 - pull s - beta = 0."""
    i = np.arange(len(w))
    square, mixed, mass = g[i, i, i], g[i, i, -1], g[:, -1, -1]
    if not (np.all(mass > 0) and np.all(square * mass - mixed**2 > SINGULAR * square * mass)):
        raise singular()
    spread = square - mixed**2 / mass
    pull = gradient[i, i] - mixed * gradient[:, -1] / mass + spread * w[i, i]
    scale = (pull + np.sqrt(pull**2 + 4 * spread * beta)) / (2 * spread)
    bias = w[:, -1] + (gradient[:, -1] - mixed * (scale - w[i, i])) / mass
    return np.column_stack([np.diag(scale), bias])


def update_elements(
    w: Array, gradient: Array, g: Array, beta: float, free: Array, sweeps: int
) -> Array:
    """The indirect method, appendix B.2: one free entry at a time, and no G_i is inverted.

    Moving w_ij by t turns f = w_i . cofactors into f + p t, where p is that entry's cofactor, so
    the best t solves beta p / (f + p t) + d_ij - g_jj t = 0. Of its two roots we take the one
    that keeps the determinant's sign.
    """
    if not np.all(np.diagonal(g, axis1=1, axis2=2)[free] > 0):
        raise singular()
    w, gradient = w.copy(), gradient.copy()
    for _ in range(sweeps):
        for i in range(len(w)):
            cofactors, f = [*np.linalg.inv(w[:, :-1])[:, i].tolist(), 0.0], 1.0
            for j in np.flatnonzero(free[i]).tolist():
                p, slope, bend = cofactors[j], float(gradient[i, j]), float(g[i, j, j])
                middle = (f + p * slope / bend) / 2
                f = middle + (middle * middle + beta * p * p / bend) ** 0.5
                t = (slope + beta * p / f) / bend
                w[i, j] += t
                gradient[i] -= t * g[i, j]
    return w


def maximise(stats: FmllrStats, options: FmllrOptions, blocks: list[Block]) -> ClassUpdate:
    """The best transform of the form that the options ask for, from whole G_i."""
    w, gradient, g, beta = stats.point, stats.gradient, stats.scatters, stats.count
    if options.update_type == "offset":
        transform = update_offset(w, gradient, g)
    elif options.update_type == "diag":
        transform = update_diagonal(w, gradient, g, beta)
    elif options.elementwise:
        free = free_entries(options.update_type, blocks, stats.dim)
        transform = update_elements(w, gradient, g, beta, free, options.num_iters)
    else:
        transform = update_rows(w, gradient, g, beta, blocks, options.num_iters)
    return ClassUpdate(transform, stats.gain(transform))
