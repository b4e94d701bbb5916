"""The kernels of CDF matching.

Frames x are (T, d) float32. A histogram with `size` bins a dimension lists its occupied ones, as
int32 numbers j * size + i and float64 counts. On a (2, d) float64 grid, bin i of dimension j starts
at (grid[0, j] + i) * grid[1, j]. Results go into the last arguments.
"""

import numpy as np

from qfmllr.arrays import Array

Bins = tuple[Array, Array]

_LARGEST = float(np.finfo(np.float32).max)


def cover(x: Array, size: int, extremes: Array, grid: Array) -> None:
    """Widen the (2, d) extremes to take in x, and lay the finest grid of powers of two on them."""
    extremes[0] = np.minimum(extremes[0], x.min(axis=0)) + 0  # -0 becomes 0
    extremes[1] = np.maximum(extremes[1], x.max(axis=0)) + 0
    low, high = extremes.astype(np.float64)
    finest = np.maximum(np.maximum(-low, high) * 2.0**-26, 2.0**-126)  # float32 is no finer
    width = np.ldexp(0.5, np.frexp(np.maximum((high - low) / size, finest))[1])
    for _ in range(4):
        width[np.floor(high / width) - np.floor(low / width) >= size] *= 2
    grid[:] = np.floor(low / width), width


def count(x: Array, weights: Array | None, grid: Array, size: int, old: Bins, out: Bins) -> int:
    """Add each frame's positive weight (or 1) to the old counts, which are in order of dimension
    but may name a bin twice. The sums ascend by bin; the result is their number."""
    dim = x.shape[1]
    bins = np.clip(np.floor(x / grid[1]) - grid[0], 0, size - 1).astype(np.intp)
    bins += size * np.arange(dim)
    added = np.ones(x.size) if weights is None else np.repeat(weights, dim)
    sums = np.bincount(np.append(old[0], bins), np.append(old[1], added))
    found = np.flatnonzero(sums)
    out[0][: len(found)], out[1][: len(found)] = found, sums[found]
    return len(found)


def quantiles(
    histogram: Bins,
    size: int,
    grid: Array,
    extremes: Array,
    levels: Array,
    out: Array,
    peaks: Array,
) -> None:
    """The (d, K) values at which the CDFs reach K ascending levels, and each one's largest count.

    A CDF runs straight between the middles of occupied bins, where it counts half of the bin. The
    first and the last of them lie at the extremes.
    """
    bounds = np.searchsorted(histogram[0], size * np.arange(len(out) + 1))
    for j in range(len(out)):
        bins, counts = (part[bounds[j] : bounds[j + 1]] for part in histogram)
        if not len(bins):
            out[j], peaks[j] = extremes[0, j], 0
            continue
        values, below = (grid[0, j] + (bins - j * size) + 0.5) * grid[1, j], counts.cumsum()
        values[-1], values[0] = extremes[1, j], extremes[0, j]
        out[j], peaks[j] = np.interp(levels * below[-1], below - counts / 2, values), counts.max()


def look_up(
    x: Array, source: Array, target: Array, slopes: Array, nearest: bool, out: Array
) -> None:
    """Each value through its dimension's table of (d, K) ascending sources and targets.

    Between entries the map is a straight line, and beyond the ends it has the dimension's slope.
    With `nearest`, a value takes the target of the closest source.
    """
    for j, column in enumerate(x.T.astype(np.float64)):
        y, z = source[j].astype(np.float64), target[j].astype(np.float64)
        if nearest:
            at = np.maximum(np.searchsorted(y, column, "right") - 1, 0)
            after = np.minimum(at + 1, len(y) - 1)
            out[:, j] = z[np.where(2 * (column - y[at]) > y[after] - y[at], after, at)]
        else:
            beyond = column - np.clip(column, y[0], y[-1])
            out[:, j] = np.clip(np.interp(column, y, z) + slopes[j] * beyond, -_LARGEST, _LARGEST)
