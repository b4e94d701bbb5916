"""From recordings to the samples that a front end wants: one channel, at one rate, in segments.

Nothing here logs. Warnings go back to the caller, and each one names its recording.
"""

import math
import os
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import FormatError, NoRoom, QfmllrError
from qfmllr.io.audio.channels import ChannelPowers
from qfmllr.io.audio.formats import is_regular_file, open_sound, shown_location
from qfmllr.io.audio.sound import Sound, Wave, to_int16
from qfmllr.io.corpora.segment import Segment

_MAX_OVERSHOOT = 0.5  # seconds by which a segment may outlast its recording
_MOST_UPSAMPLING = 16  # a header that asks for more is corrupt


class Audio(NamedTuple):
    samples: Array  # on the 16-bit scale: int16, or float32 for finer audio
    source_rate: int
    warnings: list[str]


class Recording(NamedTuple):
    """What became of a recording's segments, by utterance."""

    samples: dict[str, Array]  # views of the recording, which lives as long as any of them
    failures: dict[str, str]
    source_rate: int  # 0 if it could not be read
    warnings: list[str]
    command: str = ""  # for a file that ffmpeg read: an entry of wav.scp that gives Kaldi the same


class _Track:
    """Collects one channel from blocks, and resamples it on the way."""

    def __init__(self, sound: Sound, rate: float):
        self._first: Array | None = None
        self._joined = bytearray()  # it grows in place, where joining a list would need two copies
        self._resampler = None
        self._dtype = np.float32 if sound.is_fine else np.int16
        if sound.rate != rate:
            import soxr

            self._resampler = soxr.ResampleStream(sound.rate, rate, 1)

    def add(self, block: Array, last: bool = False) -> None:
        if self._resampler:
            block = self._resampler.resample_chunk(block.astype(np.float32), last)
            block = to_int16(block) if self._dtype is np.int16 else block
        block = np.ascontiguousarray(block)
        if self._first is None:
            self._first = block  # most recordings are one block, and are never copied
            return
        if not self._joined:
            self._joined += self._first.data
        self._joined += block.data

    def finish(self) -> Array:
        if self._resampler or self._first is None:
            self.add(np.empty(0, self._dtype), last=True)
        assert self._first is not None
        return np.frombuffer(self._joined, self._dtype) if self._joined else self._first


def _read_tracks(
    sound: Sound, rate: float, channels: Iterable[int], powers: ChannelPowers | None = None
) -> dict[int, Array]:
    """The samples of those channels that the sound has, in one pass. `powers` sees every block."""
    if sound.rate * _MOST_UPSAMPLING < rate:
        raise FormatError(f"claims a sample rate of {sound.rate} Hz; its header is corrupt")
    if isinstance(sound, Wave) and (sound.rate, sound.channels) == (rate, 1):
        return {0: sound.samples[:, 0]}
    tracks = {channel: _Track(sound, rate) for channel in channels if channel < sound.channels}
    for block in sound.blocks():
        for channel, track in tracks.items():
            track.add(block[:, channel])
        if powers:
            powers.add(block)
    return {channel: track.finish() for channel, track in tracks.items()}


def _channel_warning(sound: Sound, usual: int, chosen: int) -> str:
    kind = "is stereo" if sound.channels == 2 else f"has {sound.channels} channels"
    if chosen != usual:
        return f"{kind}, and channel {usual} is silent; channel {chosen} is used"
    name = f"channel {chosen}, the centre," if chosen else "channel 0"
    return f"{kind}; {name} is used, as --channel does not choose one"


def _read_channels(
    location: str, rate: float, channels: Collection[int]
) -> tuple[Sound, dict[int, Array], int]:
    """The closed sound, the samples of those channels that it has, and which one -1 stands for.

    Channel -1 is channel 0, or the centre of surround sound, unless that is silent and another is
    not. That is rare, so a file is then read again. A pipe cannot be, so all its channels are kept
    until the choice is made.
    """
    with open_sound(location) as sound:
        wanted, powers = {sound.centre if own < 0 else own for own in channels}, None
        if -1 in channels and sound.channels > 1:
            powers = ChannelPowers(sound.rate, sound.channels)
            if not is_regular_file(location):
                wanted = set(range(sound.channels))
        tracks = _read_tracks(sound, rate, wanted, powers)
    chosen = 0
    if powers:
        chosen = powers.speech_channel(usual=sound.centre)
        sound.warnings.append(_channel_warning(sound, sound.centre, chosen))
        if chosen not in tracks:
            with open_sound(location) as again:
                tracks |= _read_tracks(again, rate, [chosen])
    if -1 in channels:
        tracks[-1] = tracks[chosen]
    return sound, tracks, chosen


