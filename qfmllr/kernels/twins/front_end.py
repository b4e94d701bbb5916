"""The front end's kernels in numpy: Kaldi's cepstra, and a transform of spliced frames."""

import numpy as np

from qfmllr.arrays import Array
from qfmllr.kernels.definitions import EPSILON, MfccPlan

_FRAMES_PER_BLOCK = 256
_COUNTER_STEP = np.uint32(0x9E3779B9)
_BYTE_SUM_DEVIATION = 147.80054  # of the sum of four random bytes, whose mean is 510


def _scramble(x: Array) -> Array:
    """Chris Wellons's lowbias32 hash of uint32 values."""
    x = (x ^ x >> 16) * np.uint32(0x7FEB352D)
    x = (x ^ x >> 15) * np.uint32(0x846CA68B)
    return x ^ x >> 16


def dither_noise(seed: int, frames: Array, length: int) -> Array:
    """(frames, length) nearly Gaussian noise of variance 1. Each value is a hash of the seed, the
    frame's number and the sample's, so it does not matter in what order they are made."""
    counters = _scramble(frames.astype(np.uint32) + np.uint32(seed))
    bits = _scramble(counters[:, None] + np.arange(length, dtype=np.uint32) * _COUNTER_STEP)
    pairs = (bits & 0x00FF00FF) + (bits >> 8 & 0x00FF00FF)
    sums = ((pairs & 0xFFFF) + (pairs >> 16)).astype(np.float32)
    return (sums - 510) / np.float32(_BYTE_SUM_DEVIATION)


def _frames(plan: MfccPlan, samples: Array, frames: Array) -> Array:
    """(frames, length) float32 samples of some consecutive frames."""
    length = len(plan.window)
    first, last = plan.first_sample + plan.shift * frames[[0, -1]]
    if first >= 0 and last + length <= len(samples):
        stretch = samples[first : last + length]
    else:
        at = np.arange(first, last + length) % (2 * len(samples))
        stretch = samples[np.minimum(at, 2 * len(samples) - 1 - at)]
    windows = np.lib.stride_tricks.sliding_window_view(stretch, length)
    return windows[:: plan.shift].astype(np.float32)


def cepstra(plan: MfccPlan, samples: Array, num_frames: int, seed: int) -> Array:
    """(num_frames, cepstra) float32 from int16 or float32 samples. The seed has 32 bits."""
    out = np.empty((num_frames, len(plan.dct)), np.float32)
    num_bins = plan.mel_banks.shape[1]
    for start in range(0, num_frames, _FRAMES_PER_BLOCK):
        frames = np.arange(start, min(start + _FRAMES_PER_BLOCK, num_frames))
        x = _frames(plan, samples, frames)
        if plan.dither:
            x += plan.dither * dither_noise(seed, frames, x.shape[1])
        if plan.remove_dc:
            x -= x.mean(axis=1, keepdims=True)
        previous = np.concatenate([x[:, :1], x[:, :-1]], axis=1)
        shaped = (x - plan.preemphasis * previous) * plan.window
        spectrum = np.fft.rfft(shaped, 2 * num_bins)[:, :num_bins]
        bands = (spectrum.real**2 + spectrum.imag**2) @ plan.mel_banks.T
        out[frames] = np.log(np.maximum(bands, EPSILON)) @ plan.dct.T
        if plan.energy_column >= 0:
            energy = np.square(x if plan.raw_energy else shaped).sum(axis=1)
            out[frames, plan.energy_column] = np.log(np.maximum(energy, plan.energy_floor))
    return out


def splice_transform(
    feats: Array, mean: Array, scale: Array, left: int, weights: Array, out_dim: int
) -> Array:
    """(T, out_dim) float32: [spliced frame, 1] @ weights, of (feats - mean) * scale.

    `weights` is (frames spliced * d + 1, out_dim padded to 16). The splice starts `left` frames
    back, and the first and last frames repeat.
    """
    out = np.empty((len(feats), out_dim), np.float32)
    context = np.arange((len(weights) - 1) // feats.shape[1]) - left
    for start in range(0, len(feats), _FRAMES_PER_BLOCK):
        frames = np.arange(start, min(start + _FRAMES_PER_BLOCK, len(feats)))
        windows = (np.take(feats, frames[:, None] + context, axis=0, mode="clip") - mean) * scale
        spliced = windows.reshape(len(frames), -1)
        out[frames] = spliced @ weights[:-1, :out_dim] + weights[-1, :out_dim]
    return out


def add_moments(feats: Array, stats: Array) -> None:
    """Add the sums of (T, d) features and of their squares to the rows of (2, d + 1) float64."""
    stats[0, :-1] += feats.sum(axis=0, dtype=np.float64)
    stats[1, :-1] += np.einsum("td,td->d", feats, feats, dtype=np.float64)
