"""Whole 16-bit FLAC files through miniaudio, which decodes them faster than libsndfile.

miniaudio passes over damage in silence. So its result counts only if the file holds nothing but
sound frames, with exactly the samples that the header promises. Any other file is left to
libsndfile, which reports the damage.
"""

import numpy as np

from qfmllr.io.audio.sound import Wave, surround_centre

_MOST_SAMPLES = 1 << 23  # over all channels; a longer file is read in blocks, to save memory
_STREAM_INFO = (b"fLaC\x00\0\0\x22", b"fLaC\x80\0\0\x22")  # the first block, of 34 bytes
_LAST_BLOCK = 0x80  # a flag, beside the type of a block of metadata
_HIGHEST_BLOCK_TYPE = 6
_CHECKSUM_PERIOD = 32767  # x^32767 is 1, modulo the checksum's polynomial


def _first_frame(data: bytes) -> int | None:
    """Where the frames start, after the blocks of metadata. None if those lead elsewhere."""
    at, flags = 4, 0
    while not flags & _LAST_BLOCK:
        if at + 4 > len(data) or data[at] & ~_LAST_BLOCK > _HIGHEST_BLOCK_TYPE:
            return None
        flags = data[at]
        at += 4 + int.from_bytes(data[at + 1 : at + 4], "big")
    return at if data[at : at + 2] in (b"\xff\xf8", b"\xff\xf9") else None


def _is_only_frames(data: bytes, start: int) -> bool:
    """False if other bytes lie between or after the frames, as when two files were joined.

    A frame ends with a CRC-16, which makes it a multiple of x^15 + x + 1 as a polynomial over
    bits. Frames end to end are a multiple too, so one remainder checks them all.
    """
    padded = np.zeros(-(-(len(data) - start) // _CHECKSUM_PERIOD) * _CHECKSUM_PERIOD, np.uint8)
    padded[: len(data) - start] = np.frombuffer(data, np.uint8, offset=start)
    folded = np.bitwise_xor.reduce(padded.reshape(-1, _CHECKSUM_PERIOD))
    remainder = int.from_bytes(folded.tobytes(), "big")
    for power in range(14, -1, -1):
        step = 1 << power  # for a power of two, x^(15 step) equals x^step + 1
        while high := remainder >> 15 * step:
            remainder = (remainder & (1 << 15 * step) - 1) ^ (high << step) ^ high
    return remainder == 0


def decode_flac(data: bytes) -> Wave | None:
    """None unless this is a sound 16-bit FLAC file of known and moderate length."""
    if not data.startswith(_STREAM_INFO):
        return None
    # 20 bits of sample rate, 3 of channels less one, 5 of sample size less one, and 36 of length.
    fields = int.from_bytes(data[18:26], "big")
    rate, channels = fields >> 44, (fields >> 41 & 7) + 1
    bits, frames = (fields >> 36 & 31) + 1, fields & (1 << 36) - 1
    if bits != 16 or not rate or not 0 < frames * channels <= _MOST_SAMPLES:
        return None
    start = _first_frame(data)
    if start is None or not _is_only_frames(data, start):
        return None
    import miniaudio

    try:
        samples = np.frombuffer(miniaudio.flac_read_s16(data).samples, np.int16)
    except miniaudio.DecodeError:
        return None
    if len(samples) != frames * channels:
        return None
    return Wave(samples.reshape(frames, channels), rate, surround_centre(channels))
