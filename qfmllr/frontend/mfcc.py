"""Kaldi's cepstra: its options, defaults and numbers."""

import zlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi.config import read_settings
from qfmllr.kernels.definitions import EPSILON, MfccPlan
from qfmllr.kernels.front_end import MfccKernel
from qfmllr.settings import Settings, setting

_WINDOWS = ("povey", "hamming", "hanning", "sine", "blackman", "rectangular")
_LONGEST_FRAME = 1 << 16  # samples


def _samples_in(milliseconds: float, rate: float) -> int:
    """Rounded down, from the single-precision values that Kaldi holds."""
    return int(float(np.float32(rate)) * 0.001 * float(np.float32(milliseconds)))


@dataclass(frozen=True)
class KaldiMfccOptions(Settings):
    heading = "Cepstra"

    sample_frequency: float = setting(16000.0, "The sample rate, in Hz.", low=1)
    frame_length: float = setting(25.0, "Milliseconds in a frame.", low=0)
    frame_shift: float = setting(10.0, "Milliseconds between frames.", low=0)
    snip_edges: bool = setting(True, "Keep only whole frames; else mirror the audio at its ends.")
    dither: float = setting(1.0, "Seeded noise to add, on the 16-bit scale.", low=0)
    remove_dc_offset: bool = setting(True, "Subtract each frame's mean.")
    preemphasis_coefficient: float = setting(0.97, "The pre-emphasis coefficient.", low=0)
    window_type: str = setting("povey", "The window.", choices=_WINDOWS)
    blackman_coeff: float = setting(0.42, "The Blackman window's constant.", low=0)
    round_to_power_of_two: bool = setting(True, "Pad frames to a power of two for the FFT.")
    num_mel_bins: int = setting(23, "Number of mel filters.", low=3)
    low_freq: float = setting(20.0, "The lowest filter's edge, in Hz.", low=0)
    high_freq: float = setting(0.0, "The highest filter's edge; if not positive, from Nyquist.")
    vtln_warp: float = setting(1.0, "The factor of vocal tract length normalisation.", low=0)
    vtln_low: float = setting(100.0, "Lower cutoff of the warp, in Hz.")
    vtln_high: float = setting(-500.0, "Upper cutoff of the warp; if negative, from Nyquist.")
    num_ceps: int = setting(13, "Number of cepstra, with C0.", low=1)
    cepstral_lifter: float = setting(22.0, "Scales up the higher cepstra; 0 is none.", low=0)
    use_energy: bool = setting(True, "Put the log energy in the place of C0.")
    raw_energy: bool = setting(True, "Measure the energy before pre-emphasis and the window.")
    energy_floor: float = setting(0.0, "A floor on the energy, which matters without dither.")
    htk_compat: bool = setting(False, "Put the energy or C0 last, and scale C0 as HTK does.")
    subtract_mean: bool = setting(False, "Subtract each utterance's mean from its cepstra.")

    def __post_init__(self) -> None:
        super().__post_init__()
        longest = max(self.frame_length, self.frame_shift) * self.sample_frequency / 1000
        if longest > _LONGEST_FRAME or self.length < 2 or self.shift < 1:
            raise QfmllrError(
                f"--frame-length must span 2 to {_LONGEST_FRAME} samples, "
                f"and --frame-shift 1 to {_LONGEST_FRAME}; both are in milliseconds"
            )
        if self.fft_size % 2:
            raise QfmllrError(f"a frame of {self.length} samples needs --round-to-power-of-two")
        if not self.low_freq < self.top_freq <= self.nyquist:
            raise QfmllrError("--high-freq must lie between --low-freq and half the sample rate")
        if self.num_ceps > self.num_mel_bins:
            raise QfmllrError("--num-ceps cannot exceed --num-mel-bins")
        if self.num_mel_bins > min(self.fft_size, 1024):
            raise QfmllrError("--num-mel-bins is too large for the frame's length")
        if self.preemphasis_coefficient > 1:
            raise QfmllrError("--preemphasis-coefficient cannot exceed 1")

    @cached_property
    def length(self) -> int:
        """Samples in a frame."""
        return _samples_in(self.frame_length, self.sample_frequency)

    @cached_property
    def shift(self) -> int:
        """Samples between frames."""
        return _samples_in(self.frame_shift, self.sample_frequency)

    @property
    def fft_size(self) -> int:
        return 1 << (self.length - 1).bit_length() if self.round_to_power_of_two else self.length

    @property
    def nyquist(self) -> float:
        return self.sample_frequency / 2

    @property
    def top_freq(self) -> float:
        return self.high_freq if self.high_freq > 0 else self.nyquist + self.high_freq

    def num_frames(self, num_samples: int) -> int:
        if not self.snip_edges:
            return (num_samples + self.shift // 2) // self.shift
        return max(0, 1 + (num_samples - self.length) // self.shift)


@dataclass(frozen=True)
class KaldiAudioOptions(Settings):
    """What an mfcc.conf may say about the audio, as against the cepstra."""

    heading = "Audio"

    channel: int = setting(
        -1, "The channel, counted from 0.", low=-1, shown_default="0; warns if there are more"
    )
    allow_downsample: bool = setting(False, "Resample audio of a higher rate.")
    allow_upsample: bool = setting(False, "Resample audio of a lower rate.")
    min_duration: float = setting(0.0, "Skip audio of fewer seconds.")


# Options that an mfcc.conf may hold, and that do not change the features.
_NO_EFFECT = (
    *("debug-mel", "max-feature-vectors", "output-format", "write-utt2dur"),
    *("verbose", "print-args", "binary", "strict", "num-threads", "segments"),
)


def read_mfcc_config(path: str) -> tuple[KaldiMfccOptions, KaldiAudioOptions]:
    """The options in a file that Kaldi's compute-mfcc-feats would take as --config."""
    mfcc, audio = read_settings(path, (KaldiMfccOptions, KaldiAudioOptions), ignored=_NO_EFFECT)
    return mfcc, audio


def _window(options: KaldiMfccOptions) -> Array:
    angle = 2 * np.pi * np.arange(options.length) / (options.length - 1)
    hann, blackman = 0.5 - 0.5 * np.cos(angle), options.blackman_coeff
    windows = {
        "povey": hann**0.85,
        "hamming": 0.54 - 0.46 * np.cos(angle),
        "hanning": hann,
        "sine": np.sin(angle / 2),
        "blackman": blackman - 0.5 * np.cos(angle) + (0.5 - blackman) * np.cos(2 * angle),
        "rectangular": np.ones(options.length),
    }
    return windows[options.window_type]


def _mel(hertz: Array | float) -> Array:
    return 1127 * np.log1p(np.divide(hertz, 700))


def _warped(mels: Array, options: KaldiMfccOptions) -> Array:
    """Frequencies are divided by the warp between two bends; the band's edges stay in place."""
    warp, low, top = options.vtln_warp, options.low_freq, options.top_freq
    vtln_high = options.vtln_high + (options.nyquist if options.vtln_high < 0 else 0)
    lower, upper = options.vtln_low * max(1, warp), vtln_high * min(1, warp)
    if not (low < options.vtln_low and lower < upper and vtln_high < top):
        raise QfmllrError(
            f"a warp of {warp:g} needs --low-freq < --vtln-low < --vtln-high < --high-freq, "
            "with room between the cutoffs"
        )
    hertz = 700 * np.expm1(mels / 1127)
    return _mel(np.interp(hertz, [low, lower, upper, top], [low, lower / warp, upper / warp, top]))


def _mel_banks(options: KaldiMfccOptions) -> Array:
    """(bands, FFT size / 2) triangles, evenly spaced and straight-sided on the mel scale."""
    edges = np.linspace(_mel(options.low_freq), _mel(options.top_freq), options.num_mel_bins + 2)
    if options.vtln_warp != 1:
        edges = _warped(edges, options)
    left, centre, right = edges[:-2, None], edges[1:-1, None], edges[2:, None]
    bins = _mel(np.arange(options.fft_size // 2) * options.sample_frequency / options.fft_size)
    rising, falling = (bins - left) / (centre - left), (right - bins) / (right - centre)
    banks: Array = np.maximum(0, np.minimum(rising, falling))
    if not banks.any(axis=1).all():
        raise QfmllrError("--num-mel-bins is too large: a filter falls between the FFT's bins")
    return banks


def _dct(options: KaldiMfccOptions) -> Array:
    """(cepstra, bands): the orthonormal DCT-II, liftered, and with C0 last for HTK."""
    bands, lifter = options.num_mel_bins, options.cepstral_lifter
    order = np.arange(options.num_ceps)[:, None]
    dct: Array = np.sqrt(2 / bands) * np.cos(np.pi / bands * (np.arange(bands) + 0.5) * order)
    if lifter:
        dct *= 1 + lifter / 2 * np.sin(np.pi * order / lifter)
    if options.htk_compat:
        return np.roll(dct, -1, axis=0)
    dct[0] /= np.sqrt(2)
    return dct


def dither_seed(key: str) -> int:
    """A seed for each utterance, so that its cepstra do not depend on its place in a job."""
    return zlib.crc32(key.encode(errors="surrogateescape"))


class KaldiMfcc:
    """Computes cepstra. One object serves any number of threads."""

    def __init__(self, options: KaldiMfccOptions):
        self.options = options
        energy_column = options.num_ceps - 1 if options.htk_compat else 0
        plan = MfccPlan(
            first_sample=0 if options.snip_edges else options.shift // 2 - options.length // 2,
            shift=options.shift,
            dither=options.dither,
            remove_dc=options.remove_dc_offset,
            preemphasis=options.preemphasis_coefficient,
            window=_window(options).astype(np.float32),
            mel_banks=_mel_banks(options).astype(np.float32),
            dct=_dct(options).astype(np.float32),
            energy_column=energy_column if options.use_energy else -1,
            raw_energy=options.raw_energy,
            energy_floor=max(options.energy_floor, EPSILON),
        )
        self._cepstra = MfccKernel(plan)

    def compute(self, samples: Array, seed: int = 0) -> Array:
        """(T, num_ceps) float32 from one channel's samples on the 16-bit scale.

        Too few samples for a frame give T = 0. The dither depends on `seed` alone.
        """
        samples = np.asarray(samples)
        if samples.ndim != 1:
            raise QfmllrError(f"the samples have the shape {samples.shape}; give one channel")
        dtype = np.int16 if samples.dtype == np.int16 else np.float32
        if samples.dtype != dtype or not (samples.flags.c_contiguous and samples.flags.aligned):
            samples = np.require(samples, dtype, ["C_CONTIGUOUS", "ALIGNED"])
        # Multiplying spreads neighbouring seeds, as the kernel adds the frame's number to this.
        spread_seed = int(seed) * 0x85EBCA6B % 2**32
        feats = self._cepstra(samples, self.options.num_frames(len(samples)), spread_seed)
        if self.options.subtract_mean and len(feats):
            feats -= feats.mean(axis=0, dtype=np.float64).astype(np.float32)
        return feats
