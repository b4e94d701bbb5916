"""Which corrected word or phone stands for which automatic one."""

from bisect import bisect
from collections.abc import Sequence

from qfmllr.asr.text import fold
from qfmllr.io.corpora.textgrid import Interval

_BLOCK = 400  # intervals at a time, as the cost of an edit distance grows with the square
_NOTHING = ""


def middle(interval: Interval) -> float:
    return (interval.start + interval.end) / 2


def holder(intervals: Sequence[Interval], part: Interval) -> int | None:
    """The index of the interval that has the middle of `part`."""
    index = bisect(intervals, (middle(part), float("inf"))) - 1
    return index if index >= 0 and middle(part) < intervals[index].end else None


def _compared(text: str) -> str:
    """A vowel with another stress, such as AH0 for AH1, is still the same phone."""
    return fold(text).rstrip("012") or text


def matches(
    corrected: Sequence[Interval], automatic: Sequence[Interval], renamed: bool = False
) -> dict[int, int]:
    """From index to index, by the least edits. With `renamed`, the two may differ in their text."""
    from kaldialign import align

    found, low = {}, 0
    for first in range(0, len(corrected), _BLOCK):
        block, high = corrected[first : first + _BLOCK], len(automatic)
        if first + _BLOCK < len(corrected):
            high = max(bisect(automatic, (block[-1].end,)), low)
        texts = ([_compared(each.text) for each in own] for own in (block, automatic[low:high]))
        at, other = first, low
        for ours, theirs in align(*texts, _NOTHING):
            if ours == theirs or (renamed and _NOTHING not in (ours, theirs)):
                found[at] = other
            at, other = at + (ours != _NOTHING), other + (theirs != _NOTHING)
        low = high
    return found
