"""Audio from a wav.scp entry: WAV, FLAC or SPHERE, as a file or a pipe."""

import os
import re
import tempfile

import numpy as np
import soundfile

from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.io.inputs import Input

_UNKNOWN_LENGTH = 0x7FFF0000  # a WAV header written to a stream claims about this much, or more
_MAX_OVERSHOOT = 0.5  # seconds by which a segment may outlast its recording


def _read_bytes(location: str) -> bytes:
    with Input(location) as source:
        chunks = []
        while source.peek(1):
            chunks.append(source.take(len(source.data) - source.at))
    return b"".join(chunks)


def _open(data: bytes) -> soundfile.SoundFile:
    """Through a real file: from memory, soundfile calls back into Python, which loses a Ctrl-C."""
    with tempfile.TemporaryFile() as file:
        file.write(data)
        file.flush()
        os.lseek(file.fileno(), 0, os.SEEK_SET)
        return soundfile.SoundFile(os.dup(file.fileno()))


def _is_truncated(data: bytes, sound: soundfile.SoundFile) -> bool:
    """libsndfile reads a cut WAV or SPHERE file without complaint."""
    if sound.format == "NIST":
        count = re.search(rb"sample_count -i (\d{1,18})", data[:1024])
        return bool(count and sound.frames * sound.channels < int(count[1]))
    claim = re.search(r"data : (\d+) \(should be (\d+)\)", sound.extra_info)
    return bool(claim and int(claim[2]) < int(claim[1]) < _UNKNOWN_LENGTH)


def _decode(data: bytes, piped: bool) -> tuple[Array, int]:
    """Samples x channels in [-1, 1], and the sample rate. The content decides the format."""
    if data.startswith(b"NIST_1A") and b"shorten" in data[:1024]:
        raise QfmllrError("is shorten-compressed SPHERE; read it as 'sph2pipe -f wav FILE |'")
    try:
        with _open(data) as sound:
            if not piped and _is_truncated(data, sound):  # a pipe's header is only a guess
                raise QfmllrError("is truncated: it has fewer samples than its header says")
            # In blocks, since a header's count of samples may be unknown or false.
            blocks = [sound.read(1 << 20, "float32", always_2d=True)]
            while len(blocks[-1]) == 1 << 20:
                blocks.append(sound.read(1 << 20, "float32", always_2d=True))
            return np.concatenate(blocks), sound.samplerate
    except soundfile.LibsndfileError as error:
        cause = error.error_string.rstrip(".") if data else "it is empty"
        raise QfmllrError(f"is not readable WAV, FLAC or SPHERE audio ({cause})") from None


def read_audio(location: str, sample_rate: int, channel: int = -1) -> Array:
    """One channel's samples on the 16-bit scale, whatever the file's own. -1 demands mono."""
    data = _read_bytes(location)
    try:
        samples, rate = _decode(data, piped=location.endswith("|"))
        channels = samples.shape[1]
        if channel < 0 and channels > 1:
            kind = "is stereo" if channels == 2 else f"has {channels} channels"
            raise QfmllrError(f"{kind}; choose a channel with --channel=0, or mix it to mono")
        if channel >= channels:
            raise QfmllrError(f"has no channel {channel}: it has {channels}, counted from 0")
        if rate != sample_rate:
            raise QfmllrError(
                f"has a sample rate of {rate} Hz, but the model needs {sample_rate} Hz "
                f"(--sample-frequency); resample it, as in 'sox FILE -t wav -r {sample_rate} - |'"
            )
        if not np.isfinite(samples).all():
            raise QfmllrError("has samples that are NaN or infinite")
    except QfmllrError as error:
        raise QfmllrError(f"'{location}' {error}") from None
    return samples[:, max(channel, 0)] * np.float32(32768)


def cut_segment(samples: Array, sample_rate: int, start: float, end: float) -> Array:
    """The samples between two times in seconds; an end of -1 is the recording's."""
    duration = len(samples) / sample_rate
    end = duration if end == -1 else end
    if not 0 <= start < end <= duration + _MAX_OVERSHOOT:
        raise QfmllrError(f"{start:g} to {end:g} s is no segment of a recording of {duration:g} s")
    return samples[round(start * sample_rate) : round(end * sample_rate)]
