"""A model in 16-bit integers, with which a search scores twice as many frames at a time.

Frames and means are counted in steps of about a thousandth of the model's whole spread. A score is
peak - factor * sum((scale * (frame - mean) / 2^15)^2), which is right to about 0.05.
"""

from typing import NamedTuple

import numpy as np

from qfmllr.arrays import Array, round_up
from qfmllr.model.gmm import Gmm, once_for_each_model

_LARGEST = 2**14 - 1  # of a frame or a mean, so that their difference fits
_SPREADS = 16  # that lie between the centre and the largest value; a frame beyond is clipped
_BLOCK = 2048  # Gaussians, so that a large model needs no large temporaries


class Rounded(NamedTuple):
    steps: Array  # (2, d) float32: the centre, and the number of steps in one unit
    rows: Array  # (M, d') int32 for an even d': each Gaussian's int16 means, and then its scales
    terms: Array  # (M, 2) float32: its peak and its factor


@once_for_each_model
def rounded(gmm: Gmm) -> Rounded:
    """A Gaussian's scales have the length 2^15, so that no sum of squares can overflow."""
    count, dim = gmm.precisions.shape
    some = slice(None, None, count // _BLOCK + 1)
    means = gmm.scaled_means[some] / gmm.precisions[some]
    centre = means.mean(axis=0)
    spread = np.sqrt(means.var(axis=0) + (1 / gmm.precisions[some]).mean(axis=0))
    per_unit = _LARGEST / (_SPREADS * spread)
    rows, terms = np.zeros((count, 2, round_up(dim, 2)), np.int16), np.empty((count, 2), np.float32)
    for own in (slice(at, at + _BLOCK) for at in range(0, count, _BLOCK)):
        means, scales = gmm.scaled_means[own] / gmm.precisions[own], np.sqrt(gmm.precisions[own])
        scales /= per_unit
        squared_length = np.einsum("ij,ij->i", scales, scales)
        rows[own, 0, :dim] = np.rint((means - centre) * per_unit).clip(-_LARGEST, _LARGEST)
        rows[own, 1, :dim] = np.rint(scales * ((2**15 - 1) / np.sqrt(squared_length))[:, None])
        terms[own, 0] = gmm.constants[own] + np.einsum("ij,ij->i", means, gmm.scaled_means[own]) / 2
        terms[own, 1] = squared_length / 2
    return Rounded(np.stack([centre, per_unit]), rows.reshape(count, -1).view(np.int32), terms)
