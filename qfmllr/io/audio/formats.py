"""Audio formats. 16-bit PCM WAV is read here, and the others by miniaudio, libsndfile or ffmpeg.

The content decides the format, never the name. A location is what wav.scp holds: a file, a
'command |', or ARCHIVE:OFFSET.
"""

import os
import stat
import struct
from collections.abc import Iterator
from contextlib import closing, contextmanager

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import FormatError, NoRoom, QfmllrError
from qfmllr.io.audio.flac import decode_flac
from qfmllr.io.audio.kinds import (
    HEAD_BYTES,
    container_name,
    container_with_many_codecs,
    ffmpeg_container,
    id3_size,
)
from qfmllr.io.audio.sound import BLOCK_BYTES, Sound, Wave
from qfmllr.io.audio.wav import LONG_TAIL, WavHeader, is_more_audio, parse_header, wav_bytes
from qfmllr.io.inputs import Input, split_offset
from qfmllr.io.kaldi.tokens import Codec, Decoder, Encoder

_SMALL_FILE = 1 << 22  # bytes


def _is_plain_path(location: str) -> bool:
    if location in ("", "-") or location.rstrip().endswith("|"):
        return False
    return ":" not in location or split_offset(location)[1] is None


def file_location(path: "str | os.PathLike[str]") -> str:
    """The location of a plain file, even if its name looks like a command or an archive's entry."""
    path = os.fspath(path)
    return path if _is_plain_path(path) else f"{path}:0"


def shown_location(location: str) -> str:
    return location.removesuffix(":0")


