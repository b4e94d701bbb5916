"""What a search takes, and what it finds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qfmllr.arrays import Array
from qfmllr.asr.doubt import FrameScores
from qfmllr.asr.intervals import Intervals, WordSpan
from qfmllr.asr.search import Path
from qfmllr.model.verdict import Verdict, WordScore


class Utterance(NamedTuple):
    feats: Array  # (T, d) the model's features, not yet adapted
    no_sound: Array | None = None  # (T,) bool, if there is any digital silence


def either(first: Array | None, second: Array | None) -> Array | None:
    """The union of two masks, of which each may be None for no frames."""
    return second if first is None else first if second is None else first | second


class Found(NamedTuple):
    """The result of an utterance's last search."""

    path: Path
    phones: Intervals
    words: list[WordSpan]
    frames: FrameScores | None = None  # of an alignment, until it has its verdict
    verdict: Verdict | None = None  # of an alignment
    hypothesis: list[str] | None = None  # of a decoding
    word_scores: Sequence[WordScore] = ()  # of a decoding; a verdict has its own
    warning: str = ""

    @property
    def is_flagged(self) -> bool:
        return bool(self.verdict and self.verdict.flag)

    def doubtful_frames(self) -> Array | None:
        """(T,) bool: those not to learn from, with the frames of unknown words. None for none."""
        if not (self.verdict and self.verdict.doubtful):
            return self.path.filled
        mask = np.zeros(len(self.path.alignment), bool)
        for start, end, _ in self.verdict.doubtful:
            mask[start:end] = True
        return either(mask, self.path.filled)
