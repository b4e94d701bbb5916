"""The parts of Kaldi's binary formats that are stored a frame or a byte at a time."""

import struct
from typing import Any

import numpy as np

from qfmllr.arrays import Array, Triple, offsets_of
from qfmllr.kernels.twins.frames import bounded, frame_of_entry


def _parse(data: Any, start: int, frames: int, vectors: bool) -> tuple[Any, ...] | None:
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
                weights += bytes(data[at : at + 4 * size])
                at += 4 * size
    except struct.error:
        return None
    return at - start, counts, ids, sizes, weights


def measure_posteriors(
    data: bytes, start: int, frames: int, vectors: bool
) -> tuple[int, tuple[int, int]] | None:
    """Binary posteriors' bytes, and their counts of entries and weights; None if cut short.

    With `vectors`, an entry has a vector of weights rather than one. Bad bytes raise ValueError.
    """
    parsed = _parse(data, start, frames, vectors)
    return (parsed[0], (len(parsed[2]), len(parsed[4]) // 4)) if parsed else None


def join_posteriors(parts: list[Any], vectors: bool) -> tuple[Array, ...]:
    """Decode measured parts (bytes, frames, counts, vectors): offsets, ids, [sizes,] weights."""
    data = b"".join(bytes(part[0]) for part in parts)
    if not (parsed := _parse(data, 0, sum(part[1] for part in parts), vectors)):
        raise ValueError("malformed posteriors")
    counts, ids, sizes = (np.array(numbers, np.int32) for numbers in parsed[1:4])
    return offsets_of(counts), ids, *[sizes] * vectors, np.frombuffer(parsed[4], np.float32)


def map_posteriors(post: Triple, table: Array, scales: Array | None = None) -> Triple:
    """Map ids through a table, drop zero weights, and add up a frame's neighbours that meet.

    `scales` multiply the weights, by id. An id that the table lacks, or maps below zero, raises
    ValueError.
    """
    offsets, ids, weights = post
    if len(ids) and not (0 <= ids.min() <= ids.max() < len(table) and table[ids].min() >= 0):
        raise ValueError("an id is out of range")
    weights = weights if scales is None else weights * scales[ids]
    keep = weights != 0
    frames, ids, weights = frame_of_entry(offsets)[keep], table[ids[keep]], weights[keep]
    first = np.flatnonzero(np.diff(frames, prepend=-1) | np.diff(ids, prepend=-1))
    counts = np.bincount(frames[first], minlength=len(offsets) - 1)
    return offsets_of(counts), ids[first], np.add.reduceat(weights, first)


def _decompress(data: bytes, rows: int, cols: int) -> Array:
    """Kaldi's CM format: a header, four percentiles a column, then a byte a value by columns."""
    least, span = np.frombuffer(data, np.float32, 2)
    ranks = np.frombuffer(data, np.uint16, 4 * cols, 16).reshape(cols, 4)
    percentiles = least + span * np.float32(1 / 65535) * ranks
    codes = np.frombuffer(data, np.uint8, cols * rows, 16 + 8 * cols).reshape(cols, rows)
    code = np.arange(256)
    piece = (code > 64).astype(int) + (code > 192)
    above = (code - np.array([0, 64, 192])[piece]).astype(np.float32)
    rise = np.diff(percentiles, axis=1)[:, piece] * above
    values = (percentiles[:, piece] + rise * (1 / np.array([64, 128, 63]))[piece]).astype(
        np.float32
    )
    return np.take_along_axis(values, codes, axis=1).T


def join_matrices(parts: list[Any], dim: int, limit: float) -> tuple[Array, bool]:
    """Stack parts (bytes, rows, cols, whether CM or float32), and say if they are `bounded`."""
    out, at = np.empty((sum(part[1] for part in parts), dim), np.float32), 0
    for data, rows, _, compressed in parts:
        with np.errstate(all="ignore"):
            if compressed:
                out[at : at + rows] = _decompress(bytes(data), rows, dim)
            else:
                out[at : at + rows] = np.frombuffer(data, np.float32).reshape(rows, dim)
        at += rows
    return out, bounded(out, limit)
