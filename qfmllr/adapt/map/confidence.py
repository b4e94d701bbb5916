"""How much the frames of recognised words count in a new model.

Of children's words, those with the best scores were right 83% of the time, and the worst 50%.
Still, the worst are what the model has most to learn from, so only very low scores count less.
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
    """(T,) float32: 0 for a score of 0, and 1 from half the typical score on. Pauses have 1."""
    weights = np.ones(num_frames, np.float32)
    for _, start, end, score, _ in words:
        weights[start:end] = min(max((score or 0) / (typical / 2), 0), 1)
    return weights
