"""The parts of Kaldi's binary formats that are stored a frame or a byte at a time."""

import struct

import numpy as np

from qfmllr.arrays import Array, Triple, offsets_of
from qfmllr.kernels.twins.frames import frame_of_entry

Parsed = tuple[int, Array, Array, Array, Array]


def parse_posteriors(data: bytes, start: int, frames: int, vectors: bool) -> Parsed | None:
    """Decode binary posteriors: (bytes used, offsets, ids, sizes, weights); None if cut short.

    With `vectors`, each entry has `sizes` weights rather than one. Bad bytes raise ValueError.
    """
    at, counts, ids, sizes, weights = start, [], [], [], bytearray()
    try:
        for _ in range(frames):
            mark, count = struct.unpack_from("<bi", data, at)
            if mark != 4 or count < 0:
                raise ValueError("malformed posteriors")
            at += 5
            counts.append(count)
            for _ in range(count):
                if vectors:
                    mark, label, kind, size = struct.unpack_from("<bi4si", data, at)
                    good, at = kind == b"FV \4" and size >= 0, at + 13
                    sizes.append(size)
                else:
                    mark, label, kind = struct.unpack_from("<bib", data, at)
                    good, size, at = kind == 4, 1, at + 6
                if mark != 4 or not good:
                    raise ValueError("malformed posteriors")
                if at + 4 * size > len(data):
                    return None
                ids.append(label)
                weights += data[at : at + 4 * size]
                at += 4 * size
    except struct.error:
        return None
    offsets = offsets_of(np.array(counts, np.int32))
    values = np.frombuffer(weights, np.float32)
    return at - start, offsets, np.array(ids, np.int32), np.array(sizes, np.int32), values


def map_posteriors(post: Triple, table: Array) -> Triple:
    """Map ids through a table, drop zero weights, and add up a frame's neighbours that meet.

    An id that the table lacks, or maps below zero, raises ValueError.
    """
    offsets, ids, weights = post
    if len(ids) and not (0 <= ids.min() <= ids.max() < len(table) and table[ids].min() >= 0):
        raise ValueError("an id is out of range")
    keep = weights != 0
    frames, ids, weights = frame_of_entry(offsets)[keep], table[ids[keep]], weights[keep]
    first = np.flatnonzero(np.diff(frames, prepend=-1) | np.diff(ids, prepend=-1))
    counts = np.bincount(frames[first], minlength=len(offsets) - 1)
    return offsets_of(counts), ids[first], np.add.reduceat(weights, first)


def decompress(percentiles: Array, codes: Array) -> Array:
    """Kaldi's CM format: (cols, 4) percentiles and (cols, rows) bytes give (rows, cols) floats."""
    code = np.arange(256)
    piece = (code > 64).astype(int) + (code > 192)
    above = (code - np.array([0, 64, 192])[piece]).astype(np.float32)
    rise = np.diff(percentiles, axis=1)[:, piece] * above
    values = (percentiles[:, piece] + rise * (1 / np.array([64, 128, 63]))[piece]).astype(
        np.float32
    )
    return np.ascontiguousarray(np.take_along_axis(values, codes, axis=1).T)
