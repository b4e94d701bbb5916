"""The C kernels under the signatures of their twins, which say what each one computes."""

from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from itertools import chain
from typing import Any

import numpy as np

from qfmllr.arrays import Array, Triple, aligned, round_up

native = import_module("qfmllr.kernels._native")
if getattr(native, "INTERFACE", 0) != 2:  # raise it, here and in native.c, when a signature changes
    raise ImportError("the kernels were built from other sources; install qfmllr again")

sum_by_id = native.sum_by_id
cross = native.cross
scatter = native.scatter
curvature = native.curvature
measure_posteriors = native.measure_posteriors
log_det = native.log_det
project = native.project
spread = native.spread


def bounded(x: Array, limit: float) -> bool:
    return native.bounded(x.ravel(), limit)


def posteriors(model: Triple, x: Array, post: Triple) -> tuple[Array, float]:
    bounds, pdfs = model[2], post[1]
    shares = np.empty(int((bounds[1:].take(pdfs) - bounds.take(pdfs)).sum()), np.float32)
    return shares, native.mixtures(model, x, post, None, shares)


def log_likelihood(model: Triple, x: Array, post: Triple) -> float:
    return native.mixtures(model, x, post, None, None)


def weighted_rows(rows: Array, post: Triple, x: Array | None = None) -> Array:
    sums = aligned((len(post[0]) - 1, rows.shape[1]), np.float32)
    native.weighted_rows(rows, post, x, sums)
    return sums


def frame_sums(model: Triple, x: Array, post: Triple) -> tuple[Array, float]:
    sums = aligned((len(x), model[0].shape[1]), np.float32)
    return sums, native.mixtures(model, x, post, sums, None)


def row_dots(a: Array, i: Array, b: Array, j: Array) -> Array:
    out = np.empty(len(i), np.float32)
    native.row_dots(a, i.astype(np.int32, copy=False), b, j.astype(np.int32, copy=False), out)
    return out


def log_likelihoods(model: Triple, x: Array) -> Array:
    out = np.empty((len(x), len(model[2]) - 1), np.float32)
    native.log_likelihoods(model, x, out)
    return out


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


def invert(g: Array, tolerance: float, mix: Array | None = None) -> Array | None:
    size = g.shape[1]
    out = aligned((len(g if mix is None else mix), size, round_up(size, 8)), np.float64)
    return out if native.invert(np.ascontiguousarray(g), tolerance, mix, out) else None


def sweep(w: Array, inverses: Array, targets: Array, beta: float, sweeps: int) -> Array:
    w = np.array(w, np.float64, order="C")
    if not native.sweep(w, inverses, np.ascontiguousarray(targets), beta, sweeps):
        raise np.linalg.LinAlgError("Singular matrix")
    return w


def refine(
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


def closed_form(
    w: Array, gradient: Array, shared: Array, scales: Array, beta: float, tolerance: float
) -> tuple[Array, float] | None:
    out, arguments = np.empty(w.shape), (w, gradient, shared, scales, beta, tolerance)
    status, gain = native.closed_form(*arguments, out)
    if status == 2:
        from qfmllr.kernels import twins

        return twins.closed_form(*arguments)
    return None if status else (out, gain)


def join_matrices(parts: list[Any], dim: int, limit: float) -> tuple[Array, bool]:
    out = np.empty((sum([part[1] for part in parts]), dim), np.float32)
    return out, native.join_matrices(parts, limit, out)


def join_posteriors(parts: list[Any], vectors: bool) -> tuple[Array, ...]:
    frames = entries = values = 0
    for _, length, (more_entries, more_values), _ in parts:
        frames, entries, values = frames + length, entries + more_entries, values + more_values
    offsets, ids = np.empty(frames + 1, np.int32), np.empty(entries, np.int32)
    sizes, weights = np.empty(entries, np.int32) if vectors else None, np.empty(values, np.float32)
    native.join_posteriors(parts, offsets, ids, sizes, weights)
    return (offsets, ids, weights) if sizes is None else (offsets, ids, sizes, weights)


def map_posteriors(post: Triple, table: Array, scales: Array | None = None) -> Triple:
    offsets, ids = np.empty(len(post[0]), np.int32), np.empty(len(post[1]), np.int32)
    weights = np.empty(len(ids), np.float32)
    count = native.map_posteriors(post, table, scales, (offsets, ids, weights))
    return offsets, ids[:count], weights[:count]
