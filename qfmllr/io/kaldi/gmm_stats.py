"""Kaldi's accumulator files, which gmm-sum-accs and gmm-est read. We only write them."""

import struct
from functools import cache
from itertools import pairwise

import numpy as np

from qfmllr.arrays import Array
from qfmllr.io.kaldi.tokens import Encoder
from qfmllr.io.outputs import Output
from qfmllr.model.stats.gmm import GmmStats

_ALL_FLAGS = struct.pack("<bH", -2, 15)  # a uint16: means, variances, weights and transitions


@cache
def _headers(count: int, dim: int) -> tuple[bytes, bytes, bytes]:
    """What comes before a pdf's occupancies, its sums, and its sums of squares."""
    rows, columns = struct.pack("<bi", 4, count), struct.pack("<bi", 4, dim)
    sizes = b"<GMMACCS> <VECSIZE> " + columns + b"<NUMCOMPONENTS> " + rows
    return (
        sizes + b"<FLAGS> " + _ALL_FLAGS + b"<OCCUPANCY> FV " + rows,
        b"<MEANACCS> FM " + rows + columns,
        b"<DIAGVARACCS> FM " + rows + columns,
    )


def _put_sums(out: Encoder, all_sums: Array, offsets: list[int]) -> None:
    """Each pdf's sums of gamma [1, x, x^2], as float32."""
    dim = all_sums.shape[1] // 2
    counts, sums, squares = (
        np.ascontiguousarray(part, np.float32) for part in np.hsplit(all_sums, [1, 1 + dim])
    )
    for start, stop in pairwise(offsets):
        for header, part in zip(_headers(stop - start, dim), (counts, sums, squares), strict=True):
            out.parts += header, part[start:stop].data
        out.raw(b"</GMMACCS> ")


def write_ubm_stats(output: Output, sums: Array) -> None:
    """In binary, for a single GMM."""
    _put_sums(out := Encoder(binary=True), sums, [0, len(sums)])
    output.write(b"".join(out.parts))


def write_gmm_stats(output: Output, stats: GmmStats) -> None:
    """In binary: the counts of transitions, then each pdf's sums, then the totals."""
    out = Encoder(binary=True)
    out.vector(stats.transition_counts, np.float64)
    out.token("<NUMPDFS>")
    out.integer(stats.gmm.num_pdfs)
    _put_sums(out, stats.sums, stats.gmm.offsets.tolist())
    out.token("<total_like>")
    out.number(stats.log_likelihood, np.float64)
    out.token("<total_frames>")
    out.number(stats.num_frames, np.float64)
    output.write(b"".join(out.parts))
