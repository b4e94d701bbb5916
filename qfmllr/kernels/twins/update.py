"""Updates of a transform w = [A b], (d, d + 1), for fMLLR's auxiliary function.

`gradient` has the rows k_i - G_i w_i, and beta is the count of frames.
"""

from collections.abc import Callable, Sequence

import numpy as np

from qfmllr.arrays import Array, round_up
from qfmllr.kernels.twins.frames import curvature

_CONVERGED = 1e-9  # a row's change in one sweep, relative to its length


def log_det(a: Array) -> float:
    """log |det a| of a square float64 matrix."""
    return float(np.linalg.slogdet(a)[1])


def invert(g: Array, tolerance: float, mix: Array | None = None) -> Array | None:
    """Inverses of symmetric (n, s, s) matrices, with rows padded to a multiple of 8.

    None if a Cholesky pivot is not above `tolerance` times its diagonal entry. With `mix`, matrix i
    is the sum over k of mix[i, k] g[k].
    """
    g = g if mix is None else np.tensordot(mix, g, 1)
    try:
        pivots = np.diagonal(np.linalg.cholesky(g), axis1=1, axis2=2) ** 2
    except np.linalg.LinAlgError:
        return None
    if not np.all(pivots > tolerance * np.diagonal(g, axis1=1, axis2=2)):
        return None
    size = g.shape[1]
    out = np.zeros((len(g), size, round_up(size, 8)))
    out[:, :, :size] = np.linalg.inv(g)
    return out


def sweep(w: Array, inverses: Array, targets: Array, beta: float, sweeps: int) -> Array:
    """Gales's row update of w = [A b], from `invert`'s G_i^-1 and targets[i] = G_i^-1 k_i.

    It stops early once a sweep has changed nothing that float32 could show.
    """
    w, d = w.copy(), len(w)
    for _ in range(sweeps):
        before, a_inverse = w.copy(), np.linalg.inv(w[:, :d])
        for i in range(d):
            cofactors = a_inverse[:, i].copy()
            direction = cofactors @ inverses[i, :d, : d + 1]
            e1, e2 = cofactors @ direction[:d], cofactors @ targets[i, :d]
            f = (e2 + np.sqrt(e2 * e2 + 4 * e1 * beta) * (1 if e2 >= 0 else -1)) / 2
            row = beta / f * direction + targets[i]
            a_inverse -= np.outer(cofactors, (row - w[i])[:d] @ a_inverse / f)
            w[i] = row
        if np.all(np.linalg.norm(w - before, axis=1) <= _CONVERGED * np.linalg.norm(w, axis=1)):
            break
    return w


def closed_form(
    w: Array, gradient: Array, shared: Array, scales: Array, beta: float, tolerance: float
) -> tuple[Array, float] | None:
    """The optimum with det A > 0, and its gain, when G_i = scales[i] * shared; None if singular.

    With the bias at its optimum, the frames' centred scatter L L' and B = sqrt(scales) A L, the
    function is beta log det B + <B, Z> - |B|^2 / 2. So B shares its singular vectors with Z, and
    each singular value s becomes (s + sqrt(s^2 + 4 beta)) / 2.
    """
    if not np.all(scales > 0) or invert(shared[None], tolerance) is None:
        return None
    mean, roots = shared[-1, :-1] / shared[-1, -1], np.sqrt(scales)[:, None]
    k = gradient + scales[:, None] * (w @ shared)
    whiten = np.linalg.inv(np.linalg.cholesky(shared[:-1, :-1] - np.outer(mean, shared[-1, :-1])))
    z = (k[:, :-1] - np.outer(k[:, -1], mean)) @ whiten.T / roots
    left, s, right = np.linalg.svd(z)
    if np.linalg.det(left @ right) < 0:  # mirror the direction in which it costs least
        left[:, -1] *= -1
        s[-1] *= -1
    a = left * ((s + np.sqrt(s * s + 4 * beta)) / 2) @ right @ whiten / roots
    new = np.column_stack([a, k[:, -1] / (scales * shared[-1, -1]) - a @ mean])
    quadratic = np.vdot(new - w, gradient - 0.5 * scales[:, None] * ((new - w) @ shared))
    return new, float(quadratic + beta * (log_det(a) - log_det(w[:, :-1])))


def secant(inverses: Array, steps: Array, changes: Array) -> None:
    """BFGS on `invert`'s matrices, in place, so that each maps changes[i] back to steps[i]."""
    size = steps.shape[1]
    for inverse, step, change in zip(inverses[:, :, :size], steps, changes, strict=True):
        if (bend := step @ change) > 1e-12:
            away = np.eye(size) - np.outer(step, change) / bend
            inverse[:] = away @ inverse @ away.T + np.outer(step, step) / bend


def _line_search(
    w: Array, step: Array, slope: float, bend: float, beta: float
) -> tuple[float, float]:
    """A length for the step, and the true gain there: beta log det + slope t - bend t^2 / 2."""
    base = log_det(w[:, :-1])

    def gain(length: float) -> float:
        volume = log_det((w + length * step)[:, :-1]) - base
        return beta * volume + length * (slope - bend * length / 2)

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
    inverses: Array,
    frames: Sequence[tuple[Array, Array]],
    more: Callable[[Array, Array], None] | None,
    limits: tuple[int, int, float],
) -> tuple[Array, float]:
    """Climb the true auxiliary function with approximate G_i; the transform and its gain.

    The row update proposes a step. One pass over the frames gives the true G_i step[i]: over at
    most four batches with their precisions, and `more(step, out)` adds the rest. That gives a line
    search, the exact gradient at its end, and a correction of each of `invert`'s matrices, in
    place. The limits are the sweeps for a step, the most steps, and a tolerance: a proposal that
    promises less than that share of the gain so far is taken on trust.
    """
    (sweeps, steps, tolerance), total = limits, 0.0
    for taken in range(steps + 1):
        targets = w + np.einsum("ijk,ik->ij", inverses[:, :, : len(w) + 1], gradient)
        step = sweep(w, inverses, targets, beta, sweeps) - w
        slope = float(np.vdot(step, gradient))
        # A step to the top of a parabola gains half of what its initial slope would give.
        promise = (slope + beta * np.vdot(np.linalg.inv(w[:, :-1]).T, step[:, :-1])) / 2
        if abs(promise) <= tolerance * total:
            return w + step, total + promise
        if taken == steps:
            break
        change = np.zeros(w.shape)
        for x, precisions in frames:
            curvature(x, precisions, step, change)
        if more:
            more(step, change)
        length, gain = _line_search(w, step, slope, float(np.vdot(step, change)), beta)
        w, gradient, total = w + length * step, gradient - length * change, total + gain
        secant(inverses, step, change)
    return w, total
