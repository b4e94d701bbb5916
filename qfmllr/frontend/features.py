"""The front end: cepstra, mean normalisation, deltas and splicing. Features are frames x dim."""

from dataclasses import dataclass

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.kernels import front_end as kernels
from qfmllr.settings import Settings, setting

_FRAMES_A_BLOCK = 2000
_PREEMPHASIS = 0.97
_LEAST_VARIANCE = 1e-20


@dataclass(frozen=True)
class MfccOptions(Settings):
    heading = "Cepstra"

    sample_frequency: int = setting(16000, "The sample rate; other audio is resampled.", low=1000)
    frame_length: float = setting(25.0, "Milliseconds in a frame.", low=2)
    frame_shift: float = setting(10.0, "Milliseconds between frames.", low=1)
    num_ceps: int = setting(13, "Number of cepstra, with C0.", low=1)
    num_mel_bins: int = setting(23, "Number of mel filters.", low=3)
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
    """Cepstra, C0 first, of samples on the 16-bit scale. The last frame is padded with zeros.

    The dither, which keeps digital silence finite, is seeded: equal audio gives equal features.
    """
    import python_speech_features
    from python_speech_features.sigproc import preemphasis, round_half_up

    rate = options.sample_frequency
    length_seconds, shift_seconds = options.frame_length / 1000, options.frame_shift / 1000
    length, shift = round_half_up(length_seconds * rate), round_half_up(shift_seconds * rate)
    num_frames = 1 + max(0, -(-(len(samples) - length) // shift))
    out = np.empty((num_frames, options.num_ceps), np.float32)
    mean, generator = np.float32(samples.mean(dtype=np.float64)), np.random.default_rng(0)

    # Blocks overlap and must share their noise, so each one's signal is carried over to the next.
    signal, end = np.empty(0, np.float32), 0  # pre-emphasised samples, and where they end
    previous = np.zeros(1, np.float32)  # the sample before `end`, before pre-emphasis
    for first in range(0, num_frames, _FRAMES_A_BLOCK):
        fresh = samples[end : (first + _FRAMES_A_BLOCK - 1) * shift + length].astype(np.float32)
        noise = generator.standard_normal(len(fresh), dtype=np.float32)
        dithered = np.concatenate([previous, fresh - mean + options.dither * noise])
        previous, end = dithered[-1:], end + len(fresh)
        signal = np.concatenate([signal, preemphasis(dithered, _PREEMPHASIS)[1:]])
        signal = signal[len(signal) - (end - first * shift) :]
        out[first : first + _FRAMES_A_BLOCK] = python_speech_features.mfcc(
            signal if len(signal) else np.zeros(1),
            samplerate=rate,
            winlen=length_seconds,
            winstep=shift_seconds,
            numcep=options.num_ceps,
            nfilt=options.num_mel_bins,
            nfft=1 << (options.window - 1).bit_length(),
            lowfreq=options.low_freq,
            highfreq=options.top_freq,
            preemph=0,
            appendEnergy=False,
            winfunc=np.hamming,
        )
    return out


def cmvn_stats(*utterances: Array) -> Array:
    """Kaldi's 2 x (dim + 1) statistics: sums and the count, then sums of squares. They add."""
    stats = np.zeros((2, utterances[0].shape[1] + 1))
    for feats in utterances:
        kernels.add_moments(np.ascontiguousarray(feats, np.float32), stats)
    stats[0, -1] = sum(map(len, utterances))
    return stats


def mean_and_scale(stats: Array, variances: bool) -> tuple[Array, Array]:
    """What to subtract, and then to multiply by, for statistics of shape (..., 2, dim + 1)."""
    moments = stats[..., :-1] / stats[..., :1, -1:]
    mean, square = moments[..., 0, :], moments[..., 1, :]
    if not variances:
        return mean, np.ones_like(mean)
    return mean, np.maximum(square - mean * mean, _LEAST_VARIANCE) ** -0.5


def splice(feats: Array, left: int, right: int) -> Array:
    """Frames x (left + 1 + right) dim: each frame beside its neighbours. The ends repeat."""
    index = np.arange(len(feats))[:, None] + np.arange(-left, right + 1)
    windows = np.take(feats, index, axis=0, mode="clip")
    return windows.reshape(len(feats), (left + 1 + right) * feats.shape[1])


def delta_matrix(dim: int, order: int, window: int) -> Array:
    """Maps a frame spliced with order * window neighbours on each side to itself and its deltas.

    Order k is the regression slope filter applied k times.
    """
    slope = np.arange(-window, window + 1.0)
    slope /= slope @ slope
    reach = order * window
    filters, taps = np.zeros((order + 1, 2 * reach + 1)), np.ones(1)
    for k in range(order + 1):
        filters[k] = np.pad(taps, reach - k * window)
        taps = np.convolve(taps, slope)
    return np.kron(filters, np.eye(dim))
