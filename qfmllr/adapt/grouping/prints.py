"""A recording's voice print, and the space in which prints are compared.

A print has the number of frames, a vector of k numbers, and a sample of that vector's noise.
"""

from collections.abc import Callable

import numpy as np

from qfmllr.adapt.grouping.tuning import TUNING
from qfmllr.arrays import Array
from qfmllr.model.gmm import Gmm

_TINY = 1e-8  # a variance, for a column that never changes


def _vector(cepstra: Array) -> Array:
    """(k,) the means, log deviations and correlations of (T, d) cepstra."""
    mean = cepstra.mean(axis=0, dtype=np.float64)
    centred = cepstra - mean
    covariance = centred.T @ centred / len(cepstra)
    deviations = np.sqrt(covariance.diagonal() + _TINY)
    pairs = np.triu_indices(min(len(mean), TUNING.correlated_cepstra), 1)
    correlations = (covariance / np.outer(deviations, deviations))[pairs]
    return np.concatenate([mean, np.log(deviations), correlations])


class VoicePrints:
    """Threads may share it."""

    def __init__(self, gmm: Gmm, features: Callable[[Array], Array]):
        """Neither is used: means in classes of the model's states told voices apart no better."""

    def __call__(self, cepstra: Array) -> Array:
        """(1 + 2k,) float32, from (T, d) static cepstra that still have their mean."""
        frames = len(cepstra)
        if not TUNING.least_frames <= frames < TUNING.enough_frames:
            size = len(_vector(np.zeros((1, cepstra.shape[1]))))
            return np.zeros(1 + 2 * size, np.float32)
        in_first = np.arange(frames) * 4 // frames % 2 == 0
        noise = (_vector(cepstra[in_first]) - _vector(cepstra[~in_first])) * np.sqrt(frames / 4)
        return np.concatenate([[frames], _vector(cepstra), noise], dtype=np.float32)


def whitened(prints: Array) -> Array:
    """(N, k) vectors, in which the noise of a print of T frames has a squared length of 1 / T."""
    vectors, noise = np.split(prints[:, 1:], 2, axis=1)
    count, size = vectors.shape
    covariance = (noise.T @ noise).astype(np.float64) / count
    trust = count / (count + size)
    covariance = trust * covariance + np.diag((1 - trust) * covariance.diagonal() + _TINY)
    whitening = np.linalg.inv(np.linalg.cholesky(size * covariance)).astype(np.float32)
    return (vectors - vectors.mean(axis=0)) @ whitening.T
