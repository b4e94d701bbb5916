"""Turns whose order is known, but not their times.

They share a stretch of a recording. That is first aligned as one utterance, and then cut.
"""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import groupby, islice, pairwise

from qfmllr.io.corpora.segment import Segment
from qfmllr.model.verdict import WordScore

_LABEL = re.compile(  # Mary: or [SPEAKER_00]: or Dr. Lee (laughing): or a name and the only tab
    r"[*\[]?(?P<name>[^\W\d_][\w .'\u2019#-]{0,39}?)\]?( \([^()]*\))?"
    r"(\s*[:\uff1a](?!//)|\t(?!.*\t))\s*"
)
_MOST_SINGLE_LABELS = 4  # a short dialogue may have no label twice
_OVERLAP = 0.02  # seconds by which the window of a turn's last frame reaches into the next turn


def _is_name(label: str, count: int) -> bool:
    """`Dr. Lee` is one, and `He said` is not."""
    words = label.split()
    if count > 1 or len(words) == 1:
        return len(words) <= 4 and words[-1] not in ("said", "says", "asked", "replied")
    return len(words) <= 4 and not (words[0][0].islower() or words[-1][0].islower())


def labelled_turns(lines: Sequence[Segment]) -> list[Segment]:
    """The lines with their labels as speakers; empty unless a few labels start many of them.

    A line with no label goes on with the speaker before it.
    """
    matches = [_LABEL.match(line.text or "") for line in lines]
    found = Counter(match["name"] for match in matches if match)
    has_capitals = not all(name.islower() for name in found)
    names = {
        name: count
        for name, count in found.items()
        if _is_name(name, count) and not (count == 1 and has_capitals and name.islower())
    }
    total, num_lines = sum(names.values()), sum(bool(line.text) for line in lines)
    starts_with_label = bool(matches and matches[0])
    if 3 * len(names) <= 2 * total:  # they recur
        are_many = starts_with_label or (len(names) > 1 and 10 * total >= num_lines)
    else:
        are_few = len(names) <= _MOST_SINGLE_LABELS
        are_many = starts_with_label and are_few and 3 * total >= num_lines
    if total < 2 or not are_many:
        return []
    turns, speaker = [], next(iter(names))
    for line, match in zip(lines, matches, strict=True):
        if match and match["name"] in names:
            speaker, line = match["name"], line._replace(text=match.string[match.end() :])
        turns.append(line._replace(speaker=speaker))
    return turns


def joined(turns: Sequence[Segment]) -> Segment:
    """The first turn, with the text of all."""
    return turns[0]._replace(text=" ".join(turn.text or "" for turn in turns))


def sharing_times(turns: Iterable[Segment], start: float = 0.0, end: float = -1.0) -> list[Segment]:
    """Turns that are said one after another, between two times. A speaker's run becomes one."""
    said = (turn for turn in turns if re.search(r"\w", turn.text or ""))
    runs = [joined(list(run)) for _, run in groupby(said, key=lambda turn: turn.speaker)]
    return [run._replace(start=start, end=end, follows=n > 0) for n, run in enumerate(runs)]


def find_conversations(segments: Iterable[Segment]) -> dict[str, list[Segment]]:
    """By the key of its first turn: each utterance, with the turns that follow it."""
    groups: list[list[Segment]] = []
    for segment in segments:
        if not segment.follows:
            groups.append([])
        groups[-1].append(segment._replace(follows=False) if segment.follows else segment)
    return {group[0].key: group for group in groups}


def with_times(
    turns: Sequence[Segment], num_words: Sequence[int], rows: Sequence[WordScore], shift: float
) -> list[Segment]:
    """Cut midway between turns. `rows` are those of their alignment as one utterance."""
    words, heard = (row for row in rows if row.word), []
    for count in num_words:
        frames = [
            at for row in islice(words, count) for at in (row.start, row.end) if at is not None
        ]
        heard.append((frames[0] * shift, frames[-1] * shift) if frames else None)
    origin, spans = turns[0].start, [span for span in heard if span]
    cuts = [round(origin + (first[1] + second[0]) / 2, 2) for first, second in pairwise(spans)]
    times = zip([origin, *cuts], [*(cut + _OVERLAP for cut in cuts), turns[0].end], strict=True)
    timed = []
    for turn, span in zip(turns, heard, strict=True):
        if span:
            start, end = next(times)
            timed.append(turn._replace(start=start, end=end))
        else:
            timed.append(turn._replace(fault="the words of this turn were not found in the speech"))
    return timed
