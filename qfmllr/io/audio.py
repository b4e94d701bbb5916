"""Audio formats. 16-bit PCM WAV is read here, and the others by libsndfile, always in blocks.

The content decides the format, never the name. A location is what wav.scp holds: a file, a
'command |', or ARCHIVE:OFFSET.
"""

import contextlib
import os
import re
import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import FormatError, QfmllrError
from qfmllr.io.inputs import Input, split_offset
from qfmllr.io.tokens import Codec, Decoder, Encoder

_BLOCK_BYTES = 1 << 20
_DECODED_FRAMES = 1 << 16  # asked of libsndfile at a time
_LONGEST_HEADER = 1 << 24
_PCM, _EXTENSIBLE = 1, 0xFFFE
_CHUNK = struct.Struct("<4sI")
_FORMAT = struct.Struct("<HHI4xHH")
_FINER_THAN_16_BITS = ("PCM_24", "PCM_32", "FLOAT", "DOUBLE")
_UNKNOWN_FRAMES = 1 << 48  # libsndfile reports more than this for a stream with no length


def file_location(path: "str | os.PathLike[str]") -> str:
    """The location of a plain file, even if its name looks like a command or an archive's entry."""
    path = os.fspath(path)
    is_plain = path not in ("", "-") and not path.rstrip().endswith("|")
    return path if is_plain and split_offset(path)[1] is None else f"{path}:0"


def shown_location(location: str) -> str:
    return location.removesuffix(":0")


class WavHeader(NamedTuple):
    is_pcm16: bool
    rate: int
    channels: int
    frame_bytes: int
    size: int  # of the header
    data_bytes: int | None  # None where the writer could not go back to fill it in


def _peek_wav_header(source: Input, embedded: bool) -> WavHeader | None:
    """None unless a WAV header comes next. Only in an archive is an empty one taken at its word."""
    start = source.peek(12)
    if start[:4] != b"RIFF" or start[8:] != b"WAVE":
        return None
    at, layout = 12, None
    while at < _LONGEST_HEADER and len(head := source.peek(at + 8)) == at + 8:
        name, size = _CHUNK.unpack_from(head, at)
        at += 8
        if name == b"fmt " and len(body := source.peek(at + min(size, 26))[at:]) >= _FORMAT.size:
            coding, channels, rate, frame_bytes, bits = _FORMAT.unpack_from(body)
            if coding == _EXTENSIBLE:
                coding = int.from_bytes(body[24:26], "little")
            if not (channels and rate):
                raise FormatError("has a WAV header with no channels or no sample rate")
            is_pcm16 = (coding, bits) == (_PCM, 16)
            layout = is_pcm16, rate, channels, 2 * channels if is_pcm16 else frame_bytes
        elif name == b"data" and layout:
            # Programs that write to a stream put 0 here, or nearly 2^31, or nearly 2^32.
            is_placeholder = 0x7FFF0000 <= size <= 0x80000000 or size >= 0xFFFF0000
            is_streamed = is_placeholder or (size == 0 and not embedded)
            return WavHeader(*layout, at, None if is_streamed else size)
        at += size + size % 2
    raise FormatError("has a WAV header that is cut short or corrupt")


