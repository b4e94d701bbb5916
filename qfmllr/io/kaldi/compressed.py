"""Kaldi's compressed matrices: CM (a byte, by column percentiles), CM2 (two bytes), CM3 (one)."""

import struct
from typing import Any

import numpy as np

from qfmllr import kernels
from qfmllr.arrays import Array
from qfmllr.errors import FormatError, QfmllrError
from qfmllr.io.inputs import Input, check_size

_CODES: dict[bytes, Any] = {b"CM2": np.uint16, b"CM3": np.uint8}


def _percentiles(least: float, span: float, codes: Array) -> Array:
    values: Array = np.float32(least) + np.float32(span) * np.float32(1 / 65535) * codes
    return values


def read(source: Input, tag: bytes) -> Array:
    """The float32 matrix that follows a three-byte tag."""
    if tag != b"CM " and source.take(1) != b" ":
        raise FormatError("a compressed matrix has a corrupt header")
    least, span, rows, cols = struct.unpack("<ffii", header := source.take(16))
    check_size(4 * rows * cols, (rows, cols))
    if cols == 0:
        if source.peek(4) == bytes(4):  # Kaldi pads the header of an empty matrix
            source.take(4)
        return np.zeros((0, 0), np.float32)
    if tag == b"CM ":
        data = header + source.array(np.uint8, (8 + rows, cols)).data
        return kernels.join_matrices([(data, rows, cols, True)], cols, np.inf)[0]
    with np.errstate(all="ignore"):
        values = source.array(_CODES[tag], (rows, cols)).astype(np.float32)
        values *= np.float32(span / np.iinfo(_CODES[tag]).max)
        values += np.float32(least)
    return values


def encode(matrix: Array, tag: bytes) -> bytes:
    """A non-empty matrix in the format of a three-byte tag."""
    matrix = np.asarray(matrix, np.float32)
    if not np.isfinite(matrix).all():
        raise QfmllrError("a matrix that holds NaN or infinity cannot be compressed")
    least = float(matrix.min())
    span = float(matrix.max()) - least or 1 + abs(least)
    header = tag.strip() + b" " + struct.pack("<ffii", least, span, *matrix.shape)
    if tag != b"CM ":
        steps = np.rint((matrix - least) / span * np.iinfo(_CODES[tag]).max)
        return header + bytes(steps.astype(_CODES[tag]).tobytes())
    quartiles = np.percentile(matrix, [0, 25, 75, 100], axis=0).T
    rank = np.arange(4)  # the four codes of a column must rise strictly
    codes = np.clip(np.rint((quartiles - least) / span * 65535) - rank, 0, 65532)
    codes = (np.maximum.accumulate(codes, axis=1) + rank).astype(np.uint16)
    columns = [
        np.rint(np.interp(column, knots, [0, 64, 192, 255])).astype(np.uint8).tobytes()
        for column, knots in zip(matrix.T, _percentiles(least, span, codes), strict=True)
    ]
    return b"".join([header, codes.tobytes(), *columns])
