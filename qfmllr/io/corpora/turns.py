"""Who says what and when, from a TextGrid with a tier per speaker and an interval per turn."""

import re
from typing import NamedTuple

from qfmllr.io.corpora.textgrid import Interval, Tier, read_textgrid

_UNNAMED = ("", "utterance", "utterances", "text", "texts")  # tiers that name no speaker
_ALIGNED = re.compile(
    r"(?:(?P<speaker>.*) - )?(?P<unit>words|phones|doubtful)(?: \([0-9]+\))?", re.I | re.S
)
_PAUSE = 0.5  # seconds between words that start another turn


class Turn(NamedTuple):
    speaker: str  # as typed; empty if the tier names none
    start: float
    end: float  # -1 is the recording's
    text: str | None  # None in a table that has times but no transcripts
    side: int = -1  # 0 in the first half of the tiers and 1 in the second; -1 if there is only one
    tier: int = 0  # its index among the speakers' tiers


def _joined(words: list[Interval], alone: bool) -> list[Interval]:
    """An aligned tier of words as a transcript: whole if nobody else speaks, or cut at pauses."""
    if any(len(word.text.split()) > 1 for word in words):
        return words  # they are utterances, whatever the tier's name
    if alone and words:
        return [Interval(0.0, -1.0, " ".join(word.text for word in words))]
    runs: list[list[Interval]] = []
    for word in words:
        if not runs or word.start - runs[-1][-1].end > _PAUSE:
            runs.append([])
        runs[-1].append(word)
    return [Interval(run[0].start, run[-1].end, " ".join(w.text for w in run)) for run in runs]


def _speakers_tiers(tiers: list[Tier]) -> list[Tier]:
    """Without notes and earlier alignments. If nothing else has text, aligned words serve."""
    spoken, aligned = [], []
    for tier in tiers:
        name = tier.name.strip()
        if match := _ALIGNED.fullmatch(name):
            if match["unit"].lower() == "words":
                aligned.append(Tier(match["speaker"] or "", tier.intervals))
        elif name.lower() != "notes":
            spoken.append(Tier("" if name.lower() in _UNNAMED else name, tier.intervals))
    if any(tier.intervals for tier in spoken):
        return spoken
    return [Tier(name, _joined(words, alone=len(aligned) == 1)) for name, words in aligned]


def read_turns(path: str, warnings: list[str] | None = None) -> list[Turn]:
    """Tier by tier, and in each by time. `warnings` is as for `read_textgrid`."""
    tiers, turns = _speakers_tiers(read_textgrid(path, warnings)), []
    for index, (speaker, intervals) in enumerate(tiers):
        side = int(2 * index >= len(tiers)) if len(tiers) > 1 else -1
        for start, end, text in intervals:
            turns.append(Turn(speaker, start, end, " ".join(text.split()), side, index))
    return turns
