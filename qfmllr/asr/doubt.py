"""Which frames of an alignment are doubtful, from their scores.

A frame's score is its log-likelihood on the path, less that under a background model, which knows
no text. Right text scores well above 0, and wrong text below. How far the scores of right text
scatter depends on the model and the speaker, so each limit comes from the speaker's own scores.
The constants were chosen on the development speakers of egs/adapt/wrong_transcripts.py.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from qfmllr.arrays import Array

SPEECH, PAUSE, NOT_JUDGED = 0, 1, 2  # kinds of frame; unknown words and noises are not judged
_SHORT_SECONDS = 0.5  # a window of about a long word
_WORD_SHARE = 0.7  # of that window, to find one wrong word between right ones
_SENTENCE_WINDOWS, _LONG_PAUSE_WINDOWS = 6, 4  # longer windows, counted in short ones
_ENOUGH_FRAMES = 30_000  # to measure a speaker's scores
_SHARP_PER_DIM = 0.1
_LOWEST_PER_DIM = -0.5  # so that one wild frame cannot condemn a window


class FrameScores(NamedTuple):
    scores: Array  # (T,) float32
    kinds: Array  # (T,) int8


def window_means(values: Array, size: int) -> Array:
    """The mean of each run of `size` values; if there are fewer values, the mean of all."""
    size = min(size, len(values))
    sums = np.zeros(len(values) + 1)
    np.cumsum(values, out=sums[1:])
    return (sums[size:] - sums[:-size]) / size


def _in_windows_below(means: Array, limit: float, length: int) -> Array | None:
    """(length,) whether each value lies in a window whose mean is below the limit; None if none."""
    if not means.min() < limit:
        return None
    low, changes = means < limit, np.zeros(length + 1, np.int32)
    changes[: len(low)] += low
    changes[length + 1 - len(low) :] -= low
    return np.cumsum(changes[:-1]) > 0


def _low_among(scores: Array, chosen: Array, size: int, limit: float, least: int) -> Array | None:
    """The same, for windows that run over the chosen frames alone. It needs `least` of them."""
    if len(own := scores[chosen]) < least:
        return None
    if (low := _in_windows_below(window_means(own, size), limit, len(own))) is None:
        return None
    mask = np.zeros(len(scores), bool)
    mask[chosen] = low
    return mask


def stretches(mask: Array) -> list[tuple[int, int]]:
    """Each run of True, as its first index and the one after its last."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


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
    short_frames: int

    @classmethod
    def of_speaker(
        cls, utterances: Iterable[FrameScores], dim: int, frame_shift: float
    ) -> "ScoreLimits":
        """From the utterances whose text beats the background. There may be none."""
        speech, pauses, num_frames = [], [], 0
        for scores, kinds in utterances:
            own = scores[kinds == SPEECH]
            if own.sum() > 0:
                speech.append(own)
                pauses.append(scores[kinds == PAUSE])
                if (num_frames := num_frames + len(own)) >= _ENOUGH_FRAMES:
                    break
        low, typical, high = _quartiles(speech) if speech else (0.0, 0.1 * dim, 0.2 * dim)
        spread, margin = high - low, -0.025 * dim
        best_pauses = _quartiles(pauses)[2] if any(map(len, pauses)) else typical
        return cls(
            typical,
            typical >= _SHARP_PER_DIM * dim,
            min(margin, typical - 1.52 * spread),
            max(0.0, 0.25 * typical) if speech else 0.0,
            min(margin, typical - 0.85 * spread, best_pauses - 0.9 * spread),
            min(0.35 * typical, best_pauses - 0.6 * spread),
            _LOWEST_PER_DIM * dim,
            max(round(_SHORT_SECONDS / frame_shift), 1),
        )

    def doubt(self, frames: FrameScores) -> Doubt:
        scores, kinds = np.maximum(frames.scores, np.float32(self.lowest)), frames.kinds
        scores[kinds == NOT_JUDGED] = self.typical
        is_speech, is_pause, short = kinds == SPEECH, kinds == PAUSE, self.short_frames
        means = window_means(scores, max(round(_WORD_SHARE * short), 1))
        long = _LONG_PAUSE_WINDOWS * short
        of_pauses = window_means(np.where(is_pause, scores, self.typical), short)
        in_pauses = _in_windows_below(of_pauses, self.pause, len(scores))
        in_long_pauses = _low_among(scores, is_pause, long, self.long_pause, long)
        if in_long_pauses is not None:  # a window may join several pauses, of which some are quiet
            for start, end in stretches(in_long_pauses):
                if end - start < short // 2 or scores[start:end].mean() >= self.long_pause:
                    in_long_pauses[start:end] = False
        found = [
            _in_windows_below(means, self.word, len(scores)),
            _low_among(scores, is_speech, _SENTENCE_WINDOWS * short, self.sentence, short),
            None if in_pauses is None else in_pauses & is_pause,
            in_long_pauses,
        ]
        masks = [mask for mask in found if mask is not None and mask.any()]
        return Doubt(float(means.min()), np.logical_or.reduce(masks) if masks else None)
