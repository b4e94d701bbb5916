"""Chooses a speaker's acoustic scale from a rough decoding, without references.

The scale balances log-likelihoods, which add up by the frame, against the graph's costs, which add
up by the word. With too high a scale words are inserted, and with too low a scale they are lost.
A rough decoding has two signs of where the balance lies, and the scale follows both:

- What the graph charges for a second of the speech. That is little if the language model predicts
  the words well, or if the words are long. Then the graph deserves more weight.
- How much longer the phones last than the model expects. Such speech is unlike the model's own,
  and the model would rather fill it with more words.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from qfmllr.arrays import Array
from qfmllr.asr.search import Beam, Path

USUAL_SCALE = 0.0667  # a language model weight of 15
_USUAL_SHIFT = 0.01  # seconds from frame to frame


@dataclass(frozen=True)
class ScaleTuning:
    """Chosen on the development speakers of egs/adapt/prepare.py, with closed and open bigrams."""

    usual_cost: float = 29.0  # of the graph, for a second of speech
    pause_weight: float = 0.25  # a graph charges about this share of that for a pause
    cost_power: float = 2.0  # with 1, a closed bigram keeps too high a scale
    cost_range: tuple[float, float] = 0.8, 1.2  # of the factor that comes from the cost
    slowness_range: tuple[float, float] = 0.9, 1.4
    prior_seconds: float = 5.0  # of usual speech are added, so that a short clip changes little
    beam_power: float = 0.4  # a beam that follows this power of the scale keeps a search's time


TUNING = ScaleTuning()


def usual_scale(frame_shift: float) -> float:
    """A second of speech has the same weight, however many frames it is cut into."""
    return USUAL_SCALE * frame_shift / _USUAL_SHIFT


def scaled_beam(beam: Beam, factor: float) -> Beam:
    """For `factor` times the scale. A lower scale brings more tokens within the same width."""
    return beam._replace(width=beam.width * factor**TUNING.beam_power)


class ScaleMeter:
    """Threads may share it."""

    def __init__(self, expected_frames: Array, is_silence: Array, frame_shift: float):
        """The arrays are by transition-id; see `TransitionModel.expected_frames`."""
        self._is_speech, self._shift = ~is_silence, frame_shift
        self._expected_frames = expected_frames * self._is_speech

    def sums(self, paths: Iterable[Path | None]) -> Array:
        """(4,) the graph's cost; and seconds of speech, of pauses, and expected for the speech."""
        sums = np.zeros(4)
        for path in filter(None, paths):
            speech = np.count_nonzero(self._is_speech[path.alignment])
            expected = self._expected_frames[path.alignment].sum()
            sums[0] += path.graph_cost
            sums[1:] += self._shift * np.array([speech, len(path.alignment) - speech, expected])
        return sums


def scale_factor(sums: Array) -> float:
    """What the usual scale is multiplied by, from `ScaleMeter.sums`."""
    prior = TUNING.prior_seconds * np.array([TUNING.usual_cost, 1, 0, 1])
    cost, speech, pauses, expected = sums + prior
    relative_cost = cost / (speech + TUNING.pause_weight * pauses) / TUNING.usual_cost
    slowness = np.clip(speech / expected, *TUNING.slowness_range)
    return float(np.clip(max(relative_cost, 0) ** TUNING.cost_power, *TUNING.cost_range) / slowness)
