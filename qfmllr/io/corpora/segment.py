"""The one record of an utterance, which every layout's reader makes, and its one check."""

import math
from collections.abc import Container, Iterable
from typing import NamedTuple

from qfmllr.io.kaldi.objects import to_bytes
from qfmllr.io.text import split_fields


class Segment(NamedTuple):
    """An utterance: where it is heard, who speaks, and what is said.

    The reader of a transcript leaves the key and the recording empty, and gives the speaker as
    it was typed, if the file names one. `make_keys` then fills in all three.
    """

    key: str = ""
    recording: str = ""
    start: float = 0.0  # in seconds
    end: float = -1.0  # -1 is the recording's
    channel: int = -1  # -1 leaves the choice to the reader of the audio
    warp: float | None = None  # for VTLN; None leaves it to the front end
    speaker: str = ""
    text: str | None = None  # None if it has no transcript; an empty one means silence
    fault: str = ""  # why its audio cannot be used
    follows: bool = False  # whether it is said after the turn before it, and has that one's times

    @classmethod
    def parse(cls, key: str, line: str) -> "Segment":
        """From a line of `segments`, after its key. A channel counts from 0, or is A or B."""
        recording, *rest = split_fields(line) or [key]
        try:
            start, end, channel = rest if len(rest) == 3 else (*rest, "-1")
            number = "AB".index(channel) if channel in ("A", "B") else int(channel)
            if number >= -1:
                return cls(key, recording, float(start), float(end), number)
        except ValueError:
            pass
        fault = "expected a recording, a start, an end and perhaps a channel from 0"
        return cls(key, recording, math.nan, fault=fault)

    def checked(self, recordings: Container[str], script: str = "wav.scp") -> "Segment":
        """With a fault if it has one. `recordings` are the keys of `script`."""
        start, end = self.start, self.end
        if not (0 <= start < math.inf and (end == -1 or start < end < math.inf)):
            # Its stored features may still be used, but they have no place in the recording.
            fault = self.fault or f"{start:g} to {end:g} s is not a segment of a recording"
            return self._replace(recording=self.key, start=0.0, end=-1.0, fault=fault)
        if self.fault:
            return self
        if self.recording not in recordings:
            return self._replace(fault=f"{script} has no recording '{self.recording}'")
        if self.warp is not None and not 0 < self.warp < math.inf:
            return self._replace(fault=f"its VTLN warp is {self.warp:g}; it must be positive")
        return self


def by_recording(segments: Iterable[Segment]) -> dict[str, list[Segment]]:
    """Each recording's segments. Both keep the order in which they first came."""
    groups: dict[str, list[Segment]] = {}
    for segment in segments:
        groups.setdefault(segment.recording, []).append(segment)
    return groups


def by_speaker(segments: Iterable[Segment]) -> dict[str, list[str]]:
    """Each speaker's keys. Both are sorted as in the C locale."""
    spk2utt: dict[str, list[str]] = {}
    for each in sorted(segments, key=lambda s: (to_bytes(s.speaker), to_bytes(s.key))):
        spk2utt.setdefault(each.speaker, []).append(each.key)
    return spk2utt
