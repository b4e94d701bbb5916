"""Kaldi's accumulator files, which gmm-sum-accs and gmm-est read. We only write them."""

import struct
from functools import cache
from itertools import pairwise

import numpy as np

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


def write_gmm_stats(output: Output, stats: GmmStats) -> None:
    """In binary: the counts of transitions, then each pdf's sums as float32, then the totals."""
    dim, out = stats.dim, Encoder(binary=True)
    out.vector(stats.transition_counts, np.float64)
    out.token("<NUMPDFS>")
    out.integer(stats.gmm.num_pdfs)
    counts, sums, squares = (
        np.ascontiguousarray(part, np.float32) for part in np.hsplit(stats.sums, [1, 1 + dim])
    )
    for start, stop in pairwise(stats.gmm.offsets.tolist()):
        for header, part in zip(_headers(stop - start, dim), (counts, sums, squares), strict=True):
            out.parts += header, part[start:stop].data
        out.raw(b"</GMMACCS> ")
    out.token("<total_like>")
    out.number(stats.log_likelihood, np.float64)
    out.token("<total_frames>")
    out.number(stats.num_frames, np.float64)
    output.write(b"".join(out.parts))
