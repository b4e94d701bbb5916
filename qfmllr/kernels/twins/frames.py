"""Gaussian likelihoods and posteriors, and sums over frames."""

import numpy as np

from qfmllr.arrays import Array, Triple, offsets_of, runs

_PIECE = 1 << 15  # entries at a time, to bound the temporaries


def _extended(x: Array) -> Array:
    return np.column_stack([x.astype(np.float64), np.ones(len(x))])


def frame_of_entry(offsets: Array) -> Array:
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


def _add_by_index(out: Array, index: Array, values: Array) -> None:
    order = np.argsort(index, kind="stable")
    targets, starts = np.unique(index[order], return_index=True)
    out[targets] += np.add.reduceat(values[order], starts)


def bounded(x: Array, limit: float) -> bool:
    """Whether every |x| is below the limit; a NaN is not."""
    return bool(np.all(np.abs(x) < limit))


def posteriors(model: Triple, x: Array, post: Triple) -> tuple[Array, float]:
    """Share each entry's weight among its pdf's Gaussians: the shares, and the log-likelihood."""
    rows, constants, bounds = model
    offsets, pdfs, weights = post
    if len(pdfs) == 0:
        return np.zeros(0, np.float32), 0.0
    sizes = np.diff(bounds)[pdfs]
    gaussians, frames = runs(bounds[pdfs], sizes), np.repeat(frame_of_entry(offsets), sizes)
    powers = np.hstack([x, -0.5 * x * x]).astype(np.float64)
    scores = constants[gaussians].astype(np.float64)
    for at in range(0, len(scores), _PIECE):
        piece = slice(at, at + _PIECE)
        chosen = rows[gaussians[piece], : powers.shape[1]]
        scores[piece] += np.einsum("ej,ej->e", chosen, powers[frames[piece]])
    totals = np.logaddexp.reduceat(scores, offsets_of(sizes)[:-1])
    shares = np.exp(scores - np.repeat(totals, sizes)) * np.repeat(weights, sizes)
    return shares.astype(np.float32), float(weights @ totals)


def log_likelihood(model: Triple, x: Array, post: Triple) -> float:
    """The log-likelihood alone."""
    return posteriors(model, x, post)[1]


def weighted_rows(rows: Array, post: Triple, x: Array | None = None) -> Array:
    """Each frame's sum of weight * rows[id]. With x, rows [m p, p] give [(m - x) p, p]."""
    offsets, ids, weights = post
    frames = frame_of_entry(offsets)
    sums = np.zeros((len(offsets) - 1, rows.shape[1]))
    for at in range(0, len(ids), _PIECE):
        piece = slice(at, at + _PIECE)
        _add_by_index(sums, frames[piece], weights[piece, None] * rows[ids[piece]])
    if x is not None:
        d = x.shape[1]
        sums[:, :d] -= sums[:, d : 2 * d] * x
    return sums.astype(np.float32)


def frame_sums(model: Triple, x: Array, post: Triple) -> tuple[Array, float]:
    """`posteriors`, then `weighted_rows` of the model with them; and the log-likelihood."""
    rows, _, bounds = model
    offsets, pdfs, _ = post
    shares, total = posteriors(model, x, post)
    sizes = np.diff(bounds)[pdfs]
    by_gaussian = offsets_of(sizes)[offsets], runs(bounds[pdfs], sizes), shares
    return weighted_rows(rows, by_gaussian, x), total


def row_dots(a: Array, i: Array, b: Array, j: Array) -> Array:
    """a[i[e]] . b[j[e]] for each e; the rows are padded to a multiple of 16."""
    out = np.empty(len(i), np.float32)
    for at in range(0, len(out), _PIECE):
        piece = slice(at, at + _PIECE)
        out[piece] = np.einsum("ej,ej->e", a[i[piece]], b[j[piece]])
    return out


def sum_by_id(x: Array, post: Triple, out: Array) -> None:
    """out[id] += weight * [1, x], or weight * [1, x, x^2] if out is that wide."""
    offsets, ids, weights = post
    frames, wide = frame_of_entry(offsets), x.astype(np.float64)
    powers = np.column_stack([np.ones(len(x)), wide, wide * wide])[:, : out.shape[1]]
    for at in range(0, len(ids), _PIECE):
        piece = slice(at, at + _PIECE)
        _add_by_index(out, ids[piece], weights[piece, None] * powers[frames[piece]])


def log_likelihoods(model: Triple, x: Array) -> Array:
    """(T, pdfs) log-likelihoods."""
    rows, constants, bounds = model
    out = np.empty((len(x), len(bounds) - 1), np.float32)
    step = max(1, (1 << 21) // len(rows))
    for at in range(0, len(x), step):
        piece = x[at : at + step]
        scores = np.hstack([piece, -0.5 * piece * piece]) @ rows[:, : 2 * x.shape[1]].T + constants
        peaks = np.maximum.reduceat(scores, bounds[:-1], axis=1)
        scores -= np.repeat(peaks, np.diff(bounds), axis=1)
        out[at : at + step] = peaks + np.log(np.add.reduceat(np.exp(scores), bounds[:-1], axis=1))
    return out


def cross(x: Array, a: Array, out: Array) -> None:
    """out[i] += sum over t of a[t, i] xi[t]."""
    out += a.T @ _extended(x)


def scatter(x: Array, w: Array, out: Array) -> None:
    """out[i] += sum over t of w[t, i] xi[t] xi[t]'."""
    xi = _extended(x)
    for i in range(w.shape[1]):
        out[i] += (xi * w[:, i, None]).T @ xi


def gather(
    model: Triple,
    x: Array,
    adapted: Array,
    post: Triple,
    by_gaussian: bool,
    directions: Array | None,
    sums: tuple[Array, Array, Array | None],
    keep: bool,
) -> tuple[float, float, tuple[Array, Array] | None]:
    """Add frames to fMLLR's sums: the gradient, the G matrices, and the summed precisions.

    `post` is by pdf or by Gaussian, and `adapted` is x under the transform in use. With (n, d)
    directions, the G matrices are Q-fMLLR's n; without, they are exact and the third sum unused.
    The results are the count, the log-likelihood (NaN by Gaussian), and if asked for, the frames
    that have posteriors with their precisions.
    """
    (offsets, ids, weights), (gradient, scatters, totals), d = post, sums, x.shape[1]
    blended, score = np.empty((len(x), model[0].shape[1]), np.float32), 0.0
    for t in range(0, len(x), 1024):
        ends, frames = offsets[t : t + 1025], adapted[t : t + 1024]
        piece = ends - ends[0], ids[ends[0] : ends[-1]], weights[ends[0] : ends[-1]]
        if by_gaussian:
            blended[t : t + 1024], more = weighted_rows(model[0], piece, frames), np.nan
        else:
            blended[t : t + 1024], more = frame_sums(model, frames, piece)
        score += more
    used = np.diff(offsets) > 0
    x, residuals, precisions = x[used], blended[used, :d], blended[used, d : 2 * d]
    cross(x, residuals, gradient)
    scatter(x, precisions if directions is None else precisions @ directions.T, scatters)
    if directions is not None and totals is not None:
        totals += precisions.sum(axis=0, dtype=np.float64)
    return float(weights.sum(dtype=np.float64)), score, (x, precisions) if keep else None


def curvature(x: Array, b: Array, step: Array, out: Array) -> None:
    """out[i] += G_i step[i], where G_i is the `scatter` of x with weights b[:, i]."""
    xi = _extended(x)
    out += (b * (xi @ step.T)).T @ xi
