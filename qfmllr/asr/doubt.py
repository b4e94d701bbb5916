"""Which frames of an alignment are doubtful, from their scores.

A frame's score is its log-likelihood on the path, less that under a background model, which knows
no text. Right text scores well above 0, and wrong text below. How far the scores of right text
scatter depends on the model and the speaker, so each limit comes from the speaker's own scores.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from qfmllr.arrays import Array
from qfmllr.asr.tuning import JUDGING
from qfmllr.kernels.paths import window_means

SPEECH, PAUSE, NOT_JUDGED = 0, 1, 2  # kinds of frame; unknown words and noises are not judged
_OWN, _LEFT_OUT = np.nan, np.inf  # how a kind of frame counts in a window, if not as a number


class FrameScores(NamedTuple):
    scores: Array  # (T,) float32
    kinds: Array  # (T,) int32
    unknown_words: Sequence[int] = ()  # indices among the transcript's words


def stretches(mask: Array) -> list[tuple[int, int]]:
    """Each run of True, as its first index and the one after its last."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def mask_of(spans: Iterable[Sequence[Any]], size: int) -> Array:
    """The inverse of `stretches`. A span may have more fields after its two ends."""
    mask = np.zeros(size, bool)
    for start, end, *_ in spans:
        mask[start:end] = True
    return mask


def _quartiles(parts: list[Array]) -> list[float]:
    """By sorting, since np.quantile imports numpy.ma, which is slow to load."""
    values = np.sort(np.concatenate(parts))
    return [float(values[len(values) * quarter // 4]) for quarter in (1, 2, 3)]


class Doubt(NamedTuple):
    score: float  # the mean of the worst window of a word
    frames: Array | None  # (T,) bool; None if no frame is doubtful


class ScoreLimits(NamedTuple):
    """A window is doubtful if its mean score is below the limit for its kind."""

    typical: float  # the median score of a frame of speech
    is_sharp: bool  # whether that lead is enough to tell wrong words from badly modelled ones
    word: float  # for the window of a word
    sentence: float  # for a long window of speech
    pause: float  # for a short window of a pause, which is low if the pause holds speech
    long_pause: float  # for a long window of pauses
    lowest: float  # a frame counts for no less than this
    windows: list[int]  # the frames of those four windows

    @classmethod
    def of_speaker(
        cls, utterances: Iterable[FrameScores], dim: int, frame_shift: float
    ) -> "ScoreLimits":
        """From the utterances whose text beats the background. There may be none."""
        speech, pauses = [], []
        for scores, kinds, _ in utterances:
            own = scores[kinds == SPEECH]
            if own.sum() > 0:
                speech.append(own)
                pauses.append(scores[kinds == PAUSE])
        sharp, highest = JUDGING.sharp_per_dim * dim, JUDGING.highest_per_dim * dim
        low, typical, high = _quartiles(speech) if speech else (0.0, sharp, 2 * sharp)
        quiet = _quartiles(pauses)[2] if any(map(len, pauses)) else typical
        word, pause = (typical - n * (high - low) for n in JUDGING.spreads_below_typical)
        by_pauses, long_by_pauses = (quiet - n * (high - low) for n in JUDGING.spreads_below_pauses)
        sentence, long_pause = (share * typical for share in JUDGING.shares_of_typical)
        return cls(
            typical,
            typical >= sharp,
            min(highest, word),
            max(0.0, sentence) if speech else 0.0,
            min(highest, pause, by_pauses),
            min(long_pause, long_by_pauses),
            JUDGING.lowest_per_dim * dim,
            [max(round(seconds / frame_shift), 1) for seconds in JUDGING.window_seconds],
        )

    def _low(
        self,
        frames: FrameScores,
        by_kind: tuple[float, float, float],
        size: int,
        limit: float,
        least: int = 1,
    ) -> Doubt:
        """The frames in windows whose mean is below the limit, if at least `least` frames count."""
        scores, kinds, _ = frames
        means = np.empty(len(scores) + 1)
        count, lowest = window_means(scores, kinds, by_kind, self.lowest, size, means)
        if count < least or not lowest < limit:
            return Doubt(lowest, None)
        is_low, changes = means[: max(count - size, 0) + 1] < limit, np.zeros(count + 1, np.int32)
        changes[: len(is_low)] += is_low
        changes[count + 1 - len(is_low) :] -= is_low
        mask = np.zeros(len(scores), bool)
        mask[np.take(by_kind, kinds) != _LEFT_OUT] = np.cumsum(changes[:-1]) > 0
        return Doubt(lowest, mask)

    def doubt(self, frames: FrameScores) -> Doubt:
        (word, sentence, short, long), typical = self.windows, self.typical
        score, in_words = self._low(frames, (_OWN, _OWN, typical), word, self.word)
        _, in_sentences = self._low(
            frames, (_OWN, _LEFT_OUT, _LEFT_OUT), sentence, self.sentence, short
        )
        _, in_pauses = self._low(frames, (typical, _OWN, typical), short, self.pause)
        _, in_long_pauses = self._low(
            frames, (_LEFT_OUT, _OWN, _LEFT_OUT), long, self.long_pause, long
        )
        if in_pauses is not None:
            in_pauses &= frames.kinds == PAUSE
        found = in_words, in_sentences, in_pauses, in_long_pauses
        masks = [mask for mask in found if mask is not None and mask.any()]
        return Doubt(score, np.logical_or.reduce(masks) if masks else None)
