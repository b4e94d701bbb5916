"""What each kernel computes, in numpy. These run where the extension could not be built.

Frames x are (T, d) float32, and xi is [x, 1]. A model is (rows, constants, offsets): row m is
[mean / variance, 1 / variance, 0...] of Gaussian m, and a pdf owns the rows between two offsets.
Posteriors are (offsets, ids, weights): frame t owns the entries between offsets t and t + 1.
"""

import struct

import numpy as np

from qfmllr.arrays import Array, offsets_of, round_up, runs

Triple = tuple[Array, Array, Array]
Parsed = tuple[int, Array, Array, Array, Array]

_PIECE = 1 << 15  # entries at a time, to bound the temporaries


def _extended(x: Array) -> Array:
    return np.column_stack([x.astype(np.float64), np.ones(len(x))])


def _frame_of_entry(offsets: Array) -> Array:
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
    gaussians, frames = runs(bounds[pdfs], sizes), np.repeat(_frame_of_entry(offsets), sizes)
    powers = np.hstack([x, -0.5 * x * x]).astype(np.float64)
    scores = constants[gaussians].astype(np.float64)
    for at in range(0, len(scores), _PIECE):
        piece = slice(at, at + _PIECE)
        chosen = rows[gaussians[piece], : powers.shape[1]]
        scores[piece] += np.einsum("ej,ej->e", chosen, powers[frames[piece]])
    totals = np.logaddexp.reduceat(scores, offsets_of(sizes)[:-1])
    shares = np.exp(scores - np.repeat(totals, sizes)) * np.repeat(weights, sizes)
    return shares.astype(np.float32), float(weights @ totals)


def weighted_rows(rows: Array, post: Triple, x: Array | None = None) -> Array:
    """Each frame's sum of weight * rows[id]. With x, rows [m p, p] give [(m - x) p, p]."""
    offsets, ids, weights = post
    frames = _frame_of_entry(offsets)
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


def sum_by_id(x: Array, post: Triple, out: Array) -> None:
    """out[id] += weight * [1, x], or weight * [1, x, x^2] if out is that wide."""
    offsets, ids, weights = post
    frames, wide = _frame_of_entry(offsets), x.astype(np.float64)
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


def coordinates(b: Array, directions: Array, totals: Array) -> Array:
    """b @ directions', and on the way totals += the sum of b's rows."""
    totals += b.sum(axis=0, dtype=np.float64)
    return b @ directions.T


def scatter(x: Array, w: Array, out: Array) -> None:
    """out[i] += sum over t of w[t, i] xi[t] xi[t]'."""
    xi = _extended(x)
    for i in range(w.shape[1]):
        out[i] += (xi * w[:, i, None]).T @ xi


def curvature(x: Array, b: Array, step: Array, out: Array) -> None:
    """out[i] += G_i step[i], where G_i is the `scatter` of x with weights b[:, i]."""
    xi = _extended(x)
    out += (b * (xi @ step.T)).T @ xi


def invert(g: Array, tolerance: float) -> Array | None:
    """Inverses of symmetric (n, s, s) matrices, with rows padded to a multiple of 8.

    None if a Cholesky pivot is not above `tolerance` times its diagonal entry.
    """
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


def project(
    counts: Triple, s: Array, precisions: Array, v: Array, grams: Array, linear: Array, out: Array
) -> None:
    """For each entry e, of Gaussian m (its row in counts) and utterance u (its id):

    linear[u] += (s[e] * precisions[m]) @ v[m], and out[u] += the entry's weight * grams[m].
    """
    offsets, ids, weights = counts
    for m in np.flatnonzero(np.diff(offsets)):
        e = slice(offsets[m], offsets[m + 1])  # no id comes twice in a row of counts
        linear[ids[e]] += (s[e] * precisions[m]).astype(np.float64) @ v[m]
        out[ids[e]] += weights[e, None] * grams[m]


def spread(
    counts: Triple, s: Array, means: Array, squares: Array, left: Array, right: Array
) -> None:
    """For the same entries: left[m] += weight * squares[u], and right[m] += s[e] means[u]'."""
    offsets, ids, weights = counts
    for m in np.flatnonzero(np.diff(offsets)):
        e = slice(offsets[m], offsets[m + 1])
        left[m] += weights[e] @ squares[ids[e]]
        right[m] += s[e].T @ means[ids[e]]


