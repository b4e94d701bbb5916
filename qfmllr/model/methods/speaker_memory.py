"""What is remembered of a speaker from clip to clip. It holds sums, and no speech."""

from dataclasses import dataclass, field

import numpy as np

from qfmllr.arrays import Array
from qfmllr.model.stats.fmllr import ClassStats


@dataclass(frozen=True, eq=False)
class SpeakerMemory:
    model: int  # a checksum of its Gaussians
    cmvn: Array | None = None  # (2, c + 1) statistics of the cepstra; None before the first clip
    fmllr: ClassStats | None = None  # exact statistics, of features with the mean of `cmvn` removed
    scale_sums: Array = field(default_factory=lambda: np.zeros(4))  # see asr/scale.py
