"""Audio that is being read, whatever its format."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from qfmllr.arrays import Array

BLOCK_BYTES = 1 << 20
_MOST_MISSING = 0.1  # the share that a recording may lack, and still stand for the whole


class Sound(ABC):
    """A source of samples. Its warnings and errors lack a subject, as in "is truncated"."""

    rate: int
    channels: int
    frames: int | None  # as far as the header and the file's size tell
    promised: int | None = None  # frames that it should have; final after the last block
    centre = 0  # the channel that has the speech in surround sound
    is_fine = False  # the samples have more than 16 bits
    warnings: list[str]  # complete after the last block

    @abstractmethod
    def blocks(self) -> Iterator[Array]:
        """(frames, channels) arrays on the 16-bit scale: int16, or float32 if `is_fine`."""

    def close(self) -> None:  # noqa: B027
        """Release what the sound holds, if anything."""

    def command(self, path: str, rate: float, channel: int | None) -> str:
        """If a program decodes the file: an entry of wav.scp for one channel, or all, at `rate`."""
        return ""

    def is_cut_short(self, seconds: float) -> bool:
        """Whether much is missing, if only this much could be read."""
        return seconds * self.rate < (1 - _MOST_MISSING) * (self.promised or 0)

    def _check_length(self, found: int) -> None:
        if self.promised is not None and found < self.promised:
            self.warnings.append(
                f"is truncated: it has {found / self.rate:.2f} s "
                f"of the {self.promised / self.rate:.2f} s that its header promises"
            )

    def _note_unread(self, found: int, unread: int) -> None:
        """For a WAV file with more frames than its header gives."""
        self.promised = found + unread
        self.warnings.append(
            f"goes on after the {found / self.rate:.2f} s that its header gives, and the rest "
            "was not read; the header is wrong, or several files were joined"
        )


class Wave(Sound):
    """Audio that is wholly in memory, as small files and an archive's entries are."""

    def __init__(self, samples: Array, rate: int, centre: int = 0):
        self.samples, self.rate, self.centre, self.warnings = samples, rate, centre, []
        self.frames, self.channels = samples.shape
        self.is_fine = samples.dtype != np.int16

    def blocks(self) -> Iterator[Array]:
        step = BLOCK_BYTES // 2
        return (self.samples[at : at + step] for at in range(0, len(self.samples), step))


def surround_centre(channels: int, in_vorbis_order: bool = False) -> int:
    """For FLAC and Ogg, in which five channels or more are always surround sound."""
    if channels < 5:
        return 0
    return 1 if in_vorbis_order else 2


def to_int16(samples: Array) -> Array:
    """Round float32 samples on the 16-bit scale, in place, and clip them as a converter would."""
    np.rint(samples, out=samples)
    return np.clip(samples, -32768, 32767, out=samples).astype(np.int16)
