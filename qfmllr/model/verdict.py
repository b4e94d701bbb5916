"""How far an alignment can be trusted, as plain data. Times are frames."""

from collections.abc import Sequence
from typing import NamedTuple

# The causes of a flag.
POOR_FIT = "poor fit to the text"
NO_TEXT = "speech without text"
NOT_SPOKEN = "not spoken"
MISMATCH = "the transcript does not match the speech"
GUESSED_TIMES = "guessed times of unknown words"
UNKNOWN_WORD = "unknown word"  # of a word that the lexicon lacks; it does not flag its utterance


class Stretch(NamedTuple):
    start: int
    end: int  # the frame after the last
    cause: str


class WordScore(NamedTuple):
    """A row of words.tsv. An unspoken word has no frames, and speech without text has no word."""

    word: str
    start: int | None
    end: int | None
    score: float | None  # the mean of its frames' scores; None if it cannot be judged
    flag: str = ""


class Verdict(NamedTuple):
    score: float  # the mean of the frames' scores in the worst 0.35 s
    flag: str  # empty, or the causes in plain words
    words: list[WordScore]
    doubtful: Sequence[Stretch] = ()  # in order, and not overlapping

    def as_mismatch(self, num_frames: int) -> "Verdict":
        """With every word and frame in doubt."""
        words = [
            row if row.flag == UNKNOWN_WORD else row._replace(flag=MISMATCH)
            for row in self.words
            if row.word
        ]
        return Verdict(self.score, MISMATCH, words, [Stretch(0, num_frames, MISMATCH)])
