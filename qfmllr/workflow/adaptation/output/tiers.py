"""An utterance's words and phones as a TextGrid shows them, in its recording's seconds."""

import math
import re
from collections.abc import Mapping, Sequence
from itertools import starmap
from typing import NamedTuple

import numpy as np

from qfmllr.arrays import Array
from qfmllr.asr.boundaries import PAUSE_NAME, Boundaries, Habits, toward_change
from qfmllr.asr.intervals import WordSpan
from qfmllr.asr.text import APOSTROPHES, HYPHENS
from qfmllr.frontend.front_end import Framing
from qfmllr.io.corpora.corpus import Corpus
from qfmllr.io.corpora.textgrid import Interval
from qfmllr.workflow.adaptation.output.record import UtteranceTiers
from qfmllr.workflow.adaptation.speaker import Outcome, SpeakerSpeech
from qfmllr.workflow.search.phones import Phones

_OPENING_BRACKETS = ("[", "{", "<", "(")
DIGITS = 6  # of a time in seconds

Span = tuple[int, int, str]  # the first frame, the frame after the last, and the text


class Tiers(NamedTuple):
    words: list[Interval]
    phones: list[Interval]


def _find_typed(typed: str, transcript: str, position: int) -> tuple[int, int] | None:
    """The start and end of a word's next use. In a tag, an underscore may stand for spaces."""
    if typed.startswith(_OPENING_BRACKETS) and "_" in typed:
        pattern = re.compile(r"(?:_|\s+)".join(map(re.escape, typed.split("_"))))
        match = pattern.search(transcript, position)
        return match.span() if match else None
    start = transcript.find(typed, position)
    return (start, start + len(typed)) if start >= 0 else None


def _as_typed(words: list[WordSpan], transcript: str) -> list[WordSpan]:
    """Join again what was split for the lexicon's sake, such as dog's and well-known."""
    joined: list[WordSpan] = []
    position = 0  # in the transcript, after the last word that was found
    may_join = False  # whether the last word was found, and is no tag
    for word in words:
        if (span := _find_typed(word.typed, transcript, position)) is None:
            joined.append(word)
            may_join = False
            continue
        between, typed = transcript[position : span[0]], transcript[span[0] : span[1]]
        is_tag = typed.startswith(_OPENING_BRACKETS)
        if may_join and not is_tag and between in ("", *APOSTROPHES, *HYPHENS):
            first = joined.pop()
            joined.append(first._replace(end=word.end, typed=first.typed + between + typed))
        else:
            joined.append(word._replace(typed=typed))
        position, may_join = span[1], not is_tag
    return joined


class Timeline(NamedTuple):
    """An utterance's alignment in frames, with the times of those."""

    words: list[Span]
    phones: list[Span]  # without the pauses between words
    doubtful: Sequence[Span]
    is_flagged: bool
    boundaries: Boundaries
    frame_times: Array  # (T + 1,)

    def placed_times(self, habits: Habits) -> Array:
        """(T + 1,) the times of the frames, which stretch to follow the placed boundaries."""
        frames = np.arange(len(self.frame_times))
        placed = np.interp(frames, self.boundaries.edges, self.boundaries.placed(habits))
        times: Array = np.interp(placed, frames, self.frame_times)
        return times

    def intervals(self, habits: Habits) -> list[list[Interval]]:
        """Those of the words, the phones and the doubtful stretches."""
        times = self.placed_times(habits).tolist()

        def interval(start: int, end: int, text: str) -> Interval:
            return Interval(round(times[start], DIGITS), round(times[end], DIGITS), text)

        return [list(starmap(interval, own)) for own in (self.words, self.phones, self.doubtful)]


class TierMaker(NamedTuple):
    corpus: Corpus
    phones: Phones
    framing: Framing
    habits: Habits
    corrected: Mapping[str, Tiers]  # by utterance; these keep their times

    def _frame_times(self, outcome: Outcome) -> Array:
        """(T + 1,). Frames meet midway between their centres, and reach both ends."""
        segment, (shift, offset) = self.corpus.segments[outcome.key], self.framing
        times = segment.start + offset + shift * np.arange(outcome.num_frames + 1)
        times[0] = segment.start
        end = min(
            segment.end if segment.end > 0 else math.inf,
            self.corpus.duration(segment.recording) or math.inf,
        )
        if times[-2] + 10**-DIGITS < end < times[-1] + offset + 3 * shift:
            times[-1] = end
        return times

    def timeline(self, speech: SpeakerSpeech, outcome: Outcome) -> Timeline:
        """Silence between words is left blank, as in MFA's TextGrids."""
        found, plain, silence = outcome.found, self.phones.plain_names, self.phones.silence
        words = [word for word in found.words if word.end > word.start]
        if found.verdict:  # it was aligned to its text
            words = _as_typed(words, self.corpus.segments[outcome.key].text or "")
        in_word = bytearray(outcome.num_frames)
        for word in words:
            in_word[word.start : word.end] = b"\1" * (word.end - word.start)
        labels, starts, ends = (column.tolist() for column in found.phones)
        names = [
            plain[number] if in_word[start] or number not in silence else PAUSE_NAME
            for number, start in zip(labels, starts, strict=True)
        ]
        edges = np.append(found.phones.starts, outcome.num_frames)
        pulled = toward_change(edges, speech.cepstra(outcome.key), self.framing.shift)
        return Timeline(
            [(word.start, word.end, word.typed) for word in words],
            [phone for phone in zip(starts, ends, names, strict=True) if phone[2] != PAUSE_NAME],
            found.verdict.doubtful if found.verdict else (),
            found.is_flagged,
            Boundaries(names, edges, pulled, self.framing.shift),
            self._frame_times(outcome),
        )

    def tiers(self, speech: SpeakerSpeech, outcome: Outcome) -> UtteranceTiers:
        recording = self.corpus.segments[outcome.key].recording
        if given := self.corrected.get(outcome.key):
            last = round(float(self._frame_times(outcome)[-1]), DIGITS)
            end = max(last, *(own[-1].end for own in given if own))
            return UtteranceTiers(recording, end, given.words, given.phones, [])
        timeline = self.timeline(speech, outcome)
        end = round(float(timeline.frame_times[-1]), DIGITS)
        return UtteranceTiers(recording, end, *timeline.intervals(self.habits))
