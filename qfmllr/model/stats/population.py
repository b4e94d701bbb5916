"""What a round over a population's speech gives: all that a new model is made from."""

from dataclasses import dataclass

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.model.stats.summable import Summable

MOST_SPEAKERS = 500  # whose transforms and voices are kept
VOICE_RANK = 4  # the columns of the (d, k) matrix that describes a voice
INPUTS = ("another model", "other options", "other transcripts or speakers", "other recordings")


def voice_width(dim: int) -> int:
    """Of a speaker's row: the frames of speech, and a matrix from each half of them."""
    return 1 + 2 * dim * min(dim, VOICE_RANK)


@dataclass
class PopulationStats(Summable):
    """Sums are each Gaussian's of gamma [1, y, x, y^2, x^2], for adapted y and unadapted x.

    The last four fields are 0 or empty where they are unknown, as in files of earlier versions.
    """

    fitted: Array  # (M, 1 + 4d) of all speech but that which checks the new model
    held_out: Array  # (M, 1 + 4d) of that speech
    transforms: Array  # (N, d, d + 1) of the speakers
    tally: Array  # utterances that were used, flagged and skipped; and the speakers with any frames
    durations: Array  # the frames of speech, and how many the old model expects in the same states
    words: Array  # those that were aligned, and of those the doubtful or unknown ones
    voices: Array  # (N, voice_width) of the speakers
    inputs: Array  # a checksum for each of INPUTS

    @classmethod
    def empty(cls, num_gaussians: int, dim: int) -> "PopulationStats":
        sums = num_gaussians, 1 + 4 * dim
        shapes: tuple[int | tuple[int, ...], ...]
        shapes = sums, sums, (0, dim, dim + 1), 4, 2, 2, (0, voice_width(dim)), len(INPUTS)
        return cls(*(np.zeros(shape) for shape in shapes))

    def other_input(self, checksums: Array) -> str:
        """Which of INPUTS the statistics were gathered with; empty if none is known to differ."""
        differs = (self.inputs != checksums) & (self.inputs != 0) & (checksums != 0)
        return INPUTS[np.argmax(differs)] if differs.any() else ""

    def __add__(self, other: "PopulationStats") -> "PopulationStats":
        if not isinstance(other, PopulationStats) or other.fitted.shape != self.fitted.shape:
            raise QfmllrError("the statistics are of different types, or for different models")
        if cause := other.other_input(self.inputs):
            raise QfmllrError(f"the statistics were gathered with {cause} than those before them")
        return PopulationStats(
            self.fitted + other.fitted,
            self.held_out + other.held_out,
            np.concatenate([self.transforms, other.transforms])[:MOST_SPEAKERS],
            self.tally + other.tally,
            self.durations + other.durations,
            self.words + other.words,
            np.concatenate([self.voices, other.voices])[:MOST_SPEAKERS],
            np.maximum(self.inputs, other.inputs),
        )
