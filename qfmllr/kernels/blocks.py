"""Runs a kernel over the frames of a long recording in blocks, on any threads that are idle.

The blocks do not depend on the number of threads, and so neither does the result.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from qfmllr.arrays import Array
from qfmllr.idle_threads import shared_map

R = TypeVar("R")

BLOCK_FRAMES = 4096


def each_block(function: Callable[[int, int], R], num_frames: int) -> list[R]:
    """`function` takes a block's first frame and the one after its last."""
    if num_frames <= BLOCK_FRAMES:
        return [function(0, num_frames)]

    def of_block(start: int) -> R:
        return function(start, min(start + BLOCK_FRAMES, num_frames))

    return list(shared_map.get()(of_block, range(0, num_frames, BLOCK_FRAMES)))


def rows_by_block(function: Callable[[int, int], Array], shape: tuple[int, ...]) -> Array:
    """The float32 rows that `function` gives for each block, in one array of this shape."""
    if shape[0] <= BLOCK_FRAMES:
        return function(0, shape[0])
    rows = np.empty(shape, np.float32)
    each_block(lambda start, stop: np.copyto(rows[start:stop], function(start, stop)), shape[0])
    return rows
