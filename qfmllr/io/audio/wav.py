"""The WAV container: its header, however the writer left it, and plain 16-bit files."""

import struct
from collections.abc import Callable
from typing import NamedTuple

from qfmllr.arrays import Array
from qfmllr.errors import FormatError

_LONGEST_HEADER = 1 << 24
_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_FRONT_THREE = 0b111  # left, right and centre, in a mask of channels
LONG_TAIL = 4096  # bytes after the samples that cannot be mere padding
_CHUNK = struct.Struct("<4sI")
_FORMAT = struct.Struct(
    "<HHIIHH"
)  # coding, channels, rate, bytes per second, bytes per frame, bits


class WavHeader(NamedTuple):
    is_pcm16: bool
    is_compressed: bool
    rate: int
    channels: int
    centre: int  # as in `Sound`
    frame_bytes: int
    size: int  # of the header
    data_bytes: int | None  # None where the writer could not go back to fill it in


def parse_header(peek: Callable[[int], bytes], embedded: bool = False) -> WavHeader | None:
    """None if this is no WAV file. `peek(n)` gives its first n bytes, or all that there are.

    A size of 0 stands for an unknown one, unless the file is `embedded` in an archive.
    """
    start = peek(12)
    if start[:4] != b"RIFF" or start[8:] != b"WAVE":
        return None
    at, layout = 12, None
    while at < _LONGEST_HEADER and len(head := peek(at + 8)) == at + 8:
        name, size = _CHUNK.unpack_from(head, at)
        at += 8
        if name == b"fmt " and len(body := peek(at + min(size, 26))[at:]) >= _FORMAT.size:
            coding, channels, rate, _, frame_bytes, bits = _FORMAT.unpack_from(body)
            mask = 0
            if coding == _EXTENSIBLE:
                mask = int.from_bytes(body[20:24], "little")
                coding = int.from_bytes(body[24:26], "little")
            if not (channels and rate):
                raise FormatError("has a WAV header with no channels or no sample rate")
            is_pcm16 = (coding, bits) == (_PCM, 16)
            centre = 2 if channels > 2 and mask & _FRONT_THREE == _FRONT_THREE else 0
            frame_bytes = 2 * channels if is_pcm16 else frame_bytes
            layout = is_pcm16, coding not in (_PCM, _FLOAT), rate, channels, centre, frame_bytes
        elif name == b"data" and layout:
            # Programs that write to a stream put 0 here, or nearly 2^31, or nearly 2^32.
            is_placeholder = 0x7FFF0000 <= size <= 0x80000000 or size >= 0xFFFF0000
            is_streamed = is_placeholder or (size == 0 and not embedded)
            return WavHeader(*layout, at, None if is_streamed else size)
        at += size + size % 2
    raise FormatError("has a WAV header that is cut short or corrupt")


def is_more_audio(tail: bytes) -> bool:
    """Whether what follows a WAV file's samples is other than a chunk of notes, or padding."""
    if len(tail) < LONG_TAIL or not any(tail):
        return False
    return tail.startswith(b"RIFF") or not tail.removeprefix(b"\0")[:3].isalnum()


def wav_bytes(samples: Array, rate: int) -> bytes:
    """A 16-bit WAV file of (frames, channels) samples."""
    data, channels = samples.astype("<i2").tobytes(), samples.shape[1]
    layout = _FORMAT.pack(_PCM, channels, rate, 2 * channels * rate, 2 * channels, 16)
    chunks = _CHUNK.pack(b"fmt ", len(layout)) + layout + _CHUNK.pack(b"data", len(data))
    return _CHUNK.pack(b"RIFF", 4 + len(chunks) + len(data)) + b"WAVE" + chunks + data
