"""Kaldi's table of segments for listed recordings, with a channel for each tier of a stereo one."""

import contextlib

from qfmllr.errors import QfmllrError
from qfmllr.io.audio.channels import ChannelPowers
from qfmllr.io.audio.formats import file_location, open_sound
from qfmllr.io.corpora.keys import KeyedUtterance
from qfmllr.io.corpora.listing import ListedRecording, Listing
from qfmllr.settings import option_name


def _measure(recording: ListedRecording, by_side: bool) -> tuple[float, ChannelPowers | None]:
    """A recording's seconds, or -1; and its channels' powers, if it is stereo and has sides.

    A fault is left for whoever reads the samples to report.
    """
    has_sides = by_side and any(turn.side >= 0 for turn in recording.turns)
    is_open_ended = not recording.turns or any(turn.end == -1 for turn in recording.turns)
    if not (has_sides or is_open_ended):
        return -1.0, None
    location, powers = file_location(recording.path), None
    with contextlib.suppress(QfmllrError), open_sound(location, to_read=False) as sound:
        if has_sides and sound.channels == 2:
            powers = ChannelPowers(sound.rate, sound.channels)
        frames = sound.frames or 0
        if powers or (is_open_ended and not frames):
            frames = 0
            for block in sound.blocks():
                frames += len(block)
                if powers:
                    powers.add(block)
        if sound.is_cut_short(frames / sound.rate):
            frames = sound.promised or frames  # so that an open-ended segment counts as lost
        return frames / sound.rate or -1.0, powers
    return -1.0, None


def _tier_channels(recording: ListedRecording, powers: ChannelPowers) -> dict[int, int]:
    """By tier: its own side, unless that is silent during its turns and the other is not."""
    spans: dict[tuple[int, int], list[tuple[float, float]]] = {}
    for turn in recording.turns:
        spans.setdefault((turn.tier, turn.side), []).append((turn.start, turn.end))
    return {tier: powers.speech_channel(side, own) for (tier, side), own in spans.items()}


def make_segments(
    listing: Listing, keys: list[str], utterances: list[KeyedUtterance], by_side: bool
) -> dict[str, str]:
    """The lines of the table. With `by_side`, as in MFA, tiers are shared among two channels."""
    durations, channels, moved = [], [], []
    for recording in listing.recordings:
        duration, powers = _measure(recording, by_side)
        durations.append(duration)
        channels.append(by_tier := _tier_channels(recording, powers) if powers else {})
        turns = {t.tier: t for t in recording.turns if by_tier.get(t.tier, t.side) != t.side}
        moved += [(recording, turn) for turn in turns.values()]
    if count := sum(map(bool, channels)):
        listing.notes.append(
            f"In {count} stereo recordings, the first half of the tiers is heard on "
            f"channel 0 and the rest on channel 1; {option_name('channel')} takes one for all."
        )
    if moved:
        recording, turn = moved[0]
        listing.warnings.append(
            f"{len(moved)} tiers are silent on their own channel, and are heard on the other; "
            f"for the first, '{turn.speaker or recording.speaker}' in "
            f"'{recording.transcript_file}', channel {1 - turn.side} is used"
        )
    segments = {}
    for key, _, index, own in utterances:
        start, end = (own.start, own.end) if own else (0.0, -1.0)
        segments[key] = f"{keys[index]} {start:.6f} {durations[index] if end == -1 else end:.6f}"
        if own and channels[index]:
            segments[key] += f" {channels[index][own.tier]}"
    return segments
