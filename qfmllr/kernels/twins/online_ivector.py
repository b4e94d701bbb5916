"""Kaldi's i-vectors: online mean normalisation, a UBM's posteriors, and the two solvers."""

import numpy as np

from qfmllr.arrays import Array, Triple, aligned, offsets_of, round_up
from qfmllr.kernels.twins.frames import frame_of_entry

Table = tuple[Array, Array]  # what `compact` gives

_NUM_CG_STEPS, _RUN = 15, 64
_SMALL_RESIDUAL = 1e-4  # no eigenvalue is below 1, so the i-vector is then this near the solution


def online_cmvn(
    x: Array, window: int, priors: Array, most: tuple[float, float], variances: bool, out: Array
) -> None:
    """Normalise the last len(out) frames of x, each by the `window` frames that end with it.

    A short window is filled up from the two (2, d + 1) statistics in `priors`, in turn, each by
    at most so many frames.
    """
    running = np.zeros((len(x) + 1, 2, x.shape[1] + 1))
    running[1:, 0, :-1], running[1:, 1, :-1], running[1:, 0, -1] = x, np.square(x, dtype=float), 1
    np.cumsum(running, axis=0, out=running)
    ends = np.arange(len(x) - len(out), len(x)) + 1
    stats = running[ends] - running[np.maximum(ends - window, 0)]
    for prior, limit in zip(priors, most, strict=True):
        if limit:
            added = np.minimum(window - stats[:, 0, -1], limit)
            stats += added[:, None, None] / prior[0, -1] * prior
    mean, square = (stats[:, :, :-1] / stats[:, :1, -1:]).transpose(1, 0, 2)
    out[:] = x[ends - 1] - mean
    if variances:
        out /= np.sqrt(np.maximum(square - mean * mean, 1e-20))


def select_gaussians(
    ubm: Array,
    x: Array,
    weights: Array | None,
    most: int,
    min_post: float,
    scale: float,
    out: Triple,
) -> float:
    """Fill `out` with each frame's best Gaussians; return the weighted log-likelihood of those.

    [x, x^2, 1] @ ubm are the log-likelihoods. As in Kaldi, posteriors are pruned twice: against
    the best, and against the sum of those that remain. A frame's weight divides `min_post`, and
    the frame's posteriors sum to its weight times `scale`.
    """
    scores = np.hstack([x, x * x, np.ones((len(x), 1), np.float32)]) @ ubm
    ids = np.argsort(-scores, axis=1, kind="stable")[:, :most]
    best = np.take_along_axis(scores, ids, axis=1)
    if weights is None:
        weights, least = np.ones(len(x)), np.full((len(x), 1), min_post)
    else:
        least = np.minimum(min_post / np.maximum(np.abs(weights), 1e-30), 0.99)[:, None]
    shares = np.exp(best - best[:, :1])
    shares *= shares >= least
    kept = shares >= least * shares.sum(axis=1, keepdims=True)
    kept[:, 0] = True
    sums = np.sum(shares * kept, axis=1)
    kept[weights == 0] = False
    out[0][:] = offsets_of(kept.sum(axis=1))
    out[1][: out[0][-1]] = ids[kept]
    out[2][: out[0][-1]] = (shares * (scale * weights / sums)[:, None])[kept]
    return float(weights @ (best[:, 0] + np.log(sums)).astype(float))


def triangle_mask(n: int) -> Array:
    """The elements of a padded n x n symmetric matrix that `online_ivectors` holds, row by row.

    Each row goes on to the first multiple of 16 columns past the diagonal.
    """
    rows, columns = np.arange(round_up(n, 4)), np.arange(round_up(n, 16))
    mask: Array = columns // 16 <= rows[:, None] // 16
    return mask


