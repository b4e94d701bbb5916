"""A recording's voice print, and the space in which prints are compared.

A print has the number of frames, a vector of k numbers, and a sample of that vector's noise.
"""

from functools import cache

import numpy as np

from qfmllr.adapt.grouping.tuning import TUNING
from qfmllr.arrays import Array

_TINY = 1e-8  # a variance, for a column that never changes


def _vectors(moments: Array) -> Array:
    """(n, k) means, log deviations and correlations, from n sums of [x, 1] [x, 1]'."""
    moments = moments / np.maximum(moments[:, -1:, -1:], 1)
    means = moments[:, -1, :-1]
    covariances = moments[:, :-1, :-1] - means[:, :, None] * means[:, None, :]
    deviations = np.sqrt(covariances.diagonal(axis1=1, axis2=2).clip(min=_TINY))
    rows, columns = _pairs(min(means.shape[1], TUNING.correlated_cepstra))
    correlations = covariances[:, rows, columns] / (deviations[:, rows] * deviations[:, columns])
    return np.concatenate([means, np.log(deviations), correlations], axis=1)


@cache
def _pairs(dim: int) -> tuple[Array, ...]:
    return np.triu_indices(dim, 1)


def voice_print(cepstra: Array) -> Array:
    """(1 + 2k,) float32, from (T, d) static cepstra that still have their mean.

    A recording that should stay alone counts as empty. The halves are every second quarter, so
    that each has one of the silent ends.
    """
    frames = len(cepstra) if TUNING.least_frames <= len(cepstra) < TUNING.enough_frames else 0
    extended = np.ones((frames, cepstra.shape[1] + 1))
    extended[:, :-1] = cepstra[:frames]
    quarters = [part.T @ part for part in np.array_split(extended, 4)]
    odd, even = quarters[0] + quarters[2], quarters[1] + quarters[3]
    whole, first, second = _vectors(np.array([odd + even, odd, even]))
    noise = (first - second) * np.sqrt(frames / 4)
    return np.concatenate([[frames], whole, noise], dtype=np.float32)


def whitened(prints: Array) -> Array:
    """(N, k) vectors, in which the noise of a print of T frames has a squared length of 1 / T."""
    vectors, noise = np.split(prints[:, 1:], 2, axis=1)
    count, size = vectors.shape
    covariance = (noise.T @ noise).astype(np.float64) / count
    trust = count / (count + size)
    covariance = trust * covariance + np.diag((1 - trust) * covariance.diagonal() + _TINY)
    whitening = np.linalg.inv(np.linalg.cholesky(size * covariance)).astype(np.float32)
    return (vectors - vectors.mean(axis=0)) @ whitening.T
