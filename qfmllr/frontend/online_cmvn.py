"""Kaldi's online mean normalisation, with which i-vector extractors and online models are made."""

from dataclasses import dataclass

import numpy as np

from qfmllr.arrays import Array
from qfmllr.frontend.features import normalise

_FRAMES_A_BLOCK = 4096


@dataclass(frozen=True)
class OnlineCmvn:
    """Each frame is normalised by the `window` frames that end with it.

    Early in an utterance, the window is filled up from the speaker's earlier utterances, and then
    from the training set's `global_stats`, each by at most so many frames.
    """

    global_stats: Array  # (2, d + 1)
    window: int = 600
    speaker_frames: int = 600
    global_frames: int = 200

    def apply(self, feats: Array, earlier: Array | None, variances: bool) -> Array:
        """(T, d) float32. `earlier` holds the statistics of the speaker's earlier utterances."""
        priors = [(self.global_stats, self.global_frames)]
        if earlier is not None:
            priors.insert(0, (earlier, min(self.speaker_frames, earlier[0, -1])))
        out = np.empty(feats.shape, np.float32)
        for start in range(0, len(feats), _FRAMES_A_BLOCK):
            block = slice(start, min(start + _FRAMES_A_BLOCK, len(feats)))
            stats = self._window_stats(feats, block)
            for prior, most in priors:
                added = np.minimum(self.window - stats[:, 0, -1], most)
                stats += added[:, None, None] / prior[0, -1] * prior
            out[block] = normalise(feats[block], stats, variances)
        return out

    def _window_stats(self, feats: Array, block: slice) -> Array:
        """(frames, 2, d + 1): the statistics of the window that ends with each frame."""
        first = max(0, block.start - self.window)
        x = feats[first : block.stop].astype(np.float64)
        running = np.zeros((len(x) + 1, 2, x.shape[1] + 1))
        running[1:, 0, :-1], running[1:, 1, :-1], running[1:, 0, -1] = x, x * x, 1
        np.cumsum(running, axis=0, out=running)
        ends = np.arange(block.start, block.stop) - first + 1
        return running[ends] - running[np.maximum(ends - self.window, 0)]
