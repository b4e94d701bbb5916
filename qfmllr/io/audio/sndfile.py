"""FLAC, SPHERE, MP3, Ogg and the rest, through libsndfile, and what it would pass over in silence.

It is given file descriptors. It could read from memory, but by calling back into Python, which
loses a Ctrl-C.
"""

import contextlib
import os
import re
import threading
from collections.abc import Iterator

import numpy as np
import soundfile

from qfmllr.arrays import Array
from qfmllr.errors import FormatError
from qfmllr.io.audio.joints import MP3_LENGTH_TAG
from qfmllr.io.audio.kinds import id3_size
from qfmllr.io.audio.sound import BLOCK_BYTES, Sound, surround_centre, to_int16
from qfmllr.io.audio.wav import LONG_TAIL, WavHeader, is_more_audio

_FINER_THAN_16_BITS = ("PCM_24", "PCM_32", "FLOAT", "DOUBLE")
_UNKNOWN_FRAMES = 1 << 48  # it reports more than this for a stream with no length
_SPHERE_COUNT = re.compile(rb"sample_count -i (\d{1,18})")
# What its log says of a file that is shorter than it should be.
_LOGGED_SIZES = re.compile(r"(?:data|SSND|Riff size) *: (\d+) \(should be (\d+)\)")
_LOGGED_CUT = "lacks an end-of-stream bit"


class _Sequential(soundfile.SoundFile):  # type: ignore[misc]
    def seekable(self) -> bool:
        """Otherwise soundfile seeks after each read, which fails in FLAC of unknown length."""
        return False


def _cause(error: soundfile.LibsndfileError) -> str:
    return str(error.error_string).removeprefix("Error : ").rstrip(".")


def _open(descriptor: int) -> _Sequential:
    """The result owns the descriptor."""
    try:
        return _Sequential(descriptor)
    except soundfile.LibsndfileError as error:
        formats = "WAV, FLAC, SPHERE, MP3 or Ogg"
        raise FormatError(f"is not readable {formats} audio ({_cause(error)})") from None


def _piped(descriptor: int, offset: int) -> int:
    """The reading end of a pipe that a thread fills from a file, until either of them ends."""
    reading, writing = os.pipe()
    own = os.dup(descriptor)

    def feed() -> None:
        at = offset
        with contextlib.suppress(OSError):
            while block := os.pread(own, 1 << 16, at):
                at += os.write(writing, block)
        os.close(writing)
        os.close(own)

    threading.Thread(target=feed, daemon=True).start()
    return reading


class DecodedSound(Sound):
    """`descriptor` is a regular file, which stays the caller's. `header` is its own, if WAV."""

    def __init__(self, descriptor: int, header: WavHeader | None):
        head = os.pread(descriptor, 1024, 0)
        file = _open(os.dup(descriptor))
        start = id3_size(head)
        if file.format == "MP3" and not MP3_LENGTH_TAG.search(os.pread(descriptor, 64, start)):
            # It would guess the length from the first frame's bit rate, and stop reading there.
            file.close()
            file = _open(_piped(descriptor, start))
        self._file = file
        self.rate, self.channels, self.warnings = file.samplerate, file.channels, []
        self.frames = file.frames if file.frames < _UNKNOWN_FRAMES else None
        self.is_fine = file.subtype in _FINER_THAN_16_BITS
        if header:
            self.centre = header.centre
        elif file.format in ("FLAC", "OGG"):
            self.centre = surround_centre(file.channels, in_vorbis_order=file.format == "OGG")

        # For a cut WAV or SPHERE file, `frames` is what is left, not what the header promises.
        self.promised, self._unread = self.frames, 0
        if header and header.data_bytes and header.frame_bytes:
            # A compressed block holds many frames, so there the count is only a lower limit.
            self.promised = header.data_bytes // header.frame_bytes
            end = header.size + header.data_bytes
            if is_more_audio(os.pread(descriptor, LONG_TAIL, end)):
                self._unread = (os.fstat(descriptor).st_size - end) // header.frame_bytes
        elif file.format == "NIST" and (count := _SPHERE_COUNT.search(head)):
            counts_every_channel = int(count[1]) == file.frames * file.channels  # as some do
            self.promised = None if counts_every_channel else int(count[1])

    def blocks(self) -> Iterator[Array]:
        found, size = 0, max(1, BLOCK_BYTES // 16 // self.channels)
        is_16_bit = self._file.subtype == "PCM_16"  # then it needs no scaling or rounding
        # FLAC's decoder would take a tag after the last frame for damage.
        last = self.frames if self._file.format == "FLAC" else None
        while not self.warnings and found != last:
            size = size if last is None else min(size, last - found)
            block = np.empty((size, self.channels), np.int16 if is_16_bit else np.float32)
            try:
                block = self._file.read(out=block)
            except soundfile.LibsndfileError as error:
                block = block[: self._decoded_before_error(found)]
                if not found + len(block):
                    raise FormatError(f"is not readable audio ({_cause(error)})") from None
                seconds = (found + len(block)) / self.rate
                self.warnings.append(
                    f"is truncated or corrupt, and was read up to {seconds:.2f} s ({_cause(error)})"
                )
            if not len(block):
                break
            found += len(block)
            yield block if is_16_bit else self._scaled(block)
        if not self.warnings:
            self._check_length(found)
        if self._unread:
            self._note_unread(found, self._unread)
        if not self.warnings and self._log_shows_a_cut():
            self.warnings.append(f"is truncated: it ends after {found / self.rate:.2f} s")

    def _scaled(self, block: Array) -> Array:
        """Samples whose full scale is 1, on the 16-bit scale."""
        if not np.abs(block).max() < 1e6:
            raise FormatError("has samples that are NaN, infinite or far beyond full scale")
        block *= 32768
        return block if self.is_fine else to_int16(block)

    def _decoded_before_error(self, found: int) -> int:
        try:
            return max(0, int(self._file.tell()) - found)
        except soundfile.LibsndfileError:
            return 0

    def _log_shows_a_cut(self) -> bool:
        log = self._file.extra_info
        sizes = _LOGGED_SIZES.findall(log)
        return _LOGGED_CUT in log or any(int(own) < int(said) < 0x7F000000 for said, own in sizes)

    def close(self) -> None:
        self._file.close()
