"""What a round over a population's speech gives: all that a new model is made from."""

from dataclasses import dataclass

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.model.stats.summable import Summable

MOST_TRANSFORMS = 500  # that are kept to learn a prior from


@dataclass
class PopulationStats(Summable):
    """Sums are each Gaussian's of gamma [1, y, x, y^2, x^2], for adapted y and unadapted x."""

    fitted: Array  # (M, 1 + 4d) of all speech but that which checks the new model
    held_out: Array  # (M, 1 + 4d) of that speech
    transforms: Array  # (N, d, d + 1) of the speakers
    # Utterances that were used, flagged and skipped; and the speakers that have any frames.
    tally: Array
    # The frames of speech, and how many the old model expects in the same states. 0 if unknown.
    durations: Array

    @classmethod
    def empty(cls, num_gaussians: int, dim: int) -> "PopulationStats":
        shape = num_gaussians, 1 + 4 * dim
        transforms = np.zeros((0, dim, dim + 1))
        return cls(np.zeros(shape), np.zeros(shape), transforms, np.zeros(4), np.zeros(2))

    def __add__(self, other: "PopulationStats") -> "PopulationStats":
        if not isinstance(other, PopulationStats) or other.fitted.shape != self.fitted.shape:
            raise QfmllrError("the statistics are of different types, or for different models")
        return PopulationStats(
            self.fitted + other.fitted,
            self.held_out + other.held_out,
            np.concatenate([self.transforms, other.transforms])[:MOST_TRANSFORMS],
            self.tally + other.tally,
            self.durations + other.durations,
        )
