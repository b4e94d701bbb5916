"""A Gaussian prior over feature transforms, learned from those of the training speakers."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.model.gmm import Gmm

_PIECE = 4096  # Gaussians at a time, so that a large model needs no large temporaries
_SAME_MODEL = 1e-3  # moments differ by less than this after rounding, as in a text copy


class ModelMoments(NamedTuple):
    """Expectations for a frame that a model emits, with all pdfs equally likely."""

    precisions: Array  # (d,) of the frame's Gaussian
    mean: Array  # (d,)
    covariance: Array  # (d, d)

    @classmethod
    def of(cls, gmm: Gmm) -> "ModelMoments":
        weights = gmm.weights / np.float32(gmm.weights.sum(dtype=np.float64))
        pieces = [slice(at, at + _PIECE) for at in range(0, gmm.num_gaussians, _PIECE)]
        precisions, mean = np.zeros(gmm.dim), np.zeros(gmm.dim)
        for m in pieces:
            precisions += weights[m] @ gmm.precisions[m]
            mean += weights[m] @ (gmm.scaled_means[m] / gmm.precisions[m])
        covariance = np.zeros((gmm.dim, gmm.dim))
        for m in pieces:
            variances = 1 / gmm.precisions[m]
            centred = gmm.scaled_means[m] * variances - mean.astype(np.float32)
            centred *= np.sqrt(weights[m])[:, None]
            covariance += centred.T @ centred + np.diag(weights[m] @ variances)
        return cls(precisions, mean, covariance)

    def distance(self, other: "ModelMoments") -> float:
        """The largest difference in any entry, as a share of the features' spread."""
        spread = np.sqrt(np.diag(self.covariance))
        differences = (
            other.precisions / self.precisions - 1,
            (other.mean - self.mean) / spread,
            (other.covariance - self.covariance) / np.outer(spread, spread),
        )
        return max(float(np.abs(difference).max()) for difference in differences)


@dataclass(frozen=True, eq=False)
class FmllrPrior:
    """A Gaussian over the entries of [A b].

    Its covariance is the sum of the outer products of `deviations`, plus the inverse of
    floor_count * H. H is the expected curvature of one frame's objective, which `moments` give.
    """

    mean: Array  # (d, d + 1)
    deviations: Array  # (rank, d, d + 1) float32
    floor_count: float
    data_weight: float  # of a frame's log-likelihood, against the prior's log-density
    growth_count: float  # the weight grows by that much again with every so many frames
    max_count: float  # more frames than this do without the prior
    moments: ModelMoments  # they also tell its model from any other
    num_speakers: int

    @property
    def dim(self) -> int:
        return len(self.mean)

    def weight_of(self, count: float) -> float:
        """What each frame counts for, when there are so many.

        A transform fitted to one utterance mostly confirms that utterance's first-pass errors. With
        more speech no one error has much say, so the data deserve more trust.
        """
        return self.data_weight * (1 + count / self.growth_count)

    def check_model(self, gmm: Gmm) -> None:
        if self.dim != gmm.dim:
            raise QfmllrError(f"the prior has dimension {self.dim}, but the model {gmm.dim}")
        if not self.moments.distance(ModelMoments.of(gmm)) < _SAME_MODEL:
            raise QfmllrError(
                "the prior was trained for another model; give the one that adapted features go "
                "to (final.mdl, not final.alimdl), or train the prior again"
            )
