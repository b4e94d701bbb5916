"""The states of an OpenFst vector FST, from bytes.

A state is a float32 final cost and an int64 count, followed by that many arcs of 16 bytes.
"""

import struct

import numpy as np

from qfmllr.arrays import Array
from qfmllr.kernels.definitions import ARC_BYTES, CORRUPT, INCOMPLETE, STATE_BYTES


def measure(data: Array, num_states: int) -> int:
    """How many bytes the states take, or INCOMPLETE or CORRUPT."""
    at = 0
    for _ in range(num_states):
        if len(data) - at < STATE_BYTES:
            return INCOMPLETE
        (count,) = struct.unpack_from("<q", data.data, at + 4)
        if not 0 <= count < 2**31 // ARC_BYTES:
            return CORRUPT
        at += STATE_BYTES + count * ARC_BYTES
    return at if at <= len(data) else INCOMPLETE


def unpack(data: Array, offsets: Array, arcs: Array, finals: Array) -> None:
    """Fill the (S + 1,) offsets, (A, 4) arcs and (S,) finals from bytes that were measured."""
    at = offsets[0] = first = 0
    for state in range(len(finals)):
        finals[state], count = struct.unpack_from("<fq", data.data, at)
        own = np.frombuffer(data.data, np.int32, 4 * count, at + STATE_BYTES)
        arcs[first : first + count] = own.reshape(count, 4)
        offsets[state + 1] = first = first + count
        at += STATE_BYTES + count * ARC_BYTES
