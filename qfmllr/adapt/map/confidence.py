"""How much the frames of recognised words count in a new model.

Of children's words, those with the best scores were right 83% of the time, and the worst 50%.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from qfmllr.arrays import Array
from qfmllr.model.verdict import WordScore


def typical_score(words: Iterable[WordScore]) -> float:
    """The median of a speaker's words that beat the background."""
    scores = sorted(word.score for word in words if word.score and word.score > 0)
    return scores[len(scores) // 2] if scores else np.inf


def frame_weights(words: Sequence[WordScore], num_frames: int, typical: float) -> Array:
    """(T,) float32: 1 for pauses and for words of a typical score, and 0 for a score of 0."""
    weights = np.ones(num_frames, np.float32)
    for _, start, end, score, _ in words:
        weights[start:end] = min(max((score or 0) / typical, 0), 1) ** 2
    return weights
