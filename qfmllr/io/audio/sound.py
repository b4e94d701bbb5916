"""Audio that is being read, whatever its format."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from qfmllr.arrays import Array

BLOCK_BYTES = 1 << 20


class Sound(ABC):
    """A source of samples. Its warnings and errors lack a subject, as in "is truncated"."""

    rate: int
    channels: int
    frames: int | None  # as far as the header and the file's size tell
    is_fine = False  # the samples have more than 16 bits
    warnings: list[str]  # complete after the last block

    @abstractmethod
    def blocks(self) -> Iterator[Array]:
        """(frames, channels) arrays on the 16-bit scale: int16, or float32 if `is_fine`."""

    def close(self) -> None:  # noqa: B027
        """Release what the sound holds, if anything."""

    def _check_length(self, found: int, promised: int | None) -> None:
        if promised is not None and found < promised:
            self.warnings.append(
                f"is truncated: it has {found / self.rate:.2f} s "
                f"of the {promised / self.rate:.2f} s that its header promises"
            )


class Wave(Sound):
    """Audio that is wholly in memory, as small files and an archive's entries are."""

    def __init__(self, samples: Array, rate: int):
        self.samples, self.rate, self.warnings = samples, rate, []
        self.frames, self.channels = samples.shape
        self.is_fine = samples.dtype != np.int16

    def blocks(self) -> Iterator[Array]:
        step = BLOCK_BYTES // 2
        return (self.samples[at : at + step] for at in range(0, len(self.samples), step))


def to_int16(samples: Array) -> Array:
    """Round float32 samples on the 16-bit scale, in place, and clip them as a converter would."""
    np.rint(samples, out=samples)
    return np.clip(samples, -32768, 32767, out=samples).astype(np.int16)
