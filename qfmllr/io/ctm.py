"""CTM files: a line for each word or phone, with its utterance, channel, start and duration."""

from collections.abc import Iterable


def time_digits(frame_shift: float) -> int:
    """The decimals that the time of a frame needs."""
    return next((n for n in (2, 3) if abs(round(frame_shift, n) - frame_shift) < 1e-9), 4)


def ctm_lines(key: str, spans: Iterable[tuple[str, int, int]], frame_shift: float) -> str:
    """From (name, first frame, frame after the last). Times count from the utterance's start."""
    digits = time_digits(frame_shift)
    form = f"%s 1 %.{digits}f %.{digits}f %s\n"
    return "".join(
        [
            form % (key, start * frame_shift, (end - start) * frame_shift, name)
            for name, start, end in spans
        ]
    )