def compact(rows: Array) -> Table:
    """A float32 matrix in half the memory, since `online_ivectors` mostly waits for memory.

    Each column has a unit, so that small columns are as exact as large ones. Each run of 64 numbers
    in a row then has a float32 scale and 64 int16 codes, stored as if they were 33 floats.
    """
    padding = -rows.shape[1] % _RUN
    runs = np.pad(rows, ((0, 0), (0, padding))).reshape(len(rows), -1, _RUN)
    units = aligned(runs.shape[1:], np.float32)
    units[:] = np.maximum(np.abs(runs).max(axis=0), 1e-20)
    runs /= units
    table = np.empty((*runs.shape[:2], 1 + _RUN // 2), np.float32)
    table[:, :, 0] = np.maximum(np.abs(runs).max(axis=2) / 32767, 1e-10)
    runs /= table[:, :, :1]
    table.view(np.int16)[:, :, 2:] = np.rint(runs, out=runs)
    return table, units.ravel()


def _expanded(table: Table, ids: Array) -> Array:
    runs, units = table[0][ids], table[1]
    rows: Array = (runs[:, :, :1] * runs.view(np.int16)[:, :, 2:]).reshape(-1, len(units)) * units
    return rows


def _conjugate_gradients(matrix: Array, vector: Array, x: Array) -> None:
    """Kaldi's 15 steps from x, in place. Like Kaldi, solve fully if they raise the residual.

    The steps do not converge, so the result depends on their path. In float32 they follow Kaldi's
    float64 only if each residual is made orthogonal to the earlier ones again.
    """
    direction = residual = vector - matrix @ x
    first = square = residual @ residual
    earlier = np.zeros((_NUM_CG_STEPS, len(x)))
    for step in range(_NUM_CG_STEPS + 10 * len(x)):
        if not square > _SMALL_RESIDUAL**2 or (step == _NUM_CG_STEPS and square <= first):
            return
        product = matrix @ direction
        length = square / (direction @ product)
        x += length * direction
        before, residual = residual, residual - length * product
        if step < _NUM_CG_STEPS - 1:
            earlier[step] = before / np.sqrt(square)
            residual -= earlier @ residual @ earlier
        direction = residual + (residual @ residual) / square * direction
        square = residual @ residual


def online_ivectors(
    extractor: tuple[Array, Table, Table],
    x: Array,
    post: Triple,
    bounds: Array,
    speaker: Triple,
    count: float,
    max_count: float,
    out: Array,
) -> float:
    """Add each period's frames to a speaker's sums, and update the i-vector; return the new count.

    Period k has the frames from bounds[k] to bounds[k + 1], and gives out[k]. The extractor is the
    Gaussians' (G, d) means, and the `compact` tables of their (d, width) linear terms and of their
    quadratic terms as triangles. The speaker is a triangle, a linear term, and the i-vector less
    the prior mean. The prior is scaled up once the count is over `max_count`.
    """
    (means, linear_terms, quadratic_terms), (offsets, ids, weights) = extractor, post
    (triangle, linear, ivector), n = speaker, out.shape[1]
    frames, mask = frame_of_entry(offsets), triangle_mask(n)
    padded = np.zeros(mask.shape)
    for k in range(len(bounds) - 1):
        own = slice(offsets[bounds[k]], offsets[bounds[k + 1]])
        centred = weights[own, None] * (x[frames[own]] - means[ids[own]])
        terms = _expanded(linear_terms, ids[own])[:, : x.shape[1] * len(linear)]
        linear += centred.ravel() @ terms.reshape(-1, len(linear))
        triangle += weights[own] @ _expanded(quadratic_terms, ids[own])
        count += float(weights[own].sum(dtype=float))
        padded[mask] = triangle
        prior = max(count / max_count, 1) if max_count > 0 else 1
        matrix = np.tril(padded[:n, :n]) + np.tril(padded[:n, :n], -1).T + prior * np.eye(n)
        if count > 0:
            _conjugate_gradients(matrix, linear[:n], ivector[:n])
        else:
            ivector[:] = 0
        out[k] = ivector[:n]
    return count


def solve_packed(packed: Array, vectors: Array, log_dets: Array) -> None:
    """Invert symmetric matrices in place, and multiply each one's (rows, n) vectors by the inverse.

    A matrix is packed as its lower triangle. If it is not positive definite, it and its vectors
    stay as they are, and its log determinant is NaN.
    """
    n = vectors.shape[2]
    lower, full = np.tril_indices(n), np.zeros((n, n))
    for m in range(len(packed)):
        full[lower] = full[lower[::-1]] = packed[m]
        try:
            log_dets[m] = 2 * np.log(np.linalg.cholesky(full).diagonal()).sum()
        except np.linalg.LinAlgError:
            log_dets[m] = np.nan
        if not np.isnan(log_dets[m]):
            inverse = np.linalg.inv(full)
            packed[m], vectors[m] = inverse[lower], vectors[m] @ inverse
