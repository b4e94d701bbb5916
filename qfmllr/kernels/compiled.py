"""The C kernels under the signatures of their twins, which say what each one computes."""

from importlib import import_module

import numpy as np

from qfmllr.arrays import Array, aligned, round_up

Triple = tuple[Array, Array, Array]
Parsed = tuple[int, Array, Array, Array, Array]

native = import_module("qfmllr.kernels._native")
if getattr(native, "INTERFACE", 0) != 1:  # raise it, here and in native.c, when a signature changes
    raise ImportError("the kernels were built from other sources; install qfmllr again")

_INT, _FLOAT = np.dtype(np.int32), np.dtype(np.float32)

sum_by_id = native.sum_by_id
cross = native.cross
scatter = native.scatter
curvature = native.curvature
secant = native.secant
project = native.project
spread = native.spread


def bounded(x: Array, limit: float) -> bool:
    return native.bounded(x.ravel(), limit)


def posteriors(model: Triple, x: Array, post: Triple) -> tuple[Array, float]:
    bounds, pdfs = model[2], post[1]
    shares = np.empty(int((bounds[1:].take(pdfs) - bounds.take(pdfs)).sum()), np.float32)
    return shares, native.mixtures(model, x, post, None, shares)


def weighted_rows(rows: Array, post: Triple, x: Array | None = None) -> Array:
    sums = aligned((len(post[0]) - 1, rows.shape[1]), np.float32)
    native.weighted_rows(rows, post, x, sums)
    return sums


def frame_sums(model: Triple, x: Array, post: Triple) -> tuple[Array, float]:
    sums = aligned((len(x), model[0].shape[1]), np.float32)
    return sums, native.mixtures(model, x, post, sums, None)


def log_likelihoods(model: Triple, x: Array) -> Array:
    out = np.empty((len(x), len(model[2]) - 1), np.float32)
    native.log_likelihoods(model, x, out)
    return out


def coordinates(b: Array, directions: Array, totals: Array) -> Array:
    out = np.empty((len(b), len(directions)), np.float32)
    native.coordinates(b, directions, totals, out)
    return out


def invert(g: Array, tolerance: float) -> Array | None:
    out = aligned((len(g), g.shape[1], round_up(g.shape[1], 8)), np.float64)
    return out if native.invert(np.ascontiguousarray(g), tolerance, out) else None


def sweep(w: Array, inverses: Array, targets: Array, beta: float, sweeps: int) -> Array:
    w = np.array(w, np.float64, order="C")
    native.sweep(w, np.linalg.inv(w[:, :-1]), inverses, np.ascontiguousarray(targets), beta, sweeps)
    return w


def parse_posteriors(data: bytes, start: int, frames: int, vectors: bool) -> Parsed | None:
    parts = native.parse_posteriors(data, start, frames, vectors)
    if parts is None:
        return None
    used, offsets, ids, sizes, weights = parts
    view = np.frombuffer
    return used, view(offsets, _INT), view(ids, _INT), view(sizes, _INT), view(weights, _FLOAT)


def map_posteriors(post: Triple, table: Array) -> Triple:
    mapped = offsets, ids, weights = post[0].copy(), post[1].copy(), post[2].copy()
    count = native.map_posteriors(post, table, mapped)
    return offsets, ids[:count], weights[:count]


def decompress(percentiles: Array, codes: Array) -> Array:
    out = np.empty(codes.shape[::-1], np.float32)
    native.decompress(percentiles, codes, out)
    return out