def _byte_blocks(source: Input, limit: int | None, unit: int = 1) -> Iterator[Array]:
    """Up to `limit` bytes, or to the end, in blocks of whole units."""
    block_bytes = max(unit, _BLOCK_BYTES // unit * unit)
    remaining = 1 << 62 if limit is None else limit
    while wanted := min(block_bytes, remaining) // unit * unit:
        if source.size is not None:  # a file is read straight into the array
            size = min(wanted, source.size - source.tell())
        else:
            size = wanted if source.ahead(wanted) else len(source.data) - source.at
        if size < unit:
            return
        yield source.array(np.uint8, (size // unit * unit,))
        remaining -= size


class Sound:
    """Audio that is being read. `blocks` gives (frames, channels) arrays on the 16-bit scale.

    They are int16, or float32 where `is_fine`. After the last, `warnings` is complete.
    """

    rate: int
    channels: int
    frames: int | None  # as far as the header and the file's size tell
    is_fine = False  # the samples have more than 16 bits
    warnings: list[str]

    def blocks(self) -> Iterator[Array]:
        raise NotImplementedError

    def _check_length(self, found: int, promised: int | None) -> None:
        if promised is not None and found < promised:
            self.warnings.append(
                f"is truncated: it has {found / self.rate:.2f} s "
                f"of the {promised / self.rate:.2f} s that its header promises"
            )


class Wave(Sound):
    """Audio that is wholly in memory, as an archive's entries are."""

    def __init__(self, samples: Array, rate: int, warnings: list[str]):
        self.samples, self.rate, self.warnings = samples, rate, warnings
        self.frames, self.channels = samples.shape
        self.is_fine = samples.dtype != np.int16

    def blocks(self) -> Iterator[Array]:
        step = _BLOCK_BYTES // 2
        return (self.samples[at : at + step] for at in range(0, len(self.samples), step))


class _Pcm16(Sound):
    def __init__(self, source: Input, header: WavHeader):
        self._source, self._header = source, header
        self.rate, self.channels, self.warnings = header.rate, header.channels, []
        source.take(header.size)
        data_bytes = header.data_bytes
        if source.size is not None:
            present = source.size - source.tell()
            data_bytes = present if data_bytes is None else min(data_bytes, present)
        self.frames = None if data_bytes is None else data_bytes // header.frame_bytes

    def blocks(self) -> Iterator[Array]:
        data_bytes, frame_bytes, found = self._header.data_bytes, self._header.frame_bytes, 0
        for block in _byte_blocks(self._source, data_bytes, frame_bytes):
            found += len(block) // frame_bytes
            yield block.view("<i2").reshape(-1, self.channels)
        self._check_length(found, None if data_bytes is None else data_bytes // frame_bytes)


def _refuse_known(head: bytes) -> None:
    """Formats that libsndfile lacks get the command that reads them."""
    if not head:
        raise FormatError("is empty")
    if head.startswith(b"NIST_1A") and b"shorten" in head:
        raise FormatError("is shorten-compressed SPHERE; read it as 'sph2pipe -f wav FILE |'")
    if head[4:8] == b"ftyp" or head.startswith((b"\x1aE\xdf\xa3", b"0&\xb2u", b"#!AMR")):
        raise FormatError(
            "is MP4, M4A, WebM, WMA or AMR; convert it, or read it as 'ffmpeg -i FILE -f wav - |'"
        )
    if head.startswith(b"version https://git-lfs"):
        raise FormatError("is a Git LFS pointer, not the audio; fetch that with 'git lfs pull'")


def _copy_to_file(source: Input, header: WavHeader | None) -> int:
    """A descriptor of a temporary copy, for libsndfile needs to seek.

    It could read from memory, but by calling back into Python, which loses a Ctrl-C.
    """
    import tempfile

    try:
        with tempfile.TemporaryFile() as file:
            if header:
                file.write(source.take(header.size))
            for block in _byte_blocks(source, header.data_bytes if header else None):
                file.write(block.data)
            if header:  # it may have been written to a stream: fill in the true sizes
                end = min(file.tell(), 0xFFFFFFFF)
                for at in (4, header.size - 4):
                    file.seek(at)
                    file.write(struct.pack("<I", end - at - 4))
            file.flush()
            os.lseek(file.fileno(), 0, os.SEEK_SET)
            return os.dup(file.fileno())
    except OSError as error:
        raise QfmllrError(
            f"cannot write a temporary file: {error.strerror}; point TMPDIR at more space"
        ) from None


def _open_with_libsndfile(descriptor: int) -> Any:
    """It takes over the descriptor."""
    try:
        import soundfile
    except OSError as error:
        os.close(descriptor)
        raise FormatError(f"needs libsndfile, which did not load: {error}") from None

    class Sequential(soundfile.SoundFile):  # type: ignore[misc]
        def seekable(self) -> bool:
            """Otherwise soundfile seeks after each read, which fails in FLAC of unknown length."""
            return False

    try:
        return Sequential(descriptor)
    except soundfile.LibsndfileError as error:
        cause = error.error_string.rstrip(".")
        raise FormatError(f"is not readable WAV, FLAC, SPHERE, MP3 or Ogg ({cause})") from None


def to_int16(samples: Array) -> Array:
    """Round float32 samples on the 16-bit scale, in place, and clip them as a converter would."""
    np.rint(samples, out=samples)
    return np.clip(samples, -32768, 32767, out=samples).astype(np.int16)


class _Decoded(Sound):
    def __init__(self, source: Input, header: WavHeader | None, is_whole_file: bool):
        head = source.peek(1024)
        _refuse_known(head)
        if is_whole_file and (header is None or header.data_bytes is not None):
            descriptor = os.open(source.path, os.O_RDONLY)
        else:
            descriptor = _copy_to_file(source, header)
        self._file = file = _open_with_libsndfile(descriptor)
        self.rate, self.channels, self.warnings = file.samplerate, file.channels, []
        self.frames = file.frames if file.frames < _UNKNOWN_FRAMES else None
        self.is_fine = file.subtype in _FINER_THAN_16_BITS
        # libsndfile reports only what is left of a cut WAV or SPHERE file, and guesses for MP3.
        self._promised = None if file.format == "MP3" else self.frames
        if header and header.data_bytes and header.frame_bytes:
            self._promised = header.data_bytes // header.frame_bytes
        elif file.format == "NIST" and (count := re.search(rb"sample_count -i (\d{1,18})", head)):
            self._promised = int(count[1]) // self.channels  # some writers count every channel

    def blocks(self) -> Iterator[Array]:
        import soundfile

        found = 0
        while True:
            try:
                block = self._file.read(_DECODED_FRAMES, "float32", always_2d=True)
            except soundfile.LibsndfileError as error:
                cause = error.error_string.removeprefix("Error : ").rstrip(".")
                if not found:
                    raise FormatError(f"is not readable: it is cut or corrupt ({cause})") from None
                self.warnings.append(
                    f"is cut or corrupt; it was read up to {found / self.rate:.2f} s ({cause})"
                )
                return
            if not len(block):
                break
            if not np.abs(block).max() < 1e6:
                raise FormatError("has samples that are NaN, infinite or far beyond full scale")
            found += len(block)
            block *= 32768
            yield block if self.is_fine else to_int16(block)
        self._check_length(found, self._promised)

    def close(self) -> None:
        self._file.close()


@contextlib.contextmanager
def _sound_in(source: Input, embedded: bool, is_whole_file: bool) -> Iterator[Sound]:
    header = _peek_wav_header(source, embedded)
    if header and header.is_pcm16:
        yield _Pcm16(source, header)
    else:
        with contextlib.closing(_Decoded(source, header, is_whole_file)) as sound:
            yield sound


@contextlib.contextmanager
def open_sound(location: str) -> Iterator[Sound]:
    """A FormatError raised inside, by the caller too, comes out with the location before it."""
    if not location:
        raise QfmllrError("the line has a key but no file name")
    try:
        with Input(location) as source:
            embedded = source.tell() > 0
            with _sound_in(source, embedded, source.size is not None and not embedded) as sound:
                yield sound
    except FormatError as error:
        raise QfmllrError(f"'{shown_location(location)}' {error}") from None


def header_duration(location: str) -> float | None:
    """Seconds of audio, without reading it. None for a command, or if the header does not say."""
    if location == "-" or location.rstrip().endswith("|"):
        return None
    with open_sound(location) as sound:
        return None if sound.frames is None else sound.frames / sound.rate


def _read_wave(decoder: Decoder) -> Wave:
    source = decoder.source
    start = source.peek(8)
    if decoder.binary or not start.startswith(b"RIFF"):
        raise FormatError("expected WAV audio; a list of files is read with scp:")
    end = source.tell() + 8 + int.from_bytes(start[4:], "little")
    with _sound_in(source, embedded=True, is_whole_file=False) as sound:
        blocks = [np.empty((0, sound.channels), np.int16), *sound.blocks()]
    if sound.warnings:
        raise source.truncated()
    for _ in _byte_blocks(source, max(0, end - source.tell())):  # chunks that follow the samples
        pass
    return Wave(np.concatenate(blocks), sound.rate, [])


def wav_bytes(samples: Array, rate: int) -> bytes:
    """A WAV file of (frames, channels) int16 samples."""
    data, channels = samples.astype("<i2").tobytes(), samples.shape[1]
    layout = struct.pack("<HHIIHH", _PCM, channels, rate, 2 * channels * rate, 2 * channels, 16)
    chunks = _CHUNK.pack(b"fmt ", len(layout)) + layout + _CHUNK.pack(b"data", len(data))
    return _CHUNK.pack(b"RIFF", 4 + len(chunks) + len(data)) + b"WAVE" + chunks + data


def _write_wave(out: Encoder, wave: Wave) -> None:
    out.parts[:] = [wav_bytes(wave.samples, wave.rate)]  # with no mark of binary data before it


def _write_seconds(out: Encoder, seconds: float) -> None:
    if out.binary:
        out.number(seconds, np.float64)
    else:
        out.raw(b"%.7g\n" % seconds)


SECONDS: Codec[float] = Codec("durations", Decoder.number, _write_seconds)
WAVE: Codec[Wave] = Codec("audio", _read_wave, _write_wave)
