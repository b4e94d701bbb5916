"""Praat's TextGrid files, as transcripts and as results.

praatio writes them. They are read here, since its reader passes over a file's truncation in
silence, and drops the sign of a time.
"""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from qfmllr.errors import FormatError, QfmllrError
from qfmllr.io.files import read_bytes
from qfmllr.io.kaldi.objects import to_bytes
from qfmllr.io.text import decode_text

# The long and short forms hold the same strings and numbers. All else is a label or a comment.
_ITEM = re.compile(
    r'"(?P<text>(?:[^"]+|"")*)(?P<close>"?)|(?P<number>[-+.0-9][^\s"]*)|!.*|[^\s"=]+'
)
KEPT_SUFFIX = " (input)"  # for a tier of the transcript that has the name of one of ours
_TRUNCATED = "it ends before its last interval; the file is truncated"


class Interval(NamedTuple):
    start: float  # in seconds
    end: float
    text: str


class Tier(NamedTuple):
    name: str
    intervals: list[Interval]  # those with text, in order


class PointTier(NamedTuple):
    name: str
    points: list[tuple[float, str]]


class _Items:
    def __init__(self, text: str):
        self._text = text
        self._matches = (match for match in _ITEM.finditer(text) if match.lastgroup)
        self._ahead = next(self._matches, None)

    @property
    def at_end(self) -> bool:
        return self._ahead is None

    @property
    def at_number(self) -> bool:
        return self._ahead is not None and self._ahead["number"] is not None

    def _wrong(self, match: re.Match[str], wanted: str) -> FormatError:
        line = self._text.count("\n", 0, match.start()) + 1
        return FormatError(f"line {line}: expected {wanted}, found {match[0][:40]!r}")

    def _next(self) -> re.Match[str]:
        match, self._ahead = self._ahead, next(self._matches, None)
        if match is None or match["close"] == "":
            raise FormatError(_TRUNCATED)
        return match

    def text(self) -> str:
        if (match := self._next())["text"] is None:
            raise self._wrong(match, "text in quotes")
        return match["text"].replace('""', '"')

    def number(self) -> float:
        match = self._next()
        try:
            if math.isfinite(value := float(match["number"] or "")):
                return value
        except ValueError:
            pass
        raise self._wrong(match, "a number")

    def expect_end(self) -> None:
        if self._ahead:
            raise self._wrong(self._ahead, "the end, after as many tiers as it declares")


def _intervals(items: _Items, count: int, tier_end: float) -> list[Interval]:
    """All that a tier has, as some programs write a wrong `count`."""
    found = []
    while items.at_number:
        found.append(Interval(items.number(), items.number(), items.text()))
    reaches_end = bool(found) and found[-1].end >= tier_end
    if len(found) < count and items.at_end and not reaches_end:
        raise FormatError(_TRUNCATED)
    return found


def _tiers(items: _Items, miscounts: list[str]) -> Iterator[Tier | PointTier]:
    items.number(), items.number()  # the start and the end, here and for each tier
    for _ in range(int(items.number())):
        kind, name = items.text(), items.text()
        _, end, count = items.number(), items.number(), int(items.number())
        if kind == "IntervalTier":
            if len(found := _intervals(items, count, end)) != count:
                miscounts.append(
                    f"the tier '{name[:40]}' declares {count} intervals but has {len(found)}"
                )
            yield Tier(name, sorted(interval for interval in found if interval.text.strip()))
        elif kind == "TextTier":
            yield PointTier(name, [(items.number(), items.text()) for _ in range(count)])
        else:
            raise FormatError(f"the tier '{name[:40]}' is of the unknown class '{kind[:40]}'")
    items.expect_end()


def read_all_tiers(path: str) -> tuple[list[Tier], list[PointTier], str]:
    """From Praat's long or short text form; with a message if a count of intervals is wrong."""
    if (data := read_bytes(path)).startswith(b"ooBinaryFile"):
        raise QfmllrError(f"'{path}' is binary; in Praat, save it as a text file")
    text = decode_text(data, path, keep_bytes=False)
    if not re.match(r'[^"]*"ooTextFile[^"]*"[^"]*"TextGrid"', text):
        raise QfmllrError(f"'{path}' is not a TextGrid in Praat's long or short text form")
    items, miscounts = _Items(text), list[str]()
    try:
        items.text(), items.text()
        tiers = list(_tiers(items, miscounts))
    except FormatError as error:
        raise QfmllrError(f"'{path}': {error}") from None
    miscount = f"'{path}': {miscounts[0]}" if miscounts else ""
    point_tiers = [tier for tier in tiers if isinstance(tier, PointTier)]
    return [tier for tier in tiers if isinstance(tier, Tier)], point_tiers, miscount


def read_textgrid(path: str) -> list[Tier]:
    """The interval tiers of a file that must be sound."""
    tiers, _, miscount = read_all_tiers(path)
    if miscount:
        raise QfmllrError(miscount)
    return tiers


def kept_beside(
    ours: Sequence[Tier], kept: Sequence[Tier | PointTier], duration: float
) -> list[Tier | PointTier]:
    """All the tiers, with distinct names. Intervals are cut so that they fit and do not overlap."""
    tiers: list[Tier | PointTier] = [*ours]
    for tier in kept:
        name = tier.name
        while any(name == other.name for other in tiers):
            name += KEPT_SUFFIX
        if isinstance(tier, PointTier):
            tiers.append(
                PointTier(name, [each for each in tier.points if 0 <= each[0] <= duration])
            )
            continue
        intervals, time = [], 0.0
        for start, end, text in tier.intervals:
            if (start := max(start, time)) < (end := min(end, duration)):
                intervals.append(Interval(start, time := end, text))
        tiers.append(Tier(name, intervals))
    return tiers


def textgrid_bytes(tiers: Sequence[Tier | PointTier], duration: float) -> bytes:
    """The long form in UTF-8, with empty intervals in the gaps."""
    from praatio.utilities.textgrid_io import getTextgridAsStr

    span, classes = {"xmin": 0, "xmax": duration}, {Tier: "IntervalTier", PointTier: "TextTier"}
    listed = [
        {"class": classes[type(tier)], "name": tier.name, "entries": list(tier[1]), **span}
        for tier in tiers
    ]
    return to_bytes(getTextgridAsStr({"tiers": listed, **span}, "long_textgrid", True))
