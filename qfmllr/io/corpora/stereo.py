"""The channel of each speaker's tier, in a stereo recording that has several tiers."""

import contextlib

from qfmllr.errors import QfmllrError
from qfmllr.io.audio.channels import ChannelPowers
from qfmllr.io.audio.formats import file_location, open_sound
from qfmllr.io.corpora.listing import ListedRecording, Listing
from qfmllr.settings import option_name


def _heard_channels(recording: ListedRecording) -> dict[tuple[str, int], int]:
    """By speaker and side: that side, unless it is silent during the turns and the other is not.

    Empty unless the recording is stereo. A fault is left for whoever reads the samples to report.
    """
    spans: dict[tuple[str, int], list[tuple[float, float]]] = {}
    for turn in recording.turns:
        spans.setdefault((turn.speaker, turn.channel), []).append((turn.start, turn.end))
    location = file_location(recording.path)
    with contextlib.suppress(QfmllrError), open_sound(location, to_read=False) as sound:
        if sound.channels == 2:
            powers = ChannelPowers(sound.rate, sound.channels)
            for block in sound.blocks():
                powers.add(block)
            return {tier: powers.speech_channel(tier[1], own) for tier, own in spans.items()}
    return {}


def choose_channels(listing: Listing, by_side: bool) -> None:
    """With `by_side`, as in MFA, turns keep the sides that their tiers gave them, if both exist."""
    num_stereo, moved = 0, []
    for recording in listing.recordings:
        if all(turn.channel < 0 for turn in recording.turns):
            continue
        heard = _heard_channels(recording) if by_side else {}
        recording.turns = [
            turn._replace(channel=heard.get((turn.speaker, turn.channel), -1))
            for turn in recording.turns
        ]
        num_stereo += bool(heard)
        for (speaker, side), channel in heard.items():
            if channel != side:
                name = speaker or recording.speaker or recording.path.stem
                moved.append(f"'{name}' in '{recording.transcript_file}', channel {channel}")
    if num_stereo:
        listing.notes.append(
            f"In {num_stereo} stereo recordings, the first half of the tiers is heard on "
            f"channel 0 and the rest on channel 1; {option_name('channel')} takes one for all."
        )
    if moved:
        listing.warnings.append(
            f"{len(moved)} tiers are silent on their own channel, and are heard on the other; "
            f"for the first, {moved[0]} is used"
        )
