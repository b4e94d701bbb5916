"""Kaldi's i-vector model, as in its final.ie, and the statistics that train it.

Given the i-vector x, Gaussian g of a UBM has the mean M_g x and the full covariance Sigma_g. The
prior of x has unit variance, and the mean (prior_offset, 0, ..., 0). There are G Gaussians, D
features and S dimensions of x. A "packed" symmetric matrix is its lower triangle, row by row.
"""

from dataclasses import dataclass
from functools import cache
from math import isqrt

import numpy as np

from qfmllr.arrays import Array


@cache
def lower_triangle(n: int) -> Array:
    """The positions of a packed matrix's elements in the flattened n x n matrix."""
    return np.flatnonzero(np.tri(n))


@cache
def _places_when_packed(n: int) -> Array:
    places = np.zeros((n, n), np.intp)
    places.flat[lower_triangle(n)] = np.arange(n * (n + 1) // 2)
    return np.maximum(places, places.T)


def pack(matrices: Array) -> Array:
    n = matrices.shape[-1]
    return matrices.reshape(*matrices.shape[:-2], n * n).take(lower_triangle(n), axis=-1)


def unpack(packed: Array) -> Array:
    return packed.take(_places_when_packed(isqrt(2 * packed.shape[-1])), axis=-1)


@dataclass(frozen=True)
class IvectorModel:
    """All arrays are float64."""

    weights: Array  # (G,)
    projections: Array  # (G, D, S): M
    precisions: Array  # (G, D, D): the inverse of Sigma
    prior_offset: float

    @property
    def ivector_dim(self) -> int:
        return int(self.projections.shape[2])

    @property
    def means(self) -> Array:
        """(G, D): at the prior's mean."""
        means: Array = self.prior_offset * self.projections[:, :, 0]
        return means

    def describe(self) -> str:
        return "{} Gaussians, {} features and {} dimensions".format(*self.projections.shape)


@dataclass
class IvectorModelStats:
    """Sums over utterances. In each, Gaussian g has the count n_g and the sum of frames f_g."""

    log_likelihood: float
    counts: Array  # (G,): n_g
    cross: Array  # (G, D, S): f_g E[x]', Kaldi's Y
    moments: Array  # (G, packed S): n_g E[x x'], Kaldi's R
    scatters: Array  # (G, packed D), of the frames; with no rows, the variances are not updated
    num_ivectors: float
    ivector_sum: Array  # (S,): E[x]
    ivector_scatter: Array  # (packed S,): E[x x']

    def add(self, other: "IvectorModelStats") -> None:
        for name, value in vars(other).items():
            vars(self)[name] += value
