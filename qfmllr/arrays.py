"""Array types, and the aligned storage that the vector kernels run fastest on."""

import ctypes
import math
from typing import Any

import numpy as np

Array = np.ndarray[Any, np.dtype[Any]]
Triple = tuple[Array, Array, Array]


def round_up(size: int, unit: int) -> int:
    return -(-size // unit) * unit


def aligned(shape: tuple[int, ...], dtype: type) -> Array:
    """An uninitialised array that starts on a cache line."""
    raw = np.empty(np.dtype(dtype).itemsize * math.prod(shape) + 64, np.uint8)
    return np.ndarray(
        shape, dtype, raw, -ctypes.addressof(ctypes.c_char.from_buffer(raw.data)) % 64
    )


def padded_rows(*parts: Array) -> Array:
    """The float32 matrix [parts..., 0...] whose rows are whole cache lines."""
    used = sum(part.shape[1] for part in parts)
    rows = aligned((len(parts[0]), round_up(used, 16)), np.float32)
    np.concatenate(parts, axis=1, out=rows[:, :used])
    rows[:, used:] = 0
    return rows


def offsets_of(sizes: Array) -> Array:
    """Where each of some runs starts when they are laid end to end, and where the last ends."""
    offsets = np.zeros(len(sizes) + 1, np.int32)
    np.cumsum(sizes, out=offsets[1:])
    return offsets


def runs(starts: Array, sizes: Array) -> Array:
    """The ranges from each start, of each size, laid end to end."""
    offsets = offsets_of(sizes)
    steps: Array = np.repeat((starts - offsets[:-1]).astype(np.int32, copy=False), sizes)
    steps += np.arange(len(steps), dtype=np.int32)
    return steps


def stacked_matvec(stack: Array, vectors: Array) -> Array:
    """stack[i] @ vectors[i] for each i. The stack's rows may be padded, as the kernels pad them."""
    return (stack[:, :, : vectors.shape[1]] @ vectors[:, :, None])[:, :, 0]
