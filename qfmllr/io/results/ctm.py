"""CTM files: a line for each word or phone, with its utterance, channel, start and duration."""

import operator
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from itertools import repeat

_MOST_KEPT = 4000  # frames


def time_digits(frame_shift: float) -> int:
    """The decimals that the time of a frame needs."""
    return next((n for n in (2, 3) if abs(round(frame_shift, n) - frame_shift) < 1e-9), 4)


class _Times(dict[int, str]):
    """The text of a number of frames, in seconds. Formatting is slow, so short times are kept."""

    def __init__(self, frame_shift: float):
        self._shift, self._format = frame_shift, f"%.{time_digits(frame_shift)}f"

    def __missing__(self, frames: int) -> str:
        text = self._format % (frames * self._shift)
        if frames < _MOST_KEPT:
            self[frames] = text
        return text


@cache
def time_texts(frame_shift: float) -> Mapping[int, str]:
    return _Times(frame_shift)


def ctm_lines(
    key: str, names: Iterable[str], starts: Sequence[int], ends: Sequence[int], frame_shift: float
) -> str:
    """`ends` are the frames after the last. Times count from the utterance's start."""
    text = time_texts(frame_shift).__getitem__
    durations = map(text, map(operator.sub, ends, starts))
    fields = zip(repeat(f"{key} 1"), map(text, starts), durations, names)
    return "\n".join([*map(" ".join, fields), ""])