def _no_channel(sound: Sound, channel: int) -> str:
    return f"has no channel {channel}: it has {sound.channels}, counted from 0"


def samples_of(sound: Sound, rate: float, channel: int = -1) -> Array:
    """One channel of an open sound, which keeps its warnings. As in Kaldi, -1 is always 0."""
    if channel >= sound.channels:
        raise FormatError(_no_channel(sound, channel))
    chosen = max(channel, 0)
    samples = _read_tracks(sound, rate, [chosen])[chosen]
    if channel < 0 and sound.channels > 1:
        sound.warnings.append(_channel_warning(sound, 0, chosen))
    return samples


def low_rate_warning(source_rate: float, rate: float) -> str:
    """The end of a sentence about audio that is resampled upward."""
    return (
        f"has a sample rate of {source_rate:g} Hz; it is resampled to {rate:g} Hz, but has "
        f"nothing above {source_rate / 2:g} Hz, so a model for its own rate would suit it better"
    )


def _warnings(location: str, sound: Sound, rate: float) -> list[str]:
    warnings = list(sound.warnings)
    if sound.rate < rate:
        warnings.append(low_rate_warning(sound.rate, rate))
    return [f"'{shown_location(location)}' {warning}" for warning in warnings]


def read_audio(location: str, rate: float, channel: int = -1) -> Audio:
    """One channel of a wav.scp entry at `rate`. With -1, a warning says which of several it is.

    For a path that is only ever a file, pass `io.audio.file_location(path)`.
    """
    sound, tracks, _ = _read_channels(location, rate, [channel])
    if channel not in tracks:
        raise QfmllrError(f"'{shown_location(location)}' {_no_channel(sound, channel)}")
    return Audio(tracks[channel], sound.rate, _warnings(location, sound, rate))


def cut_segment(samples: Array, rate: float, start: float, end: float) -> Array:
    """The samples between two times in seconds; an end of -1 is the recording's."""
    if (start, end) == (0, -1):
        return samples
    duration = len(samples) / rate
    end = duration if end == -1 else end
    if not (0 <= start < min(end, duration) and end <= duration + _MAX_OVERSHOOT):
        raise QfmllrError(
            f"{start:g} to {end:g} s is not a segment of a recording of {duration:g} s"
        )
    return samples[math.floor(start * rate + 0.5) : math.floor(end * rate + 0.5)]


def read_segments(
    location: str, segments: Sequence[Segment], rate: float, channel: int = -1, whole: bool = False
) -> Recording:
    """Read a recording once for all its segments; `channel` serves those that name none.

    Bad audio or a bad segment is not an error here: each utterance has samples or a failure.
    With `whole`, a segment that runs to the end of a recording fails if much of that is missing.
    """
    channels = [channel if segment.channel < 0 else segment.channel for segment in segments]
    try:
        sound, tracks, chosen = _read_channels(location, rate, channels)
    except NoRoom:
        raise
    except QfmllrError as error:
        return Recording({}, {segment.key: str(error) for segment in segments}, 0, [])
    used, path = channel if channel >= 0 else chosen, shown_location(location)
    needs_all = any(segment.channel >= 0 for segment in segments)
    command = sound.command(path, rate, None if needs_all else used)
    if command and not os.path.isfile(path):  # it is a command already, or in an archive
        command = ""
    recording = Recording({}, {}, sound.rate, _warnings(location, sound, rate), command)
    for segment, own in zip(segments, channels, strict=True):
        try:
            if own not in tracks:
                raise QfmllrError(f"'{shown_location(location)}' {_no_channel(sound, own)}")
            if whole and segment.end == -1 and sound.is_cut_short(len(tracks[own]) / rate):
                raise QfmllrError(recording.warnings[0])
            samples = cut_segment(tracks[own], rate, segment.start, segment.end)
            recording.samples[segment.key] = samples
        except QfmllrError as error:
            recording.failures[segment.key] = str(error)
    return recording
