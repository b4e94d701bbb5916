"""Single sweeps along a path."""

import numpy as np

from qfmllr.arrays import Array


def phone_edges(ids: Array, table: Array, edges: Array) -> int:
    """The first frame of each phone of a (T,) alignment, and then T. The result is their number.

    They go into the (T + 1,) `edges`. For each transition-id, a row of `table` has 1 if it leaves
    its state, 1 if it ends its phone, and its tuple.
    """
    moves, ends_phone, tuples = table[ids].T
    (frames,) = moves.nonzero()
    last_moves = ends_phone[frames] > 0
    if moves[0] and (moves[1:] | (tuples[1:] == tuples[:-1])).all():
        later = frames[1:][last_moves[:-1]]  # self-loops follow the move, as is usual
    else:
        later = frames[last_moves & (frames < len(ids) - 1)] + 1
    edges[: len(later) + 2] = np.concatenate([[0], later, [len(ids)]])
    return len(later) + 2


def window_means(
    scores: Array,
    kinds: Array,
    stand_ins: tuple[float, float, float],
    floor: float,
    size: int,
    out: Array,
) -> tuple[int, float]:
    """The mean of each run of `size` values; if there are fewer values, the mean of all.

    A frame's value is the stand-in of its (int32) kind. NaN means its own score, but no less than
    `floor`; infinity leaves the frame out. The means go to the start of the (T + 1,) `out`. The
    results are the number of values, and the lowest mean.
    """
    own = np.array(stand_ins, np.float32)[kinds]
    values = np.where(np.isnan(own), np.maximum(scores, np.float32(floor)), own)[~np.isinf(own)]
    if not (size := min(size, len(values))):
        return 0, np.inf
    sums = np.append(0, np.cumsum(values, dtype=np.float64))
    means = out[: len(sums) - size] = (sums[size:] - sums[:-size]) / size
    return len(values), float(means.min())


def look_up(table: Array, ids: Array, out: Array) -> None:
    """out[t] = table[ids[t]], all int32."""
    out[:] = table[ids]
