"""The kernels of CDF matching: the numpy twins that define those in cdf.h, and the choice of one.

Frames x are (T, d) float32 and counts are (d, M) float64. A grid is (2, d) float64: bin i of
dimension j starts at (grid[0, j] + i) * grid[1, j]. Results go into the last arguments.
"""

from typing import TYPE_CHECKING

import numpy as np

from qfmllr import kernels
from qfmllr.arrays import Array

_LARGEST = float(np.finfo(np.float32).max)


def count_twin(x: Array, weights: Array | None, grid: Array, counts: Array) -> None:
    """Add each frame's weight (or 1) to its bin in every dimension."""
    bins = counts.shape[1]
    for column, first, width, row in zip(x.T, *grid, counts, strict=True):
        at = np.clip(np.floor(column.astype(np.float64) / width) - first, 0, bins - 1)
        row += np.bincount(at.astype(np.intp), weights, bins)


def quantiles_twin(counts: Array, grid: Array, extremes: Array, out: Array, peaks: Array) -> None:
    """The (d, K) values at which the CDFs reach (k + 1/2) / K, and each row's largest count.

    A CDF runs straight between the middles of occupied bins, where it counts half of the bin. The
    first and the last of them lie at the (2, d) extremes.
    """
    steps = out.shape[1]
    for j, row in enumerate(counts):
        found = np.flatnonzero(row > 0)
        if not len(found):
            out[j], peaks[j] = extremes[0, j], 0
            continue
        values, below = (grid[0, j] + found + 0.5) * grid[1, j], row[found].cumsum()
        values[-1], values[0] = extremes[1, j], extremes[0, j]
        wanted = (np.arange(steps) + 0.5) * (below[-1] / steps)
        out[j], peaks[j] = np.interp(wanted, below - row[found] / 2, values), row.max()


def look_up_twin(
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


if TYPE_CHECKING or kernels.level == "numpy":
    count, quantiles, look_up = count_twin, quantiles_twin, look_up_twin
else:
    from qfmllr.kernels.compiled import native

    count, quantiles, look_up = native.cdf_count, native.cdf_quantiles, native.cdf_look_up
