"""CTM files: a line for each word or phone, with its utterance, channel, start and duration."""

from collections.abc import Iterable, Mapping
from functools import cache

_MOST_KEPT = 4000  # frames


def time_digits(frame_shift: float) -> int:
    """The decimals that the time of a frame needs."""
    return next((n for n in (2, 3) if abs(round(frame_shift, n) - frame_shift) < 1e-9), 4)


class _Times(dict[int, str]):
    """The text of a number of frames, in seconds. Formatting is slow, so short times are kept."""

    def __init__(self, frame_shift: float):
        self._shift, self._digits = frame_shift, time_digits(frame_shift)

    def __missing__(self, frames: int) -> str:
        text = f"{frames * self._shift:.{self._digits}f}"
        if frames < _MOST_KEPT:
            self[frames] = text
        return text


@cache
def time_texts(frame_shift: float) -> Mapping[int, str]:
    return _Times(frame_shift)


def ctm_lines(key: str, spans: Iterable[tuple[str, int, int]], frame_shift: float) -> str:
    """From (name, first frame, frame after the last). Times count from the utterance's start."""
    text = time_texts(frame_shift)
    return "".join([f"{key} 1 {text[a]} {text[b - a]} {name}\n" for name, a, b in spans])
