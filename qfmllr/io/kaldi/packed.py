"""Entries left as the bytes that were read, so that one kernel call can decode many of them.

For an utterance of a few seconds, Python's overhead costs more than the decoding.
"""

import re
import struct
from typing import NamedTuple

import numpy as np

from qfmllr import kernels
from qfmllr.arrays import Array
from qfmllr.io.kaldi.tokens import Codec, Decoder, Encoder

_USUAL = re.compile(rb"FM \x04....\x04....|(CM ).{16}", re.S)
_FLOAT_SHAPE, _COMPRESSED_SHAPE = struct.Struct("<4xixi"), struct.Struct("<11xii")
_MOST_VALUES = 1 << 20  # a larger matrix is read straight into its own memory


class PackedMatrix(NamedTuple):
    data: Array  # float32 values, their bytes, or a CM matrix's bytes from its header on
    num_frames: int
    dim: int
    compressed: bool

    @classmethod
    def of(cls, matrix: Array) -> "PackedMatrix":
        return cls(matrix, len(matrix), matrix.shape[1], False)

    def unpacked(self) -> Array:
        if self.data.dtype == np.float32:
            return self.data
        return kernels.join_matrices([self], self.dim, np.inf)[0]


def _read(decoder: Decoder) -> PackedMatrix:
    source = decoder.source
    if decoder.binary and (usual := _USUAL.match(source.data, source.at)):
        compressed = usual.lastindex == 1
        rows, cols = (_COMPRESSED_SHAPE if compressed else _FLOAT_SHAPE).unpack(usual[0])
        if rows > 0 and 0 < rows * cols <= _MOST_VALUES:
            source.at += 3 if compressed else 13
            data = source.view(16 + (8 + rows) * cols if compressed else 4 * rows * cols)
            return PackedMatrix(data, rows, cols, compressed)
    return PackedMatrix.of(decoder.matrix())


def _write(out: Encoder, matrix: PackedMatrix) -> None:
    out.matrix(matrix.unpacked())


def _detach(matrix: PackedMatrix) -> PackedMatrix:
    return matrix._replace(data=matrix.data.copy()) if matrix.data.dtype == np.uint8 else matrix


PACKED_MATRIX = Codec("matrices", _read, _write, _detach)
