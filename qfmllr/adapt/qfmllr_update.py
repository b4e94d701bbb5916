"""What Q-fMLLR's update has beyond fMLLR's: a closed form at rank 1, and refinement."""

from collections.abc import Callable

import numpy as np

from qfmllr import kernels
from qfmllr.adapt.fmllr_update import SINGULAR, RowUpdate, singular
from qfmllr.arrays import Array
from qfmllr.model.transforms import log_det

REFINE_SWEEPS = 8  # for each step; more only chase the errors of the approximate G_i


def _svd(z: Array) -> tuple[Array, Array, Array]:
    """The SVD; from the eigenvectors of z' z, in half the time, where that is accurate."""
    squares, vectors = np.linalg.eigh(z.T @ z)
    if not squares[0] > 1e-8 * squares[-1]:
        return np.linalg.svd(z)
    s, right = np.sqrt(squares[::-1]), vectors[:, ::-1].T.copy()
    return z @ right.T / s, s, right


def closed_form(w: Array, gradient: Array, shared: Array, scales: Array, beta: float) -> Array:
    """The optimum with det A > 0 when G_i = scales[i] * shared, a (d + 1, d + 1) matrix.

    With the bias at its optimum, the frames' centred scatter L L' and B = sqrt(scales) A L, the
    function is beta log det B + <B, Z> - |B|^2 / 2. So B shares its singular vectors with Z, and
    each singular value s becomes (s + sqrt(s^2 + 4 beta)) / 2.
    """
    if not np.all(scales > 0) or kernels.invert(shared[None], SINGULAR) is None:
        raise singular()
    mean, roots = shared[-1, :-1] / shared[-1, -1], np.sqrt(scales)[:, None]
    k = gradient + scales[:, None] * (w @ shared)
    whiten = np.linalg.inv(np.linalg.cholesky(shared[:-1, :-1] - np.outer(mean, shared[-1, :-1])))
    z = (k[:, :-1] - np.outer(k[:, -1], mean)) @ whiten.T / roots
    left, s, right = _svd(z)
    if np.linalg.det(left @ right) < 0:  # mirror the direction in which it costs least
        left[:, -1] *= -1
        s[-1] *= -1
    a = left * ((s + np.sqrt(s * s + 4 * beta)) / 2) @ right @ whiten / roots
    return np.column_stack([a, k[:, -1] / (scales * shared[-1, -1]) - a @ mean])


def _line_search(
    w: Array, step: Array, slope: float, bend: float, beta: float
) -> tuple[float, float]:
    """A length for the step, and the true gain there: beta log det + slope t - bend t^2 / 2."""
    base = log_det(w)

    def gain(length: float) -> float:
        return beta * (log_det(w + length * step) - base) + length * (slope - bend * length / 2)

    best, reach = (0.0, 0.0), 1.0
    while best[0] <= 0 and reach > 1e-3:
        half, whole = gain(reach / 2), gain(reach)
        best = max(best, (half, reach / 2), (whole, reach))
        if 2 * half > whole > -np.inf:  # concave: try the top of the parabola through the three
            top = reach * min(2.0, (4 * half - whole) / (8 * half - 4 * whole))
            best = max(best, (gain(top), top)) if top > 0 else best
        reach /= 4
    return best[1], best[0]


def refine(
    w: Array,
    gradient: Array,
    beta: float,
    rows: RowUpdate,
    curvature: Callable[[Array], Array],
    steps: int,
    tolerance: float,
) -> tuple[Array, float]:
    """Climb the true auxiliary function with approximate G_i; the transform and its gain.

    The row update proposes a step. One pass over the frames (`curvature`) gives the true G_i times
    that step, and so a line search, the exact gradient at its end, and a correction of each G_i.
    Once a proposal promises less than `tolerance` of the gain so far, it is taken on trust.
    """
    total = 0.0
    for taken in range(steps + 1):
        step = rows.run(w, gradient, beta, REFINE_SWEEPS) - w
        slope = float(np.vdot(step, gradient))
        # A step to the top of a parabola gains half of what its initial slope would give.
        promise = (slope + beta * np.vdot(np.linalg.inv(w[:, :-1]).T, step[:, :-1])) / 2
        if abs(promise) <= tolerance * total:
            return w + step, total + promise
        if taken == steps:
            break
        change = curvature(step)
        length, gain = _line_search(w, step, slope, float(np.vdot(step, change)), beta)
        w, gradient, total = w + length * step, gradient - length * change, total + gain
        rows.learn(step, change)
    return w, total
