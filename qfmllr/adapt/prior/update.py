"""The transform that is most probable, given fMLLR's statistics and a learned prior.

In white coordinates the prior's precision is a multiple of I, except along the few directions in
which the training speakers differ. kernels/twins/prior.py has the search that this makes cheap. Of
the statistics it needs only the gradient and products with a step, so kept frames serve as well.
"""

import numpy as np

from qfmllr.adapt.estimator import ClassUpdate
from qfmllr.adapt.prior.whitening import Whitening
from qfmllr.arrays import Array
from qfmllr.kernels.definitions import Spectrum
from qfmllr.kernels.prior import most_probable
from qfmllr.model.methods.fmllr_prior import FmllrPrior
from qfmllr.model.methods.transforms import log_det, squared_up
from qfmllr.model.stats.fmllr import FmllrStats

_MOST_STEPS = 100
_TOLERANCE = 5e-3  # stop when a step promises less than this share of the gain so far


class LearnedPrior:
    """A prior, prepared for estimates. Threads may share it."""

    def __init__(self, prior: FmllrPrior):
        self.prior = prior
        whitening = Whitening(prior.moments, prior.mean)
        white = whitening.white(prior.deviations.astype(np.float64))
        variances, mixtures = np.linalg.eigh(white @ white.T)
        floor = 1 / prior.floor_count
        kept = variances > max(1e-3 * floor, 1e-9 * variances[-1])
        directions = (mixtures[:, kept] / np.sqrt(variances[kept])).T @ white
        self._colouring = whitening.colouring
        self._directions, self._variances = directions.astype(np.float32), variances[kept] + floor

    def _precision(self, count: float) -> Spectrum:
        """The prior's precision in white coordinates, over the weight of `count` frames."""
        weight = self.prior.weight_of(count)
        along = 1 / (weight * self._variances)
        return Spectrum(self._directions, along, self.prior.floor_count / weight)

    def floor_scatters(self, count: float) -> Array:
        """(d, d + 1, d + 1): what the prior adds to each G_i, outside its learned directions."""
        precisions, mean, covariance = self.prior.moments
        extended = np.append(mean, 1)
        second = np.outer(extended, extended)
        second[:-1, :-1] += covariance
        back = np.linalg.inv(squared_up(self.prior.mean))
        frames = self._precision(count).rest
        return np.multiply.outer(frames * precisions, back @ second @ back.T)

    def maximise(self, stats: FmllrStats, tolerance: float = _TOLERANCE) -> ClassUpdate:
        """The transform, and its gain over the statistics' point, without the prior's share."""
        w, gradient = most_probable(
            self.prior.mean,
            stats.moved(self.prior.mean).gradient,
            stats.count,
            self._colouring,
            self._precision(stats.count),
            stats.curvature,
            (_MOST_STEPS, tolerance),
        )
        quadratic = np.vdot(w - stats.point, stats.gradient + gradient) / 2
        return ClassUpdate(w, float(quadratic + stats.count * (log_det(w) - log_det(stats.point))))
