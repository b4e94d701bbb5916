"""Files that were joined end to end, as by `cat`. libsndfile would stop at the first joint."""

import mmap
import re
from functools import lru_cache

from qfmllr.errors import FormatError
from qfmllr.io.audio.kinds import id3_size

MP3_LENGTH_TAG = re.compile(rb"(?:Xing|Info)\0\0\0(.)(....)(....)", re.DOTALL)
_OGG_START = b"OggS\0\2" + bytes(8)  # the first page of a stream
_FLAC_START = b"fLaC\0\0\0\x22"
_ID3V1_BYTES = 128
_MP3_FRAME_OR_TAG = re.compile(rb"\xff[\xe2\xe3\xf2\xf3\xfa\xfb]|ID3[\x02-\x04]\0")
# By the version in a frame's header: MPEG 1, 2 and 2.5.
_RATES = {3: (44100, 48000, 32000), 2: (22050, 24000, 16000), 0: (11025, 12000, 8000)}
_MPEG1_KILOBITS = (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0)
_MPEG2_KILOBITS = (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0)


@lru_cache(256)
def _mp3_frame(header: bytes) -> tuple[int, int, bool]:
    """The bytes and the sample rate of a frame, and whether it is mono. No frame has 0 bytes."""
    if len(header) < 4 or header[0] != 0xFF or header[2] >> 2 & 3 == 3:
        return 0, 0, False
    version = header[1] >> 3 & 3
    rate = _RATES[version][header[2] >> 2 & 3]
    samples, kilobits = (1152, _MPEG1_KILOBITS) if version == 3 else (576, _MPEG2_KILOBITS)
    size = samples * 125 * kilobits[header[2] >> 4] // rate
    return size and size + (header[2] >> 1 & 1), rate, header[3] >> 6 == 3


def _is_joined_mp3(data: mmap.mmap, start: int) -> bool:
    """Whether it has more frames than its first one counts, or changes its rate or channels."""
    counted = None
    if tag := MP3_LENGTH_TAG.search(data, start, start + 64):
        counted = int.from_bytes(tag[2], "big")
        has_size = tag[1][0] & 2
        if has_size and len(data) <= start + int.from_bytes(tag[3], "big") + _ID3V1_BYTES:
            return False
    at, found, layouts = start, 0, set()
    while match := _MP3_FRAME_OR_TAG.search(data, at):
        at = match.start()
        size, rate, is_mono = _mp3_frame(data[at : at + 4])
        # Any bytes may look like one header, but a true frame is followed by another.
        if size and data[at + size : at + size + 2] == match[0]:
            found += 1
            layouts.add((rate, is_mono))
            at += size
        else:
            at += id3_size(data[at : at + 10]) or 1
    return len(layouts) > 1 or (counted is not None and found > counted + 1)


def joined_container(descriptor: int) -> str | None:
    """ffmpeg's name for the container, if this regular file is several MP3 or Ogg files."""
    with mmap.mmap(descriptor, 0, access=mmap.ACCESS_READ) as data:
        start = id3_size(data[:10])

        def starts_twice(first_bytes: bytes) -> bool:
            is_first = data[start : start + len(first_bytes)] == first_bytes
            return is_first and data.find(first_bytes, start + 1) > 0

        if starts_twice(_FLAC_START):  # ffmpeg loses frames at each joint
            raise FormatError("is several FLAC files that were joined; join them with sox instead")
        if starts_twice(_OGG_START):
            return "ogg"
        is_mp3 = _MP3_FRAME_OR_TAG.match(data, start) is not None
        return "mp3" if is_mp3 and _is_joined_mp3(data, start) else None
