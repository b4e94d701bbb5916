"""The estimators' kernels, and those that decode tables. The twins say what each one computes."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from qfmllr.arrays import Array, Triple, aligned, round_up
from qfmllr.kernels import twins
from qfmllr.kernels.choice import extension

native = extension("estimation", interface=2)


def _bounded(x: Array, limit: float) -> bool:
    return native.bounded(x.ravel(), limit)


def _posteriors(model: Triple, x: Array, post: Triple) -> tuple[Array, float]:
    bounds, pdfs = model[2], post[1]
    shares = np.empty(int((bounds[1:].take(pdfs) - bounds.take(pdfs)).sum()), np.float32)
    return shares, native.mixtures(model, x, post, None, shares)


def _log_likelihood(model: Triple, x: Array, post: Triple) -> float:
    return native.mixtures(model, x, post, None, None)


def _weighted_rows(rows: Array, post: Triple, x: Array | None = None) -> Array:
    sums = aligned((len(post[0]) - 1, rows.shape[1]), np.float32)
    native.weighted_rows(rows, post, x, sums)
    return sums


def _frame_sums(model: Triple, x: Array, post: Triple) -> tuple[Array, float]:
    sums = aligned((len(x), model[0].shape[1]), np.float32)
    return sums, native.mixtures(model, x, post, sums, None)


def _row_dots(a: Array, i: Array, b: Array, j: Array) -> Array:
    out = np.empty(len(i), np.float32)
    native.row_dots(a, i.astype(np.int32, copy=False), b, j.astype(np.int32, copy=False), out)
    return out


def _log_likelihoods(model: Triple, x: Array) -> Array:
    out = np.empty((len(x), len(model[2]) - 1), np.float32)
    native.log_likelihoods(model, x, out)
    return out


def _gather(
    model: Triple,
    x: Array,
    adapted: Array,
    post: Triple,
    by_gaussian: bool,
    directions: Array | None,
    sums: tuple[Array, Array, Array | None],
    keep: bool,
) -> tuple[float, float, tuple[Array, Array] | None]:
    kept, precisions = (np.empty(x.shape, np.float32) for _ in "xb") if keep else (None, None)
    count, score, used = native.gather(
        model, x, adapted, post, by_gaussian, directions, sums, kept, precisions
    )
    if kept is None or precisions is None:
        return count, score, None
    if used == len(x):
        return count, score, (x, precisions)
    for array in kept, precisions:  # a view would hold on to more memory than it shows
        array.resize((used, x.shape[1]), refcheck=False)
    return count, score, (kept, precisions)


def _invert(g: Array, tolerance: float, mix: Array | None = None) -> Array | None:
    size = g.shape[1]
    out = aligned((len(g if mix is None else mix), size, round_up(size, 8)), np.float64)
    return out if native.invert(np.ascontiguousarray(g), tolerance, mix, out) else None


def _sweep(w: Array, inverses: Array, targets: Array, beta: float, sweeps: int) -> Array:
    w = np.array(w, np.float64, order="C")
    if not native.sweep(w, inverses, np.ascontiguousarray(targets), beta, sweeps):
        raise np.linalg.LinAlgError("Singular matrix")
    return w


def _refine(
    w: Array,
    gradient: Array,
    beta: float,
    inverses: Array,
    frames: Sequence[tuple[Array, Array]],
    more: Callable[[Array, Array], None] | None,
    limits: tuple[int, int, float],
) -> tuple[Array, float]:
    w, step, change = w.copy(), np.empty(w.shape), np.empty(w.shape)
    arrays, add = tuple(chain(*frames)), more and partial(more, step, change)
    gain = native.refine(w, gradient.copy(), beta, inverses, step, change, arrays, add, *limits)
    if gain is None:
        raise np.linalg.LinAlgError("Singular matrix")
    return w, gain


def _closed_form(
    w: Array, gradient: Array, shared: Array, scales: Array, beta: float, tolerance: float
) -> tuple[Array, float] | None:
    out, arguments = np.empty(w.shape), (w, gradient, shared, scales, beta, tolerance)
    status, gain = native.closed_form(*arguments, out)
    if status == 2:  # nearly singular: this needs the twin's SVD
        return twins.closed_form(*arguments)
    return None if status else (out, gain)


def _join_matrices(parts: list[Any], dim: int, limit: float) -> tuple[Array, bool]:
    out = np.empty((sum([part[1] for part in parts]), dim), np.float32)
    return out, native.join_matrices(parts, limit, out)


def _join_posteriors(parts: list[Any], vectors: bool) -> tuple[Array, ...]:
    frames = entries = values = 0
    for _, length, (more_entries, more_values), _ in parts:
        frames, entries, values = frames + length, entries + more_entries, values + more_values
    offsets, ids = np.empty(frames + 1, np.int32), np.empty(entries, np.int32)
    sizes, weights = np.empty(entries, np.int32) if vectors else None, np.empty(values, np.float32)
    native.join_posteriors(parts, offsets, ids, sizes, weights)
    return (offsets, ids, weights) if sizes is None else (offsets, ids, sizes, weights)


def _map_posteriors(post: Triple, table: Array, scales: Array | None = None) -> Triple:
    offsets, ids = np.empty(len(post[0]), np.int32), np.empty(len(post[1]), np.int32)
    weights = np.empty(len(ids), np.float32)
    count = native.map_posteriors(post, table, scales, (offsets, ids, weights))
    return offsets, ids[:count], weights[:count]


def keep_freed_memory() -> None:
    """Ask glibc to keep freed arrays for reuse. Only programs call this: it is process-wide."""
    if native:
        native.keep_freed_memory()


bounded = _bounded if native else twins.bounded
posteriors = _posteriors if native else twins.posteriors
log_likelihood = _log_likelihood if native else twins.log_likelihood
weighted_rows = _weighted_rows if native else twins.weighted_rows
frame_sums = _frame_sums if native else twins.frame_sums
row_dots = _row_dots if native else twins.row_dots
sum_by_id = native.sum_by_id if native else twins.sum_by_id
log_likelihoods = _log_likelihoods if native else twins.log_likelihoods
cross = native.cross if native else twins.cross
scatter = native.scatter if native else twins.scatter
gather = _gather if native else twins.gather
curvature = native.curvature if native else twins.curvature
log_det = native.log_det if native else twins.log_det
invert = _invert if native else twins.invert
sweep = _sweep if native else twins.sweep
refine = _refine if native else twins.refine
closed_form = _closed_form if native else twins.closed_form
project = native.project if native else twins.project
spread = native.spread if native else twins.spread
join_matrices = _join_matrices if native else twins.join_matrices
measure_posteriors = native.measure_posteriors if native else twins.measure_posteriors
join_posteriors = _join_posteriors if native else twins.join_posteriors
map_posteriors = _map_posteriors if native else twins.map_posteriors
