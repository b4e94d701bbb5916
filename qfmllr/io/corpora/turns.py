"""Who says what and when, from a TextGrid with a tier per speaker and an interval per turn."""

import re

from qfmllr.io.corpora.segment import Segment
from qfmllr.io.corpora.textgrid import Interval, Tier, read_textgrid

_UNNAMED = ("", "utterance", "utterances", "text", "texts")  # tiers that name no speaker
_ALIGNED = re.compile(
    r"(?:(?P<speaker>.*) - )?(?P<unit>words|phones|doubtful)(?: \([0-9]+\))?", re.I | re.S
)
_PAUSE = 0.5  # seconds between words that start another turn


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


def read_turns(path: str, warnings: list[str] | None = None) -> list[Segment]:
    """Tier by tier, and in each by time. `warnings` is as for `read_textgrid`.

    As in MFA, the first half of several tiers gets channel 0, and the rest channel 1.
    """
    tiers, turns = _speakers_tiers(read_textgrid(path, warnings)), []
    for index, (speaker, intervals) in enumerate(tiers):
        side = int(2 * index >= len(tiers)) if len(tiers) > 1 else -1
        for start, end, text in intervals:
            turns.append(
                Segment("", "", start, end, side, speaker=speaker, text=" ".join(text.split()))
            )
    return turns
