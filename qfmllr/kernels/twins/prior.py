"""Maximising fMLLR's auxiliary function under a learned prior; adapt/prior/ has the setting.

The function is beta log det A, plus a quadratic part, less u' P u / 2, where u is the transform's
step from the prior's mean in white coordinates. There the curvature of beta frames is about beta I,
so (beta I + P)^-1 is close to the inverse Hessian for any amount of speech. With it as the
preconditioner, nonlinear conjugate gradients need only a few steps.
"""

from collections.abc import Callable

import numpy as np

from qfmllr.arrays import Array
from qfmllr.kernels.definitions import Colouring, Spectrum, mix_pairs

_MOST_HALVINGS = 20


def _preconditioned(precision: Spectrum, beta: float, ascent: Array) -> Array:
    """(beta I + P)^-1 ascent."""
    directions, values, rest = precision
    along = directions @ ascent.astype(np.float32).ravel()
    excess = (along * (1 / (beta + values) - 1 / (beta + rest))).astype(np.float32) @ directions
    steepest: Array = ascent / (beta + rest) + excess.reshape(ascent.shape)
    return steepest


def _line_search(
    w: Array, step: Array, beta: float, slope: float, bend: float
) -> tuple[float, float]:
    """A length t that raises beta log det A + slope t - bend t^2 / 2, and the gain; else zeros.

    It is Newton's, halved as need be. Along a rotation log det A curves upward, which may cancel
    the bend, so that is trusted only so far.
    """
    relative, volume = np.linalg.solve(w[:, :-1], step[:, :-1]), np.linalg.slogdet(w[:, :-1])[1]
    whole_slope = slope + beta * relative.trace()
    if not (bend > 0 and whole_slope > 0):
        return 0.0, 0.0
    length = whole_slope / max(bend + beta * np.vdot(relative, relative.T), bend / 20)
    for _ in range(_MOST_HALVINGS):
        sign, new_volume = np.linalg.slogdet((w + length * step)[:, :-1])
        gain = beta * (new_volume - volume) + length * (slope - bend * length / 2)
        if sign > 0 and gain > whole_slope * length / 4:
            return length, gain
        length /= 2
    return 0.0, 0.0


def most_probable(
    mean: Array,
    gradient: Array,
    beta: float,
    colouring: Colouring,
    precision: Spectrum,
    curvature: Callable[[Array], Array],
    limits: tuple[int, float],
) -> tuple[Array, Array]:
    """The best transform, and the quadratic part's gradient there.

    `gradient` is that at the prior's mean, and `curvature(step)` is how much a step lowers it. The
    limits are the most steps, and a tolerance: it stops when a step promises less than that share
    of the gain so far.
    """
    (left, right, own, other), (most_steps, tolerance) = colouring, limits
    w, total, last_slope = mean, 0.0, np.inf
    # The prior pulls back by P u. The tension is P times the direction of search.
    pull, direction, tension, last_ascent = np.zeros((4, *mean.shape))
    for _ in range(most_steps):
        whole = gradient.copy()
        whole[:, :-1] += beta * np.linalg.inv(w[:, :-1]).T
        ascent = mix_pairs(left.T @ whole @ right.T, own, other) - pull
        steepest = _preconditioned(precision, beta, ascent)
        slope = np.vdot(ascent, steepest)
        if not slope / 2 > tolerance * total:
            break
        momentum = max(0, (slope - np.vdot(last_ascent, steepest)) / last_slope)  # Polak-Ribiere
        if slope + momentum * np.vdot(ascent, direction) <= 0:
            momentum = 0
        direction = steepest + momentum * direction
        tension = ascent - beta * steepest + momentum * tension  # (beta I + P) steepest is ascent
        last_ascent, last_slope = ascent, slope

        step = left @ mix_pairs(direction, own, other) @ right
        change = curvature(step)
        rise = np.vdot(step, gradient) - np.vdot(direction, pull)
        bend = np.vdot(step, change) + np.vdot(direction, tension)
        length, gain = _line_search(w, step, beta, rise, bend)
        if not length:
            break
        w, total = w + length * step, total + gain
        gradient, pull = gradient - length * change, pull + length * tension
    return w, gradient