def sweep(w: Array, inverses: Array, targets: Array, beta: float, sweeps: int) -> Array:
    """Gales's row update of w = [A b], from `invert`'s G_i^-1 and targets[i] = G_i^-1 k_i."""
    w, d = w.copy(), len(w)
    for _ in range(sweeps):
        a_inverse = np.linalg.inv(w[:, :d])
        for i in range(d):
            cofactors = a_inverse[:, i].copy()
            direction = cofactors @ inverses[i, :d, : d + 1]
            e1, e2 = cofactors @ direction[:d], cofactors @ targets[i, :d]
            f = (e2 + np.sqrt(e2 * e2 + 4 * e1 * beta) * (1 if e2 >= 0 else -1)) / 2
            row = beta / f * direction + targets[i]
            a_inverse -= np.outer(cofactors, (row - w[i])[:d] @ a_inverse / f)
            w[i] = row
    return w


def secant(inverses: Array, steps: Array, changes: Array) -> None:
    """BFGS on `invert`'s matrices, in place, so that each maps changes[i] back to steps[i]."""
    size = steps.shape[1]
    for inverse, step, change in zip(inverses[:, :, :size], steps, changes, strict=True):
        if (bend := step @ change) > 1e-12:
            away = np.eye(size) - np.outer(step, change) / bend
            inverse[:] = away @ inverse @ away.T + np.outer(step, step) / bend


def parse_posteriors(data: bytes, start: int, frames: int, vectors: bool) -> Parsed | None:
    """Decode binary posteriors: (bytes used, offsets, ids, sizes, weights); None if cut short.

    With `vectors`, each entry has `sizes` weights rather than one. Bad bytes raise ValueError.
    """
    at, counts, ids, sizes, weights = start, [], [], [], bytearray()
    try:
        for _ in range(frames):
            mark, count = struct.unpack_from("<bi", data, at)
            if mark != 4 or count < 0:
                raise ValueError("malformed posteriors")
            at += 5
            counts.append(count)
            for _ in range(count):
                if vectors:
                    mark, label, kind, size = struct.unpack_from("<bi4si", data, at)
                    good, at = kind == b"FV \4" and size >= 0, at + 13
                    sizes.append(size)
                else:
                    mark, label, kind = struct.unpack_from("<bib", data, at)
                    good, size, at = kind == 4, 1, at + 6
                if mark != 4 or not good:
                    raise ValueError("malformed posteriors")
                if at + 4 * size > len(data):
                    return None
                ids.append(label)
                weights += data[at : at + 4 * size]
                at += 4 * size
    except struct.error:
        return None
    offsets = offsets_of(np.array(counts, np.int32))
    values = np.frombuffer(weights, np.float32)
    return at - start, offsets, np.array(ids, np.int32), np.array(sizes, np.int32), values


def map_posteriors(post: Triple, table: Array) -> Triple:
    """Map ids through a table, drop zero weights, and add up a frame's neighbours that meet.

    An id that the table lacks, or maps below zero, raises ValueError.
    """
    offsets, ids, weights = post
    if len(ids) and not (0 <= ids.min() <= ids.max() < len(table) and table[ids].min() >= 0):
        raise ValueError("an id is out of range")
    keep = weights != 0
    frames, ids, weights = _frame_of_entry(offsets)[keep], table[ids[keep]], weights[keep]
    first = np.flatnonzero(np.diff(frames, prepend=-1) | np.diff(ids, prepend=-1))
    counts = np.bincount(frames[first], minlength=len(offsets) - 1)
    return offsets_of(counts), ids[first], np.add.reduceat(weights, first)


def decompress(percentiles: Array, codes: Array) -> Array:
    """Kaldi's CM format: (cols, 4) percentiles and (cols, rows) bytes give (rows, cols) floats."""
    code = np.arange(256)
    piece = (code > 64).astype(int) + (code > 192)
    above = (code - np.array([0, 64, 192])[piece]).astype(np.float32)
    rise = np.diff(percentiles, axis=1)[:, piece] * above
    values = (percentiles[:, piece] + rise * (1 / np.array([64, 128, 63]))[piece]).astype(
        np.float32
    )
    return np.ascontiguousarray(np.take_along_axis(values, codes, axis=1).T)
