"""Kaldi's online mean normalisation, with which i-vector extractors and online models are made."""

from dataclasses import dataclass

import numpy as np

from qfmllr.arrays import Array
from qfmllr.kernels.online_ivector import online_cmvn
from qfmllr.settings import Settings, setting

_FRAMES_A_BLOCK = 4096


@dataclass(frozen=True)
class WindowOptions(Settings):
    cmn_window: int = setting(600, "Frames in the sliding window.", low=1)
    speaker_frames: int = setting(600, "The most frames from earlier utterances.", low=0)
    global_frames: int = setting(200, "The most frames from the training set.", low=0)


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

    def apply(self, feats: Array, earlier: Array | None, variances: bool, first: int = 0) -> Array:
        """The frames from `first` on, normalised, as float32.

        `earlier` holds the statistics of the speaker's earlier utterances.
        """
        feats = np.ascontiguousarray(feats, np.float32)
        priors = np.zeros((2, *self.global_stats.shape))
        priors[0], priors[1] = 0 if earlier is None else earlier, self.global_stats
        most = min(self.speaker_frames, priors[0, 0, -1]), self.global_frames
        out = np.empty_like(feats[first:])
        for start in range(first, len(feats), _FRAMES_A_BLOCK):
            block = out[start - first :][:_FRAMES_A_BLOCK]
            with_history = feats[max(start - self.window, 0) : start + len(block)]
            online_cmvn(with_history, self.window, priors, most, variances, block)
        return out