def _byte_blocks(source: Input, limit: int | None, unit: int = 1) -> Iterator[Array]:
    """Up to `limit` bytes, or to the end, in blocks of whole units."""
    block_bytes = max(unit, BLOCK_BYTES // unit * unit)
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


class _Pcm16(Sound):
    def __init__(self, source: Input, header: WavHeader, embedded: bool):
        self._source, self._header, self._embedded = source, header, embedded
        self.rate, self.channels, self.warnings = header.rate, header.channels, []
        source.take(header.size)
        self.centre, data_bytes = header.centre, header.data_bytes
        self.promised = None if data_bytes is None else data_bytes // header.frame_bytes
        if source.size is not None:
            present = source.size - source.tell()
            data_bytes = present if data_bytes is None else min(data_bytes, present)
        self.frames = None if data_bytes is None else data_bytes // header.frame_bytes

    def blocks(self) -> Iterator[Array]:
        data_bytes, frame_bytes, found = self._header.data_bytes, self._header.frame_bytes, 0
        for block in _byte_blocks(self._source, data_bytes, frame_bytes):
            found += len(block) // frame_bytes
            yield block.view("<i2").reshape(-1, self.channels)
        self._check_length(found)
        if not self._embedded and is_more_audio(self._source.peek(LONG_TAIL)):
            self._note_unread(found, sum(map(len, _byte_blocks(self._source, None))) // frame_bytes)


def _small_file(path: str) -> Wave | None:
    """The usual case, in one read: short, whole, 16-bit WAV or FLAC. None for anything else."""
    try:
        status = os.stat(path)
        if not stat.S_ISREG(status.st_mode) or status.st_size > _SMALL_FILE:
            return None
        descriptor = os.open(path, os.O_RDONLY)
        try:
            data = os.read(descriptor, status.st_size)
        finally:
            os.close(descriptor)
    except (OSError, ValueError):
        return None
    if (header := parse_header(lambda size: data[:size])) is None:
        return decode_flac(data)
    if not (header.is_pcm16 and header.data_bytes):
        return None
    if not 0 <= len(data) - header.size - header.data_bytes < LONG_TAIL:
        return None
    shape = header.data_bytes // header.frame_bytes, header.channels
    return Wave(np.ndarray(shape, "<i2", data, header.size), header.rate, header.centre)


def _refuse_known(head: bytes) -> None:
    if not head:
        raise FormatError("is empty")
    if head.startswith(b"version https://git-lfs"):
        raise FormatError("is a Git LFS pointer, not the audio; fetch that with 'git lfs pull'")


def _copy_to_file(source: Input, header: WavHeader | None) -> int:
    """A descriptor of a temporary copy, for libsndfile and ffmpeg need to seek."""
    import tempfile

    try:
        with tempfile.TemporaryFile() as file:
            if header:
                file.write(source.take(header.size))
            for block in _byte_blocks(source, header.data_bytes if header else None):
                file.write(block.data)
            if header and header.data_bytes is None:  # fill in the sizes that a stream lacks
                end = min(file.tell(), 0xFFFFFFFF)
                for at in (4, header.size - 4):
                    file.seek(at)
                    file.write(struct.pack("<I", end - at - 4))
            file.flush()
            os.lseek(file.fileno(), 0, os.SEEK_SET)
            return os.dup(file.fileno())
    except OSError as error:
        raise NoRoom.of(error) from None


@contextmanager
def _seekable(source: Input, header: WavHeader | None, embedded: bool) -> Iterator[int]:
    """A descriptor of a regular file that holds just this audio."""
    is_streamed = header is not None and header.data_bytes is None
    if source.size is None or embedded or is_streamed:
        descriptor = _copy_to_file(source, header)
    else:
        descriptor = os.open(source.path, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _through_ffmpeg(descriptor: int, container: str, kind: str) -> Sound:
    from qfmllr.io.audio.ffmpeg import FfmpegSound

    os.lseek(descriptor, 0, os.SEEK_SET)
    return FfmpegSound(descriptor, container, kind)


def _decoded(descriptor: int, header: WavHeader | None) -> Sound:
    """By libsndfile, where that can read all of it."""
    from qfmllr.io.audio.joints import joined_container

    head = os.pread(descriptor, HEAD_BYTES, id3_size(os.pread(descriptor, 10, 0)))
    if container := ffmpeg_container(head):
        return _through_ffmpeg(descriptor, container, container_name(container))
    if container := joined_container(descriptor):
        return _through_ffmpeg(descriptor, container, "several files that were joined")
    try:
        from qfmllr.io.audio.sndfile import DecodedSound
    except OSError as error:
        raise FormatError(f"needs libsndfile, which did not load: {error}") from None
    try:
        return DecodedSound(descriptor, header)
    except FormatError:
        container = container_with_many_codecs(head)
        if not container or (header and not header.is_compressed):
            raise
    kind = f"{container.upper()} that is damaged, or has a codec that libsndfile lacks"
    return _through_ffmpeg(descriptor, container, kind)


def _sound_in(source: Input, embedded: bool) -> Sound:
    header = parse_header(source.peek, embedded)
    if header and header.is_pcm16:
        return _Pcm16(source, header, embedded)
    _refuse_known(source.peek(HEAD_BYTES))
    with _seekable(source, header, embedded) as descriptor:
        return _decoded(descriptor, header)


@contextmanager
def open_sound(location: str, to_read: bool = True) -> Iterator[Sound]:
    """A FormatError raised inside, by the caller too, comes out with the location before it.

    Unless the samples are `to_read`, even a small file is not read beyond its start.
    """
    if not location:
        raise QfmllrError("the line has a key but no file name")
    try:
        if to_read and _is_plain_path(location) and (wave := _small_file(location)):
            yield wave
            return
        with Input(location) as source, closing(_sound_in(source, source.tell() > 0)) as sound:
            yield sound
    except FormatError as error:
        raise QfmllrError(f"'{shown_location(location)}' {error}") from None


def is_regular_file(location: str) -> bool:
    """Whether the audio is in a file, which can be read twice, unlike a command's output."""
    return not location.rstrip().endswith("|") and os.path.isfile(split_offset(location)[0])


def header_duration(location: str) -> float | None:
    """Seconds that the audio should have. None for a command, or if the header does not say."""
    if location == "-" or location.rstrip().endswith("|"):
        return None
    with open_sound(location, to_read=False) as sound:
        frames = max(sound.frames or 0, sound.promised or 0)
        return frames / sound.rate if frames else None


def file_duration(location: str) -> float | None:
    """Seconds of audio in a file, which is read if its header does not say. None for a command."""
    if not is_regular_file(location):
        return None
    with open_sound(location, to_read=False) as sound:
        return (sound.frames or sum(map(len, sound.blocks()))) / sound.rate


def _read_wave(decoder: Decoder) -> Wave:
    source = decoder.source
    start = source.peek(8)
    if decoder.binary or not start.startswith(b"RIFF"):
        raise FormatError("expected WAV audio; a list of files is read with scp:")
    end = source.tell() + 8 + int.from_bytes(start[4:], "little")
    with closing(_sound_in(source, embedded=True)) as sound:
        blocks = [np.empty((0, sound.channels), np.int16), *sound.blocks()]
    if sound.warnings:
        raise source.truncated()
    for _ in _byte_blocks(source, max(0, end - source.tell())):  # chunks that follow the samples
        pass
    return Wave(np.concatenate(blocks), sound.rate)


def _write_wave(out: Encoder, wave: Wave) -> None:
    out.parts[:] = [wav_bytes(wave.samples, wave.rate)]  # with no mark of binary data before it


def _write_seconds(out: Encoder, seconds: float) -> None:
    if out.binary:
        out.number(seconds, np.float64)
    else:
        out.raw(b"%.7g\n" % seconds)


SECONDS: Codec[float] = Codec("durations", Decoder.number, _write_seconds)
WAVE: Codec[Wave] = Codec("audio", _read_wave, _write_wave)
