"""The front end: cepstra, mean normalisation, deltas and splicing. Features are frames x dim."""

from dataclasses import dataclass

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.settings import Settings, setting


@dataclass(frozen=True)
class MfccOptions(Settings):
    sample_frequency: int = setting(16000, "The sample rate that the audio must have.", low=1000)
    frame_length: float = setting(25.0, "Milliseconds in a frame.", low=2)
    frame_shift: float = setting(10.0, "Milliseconds between frames.", low=1)
    num_ceps: int = setting(13, "Cepstra, C0 included.", low=1)
    num_mel_bins: int = setting(23, "Triangular filters.", low=3)
    low_freq: float = setting(20.0, "The lowest filter's edge, in Hz.", low=0)
    high_freq: float = setting(0.0, "The highest filter's edge; if not positive, from Nyquist.")
    dither: float = setting(1.0, "Seeded noise to add, on the 16-bit scale.", low=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.low_freq < self.top_freq <= self.sample_frequency / 2:
            raise QfmllrError("--high-freq must lie between --low-freq and half the sample rate")
        if self.num_ceps > self.num_mel_bins:
            raise QfmllrError("--num-ceps cannot exceed --num-mel-bins")

    @property
    def window(self) -> int:
        """Samples in a frame."""
        return round(self.frame_length * self.sample_frequency / 1000)

    @property
    def top_freq(self) -> float:
        return self.high_freq if self.high_freq > 0 else self.sample_frequency / 2 + self.high_freq


def mfcc(samples: Array, options: MfccOptions) -> Array:
    """Cepstra, C0 first, of samples on the 16-bit scale.

    The dither, which keeps digital silence finite, is seeded: equal audio gives equal features.
    """
    import python_speech_features

    noise = np.random.default_rng(0).standard_normal(len(samples), dtype=np.float32)
    cepstra = python_speech_features.mfcc(
        samples - samples.mean() + options.dither * noise,
        samplerate=options.sample_frequency,
        winlen=options.frame_length / 1000,
        winstep=options.frame_shift / 1000,
        numcep=options.num_ceps,
        nfilt=options.num_mel_bins,
        nfft=1 << (options.window - 1).bit_length(),
        lowfreq=options.low_freq,
        highfreq=options.top_freq,
        appendEnergy=False,
        winfunc=np.hamming,
    )
    return np.asarray(cepstra, dtype=np.float32)


def cmvn_stats(feats: Array) -> Array:
    """Kaldi's 2 x (dim + 1) statistics: sums and the count, then sums of squares. They add."""
    wide = feats.astype(np.float64)
    return np.array([np.r_[wide.sum(0), len(wide)], np.r_[(wide * wide).sum(0), 0.0]])


def normalise(feats: Array, stats: Array, variances: bool) -> Array:
    """Remove the mean that `stats` hold, and scale to unit variance if asked."""
    mean, square = stats[:, :-1] / stats[0, -1]
    scale = np.maximum(square - mean * mean, 1e-20) ** -0.5 if variances else 1.0
    return ((feats - mean) * scale).astype(np.float32)


def _windows(feats: Array, left: int, right: int) -> Array:
    """Each frame with its neighbours, frames x (left + 1 + right) x dim. The ends repeat."""
    index = np.arange(len(feats))[:, None] + np.arange(-left, right + 1)
    return np.take(feats, index, axis=0, mode="clip")


def splice(feats: Array, left: int, right: int) -> Array:
    """Frames x (left + 1 + right) dim: each frame beside its neighbours, earliest first."""
    return _windows(feats, left, right).reshape(len(feats), (left + 1 + right) * feats.shape[1])


def add_deltas(feats: Array, order: int, window: int) -> Array:
    """Frames x (order + 1) dim. Order k is the regression slope filter applied k times."""
    slope = np.arange(-window, window + 1.0)
    slope /= slope @ slope
    reach = order * window
    filters, taps = np.zeros((order + 1, 2 * reach + 1), np.float32), np.ones(1)
    for k in range(order + 1):
        filters[k] = np.pad(taps, reach - k * window)
        taps = np.convolve(taps, slope)
    deltas = filters @ _windows(feats, reach, reach)
    return deltas.reshape(len(feats), (order + 1) * feats.shape[1])
