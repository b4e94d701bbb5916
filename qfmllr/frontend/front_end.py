"""The front end that a model was trained on: from samples to static features, and on to its own."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.frontend.features import MfccOptions, mfcc
from qfmllr.frontend.mfcc import KaldiAudioOptions, KaldiMfcc, KaldiMfccOptions, read_mfcc_config
from qfmllr.frontend.pitch import PitchOptions, append_pitch, compute_pitch
from qfmllr.io.front_end_record import OWN
from qfmllr.io.kaldi.config import read_options, read_settings


class Framing(NamedTuple):
    """Frame t stands for the `shift` seconds around its centre, from t * shift + offset."""

    shift: float = 0.01
    offset: float = 0.0075  # half of what a window is longer than the shift, if edges are snipped


class FrontEnd(NamedTuple):
    source: str  # the file that describes it
    rate: float
    framing: Framing
    dim: int
    # (T, dim) from samples, a seed for the dither, and a VTLN warp or None.
    compute: Callable[[Array, int, float | None], Array]
    audio: KaldiAudioOptions

    def cepstra(self, samples: Array, seed: int, warp: float | None = None) -> Array:
        """`compute`, except that too little audio is an error."""
        if (seconds := len(samples) / self.rate) < self.audio.min_duration:
            raise QfmllrError(f"{seconds:g} s is less than the --min-duration of '{self.source}'")
        if not len(feats := self.compute(samples, seed, warp)):
            raise QfmllrError(f"{len(samples)} samples are too few for one frame")
        return feats


def kaldi_front_end(source: str, options: KaldiMfccOptions, audio: KaldiAudioOptions) -> FrontEnd:
    @lru_cache(64)
    def with_warp(warp: float | None) -> KaldiMfcc:
        return KaldiMfcc(options if warp is None else replace(options, vtln_warp=warp))

    def compute(samples: Array, seed: int, warp: float | None) -> Array:
        return with_warp(warp).compute(samples, seed)

    with_warp(None)  # bad options fail before any audio is read
    rate = options.sample_frequency
    offset = (options.length - options.shift) / 2 / rate if options.snip_edges else 0.0
    framing = Framing(options.shift / rate, offset)
    return FrontEnd(source, rate, framing, options.num_ceps, compute, audio)


def own_front_end(source: str, options: MfccOptions, audio: KaldiAudioOptions) -> FrontEnd:
    """That of compute-mfcc, on which our own steps train."""

    def compute(samples: Array, seed: int, warp: float | None) -> Array:
        if warp not in (None, 1):
            raise QfmllrError(f"it has a VTLN warp of {warp:g}, which compute-mfcc cannot apply")
        if len(samples) < options.window:
            return np.empty((0, options.num_ceps), np.float32)
        return mfcc(samples, options)

    rate, shift = options.sample_frequency, options.frame_shift / 1000
    framing = Framing(shift, (options.window / rate - shift) / 2)
    return FrontEnd(source, rate, framing, options.num_ceps, compute, audio)


def read_front_end(config: str, kind: str) -> FrontEnd:
    """From an mfcc.conf. The kinds are those of io/front_end_record.py."""
    if kind != OWN:
        return kaldi_front_end(config, *read_mfcc_config(config))
    ignored = ("verbose", "print-args", "strict", "num-threads")
    return own_front_end(config, *read_settings(config, (MfccOptions, KaldiAudioOptions), ignored))


def with_pitch(cepstra: FrontEnd, framing: KaldiMfccOptions, pitch: PitchOptions) -> FrontEnd:
    """With columns of pitch after the cepstra."""

    def compute(samples: Array, seed: int, warp: float | None) -> Array:
        feats = cepstra.compute(samples, seed, warp)
        return append_pitch(feats, compute_pitch(samples, framing, pitch))

    return cepstra._replace(dim=cepstra.dim + pitch.dim, compute=compute)


def with_recipes_pitch(cepstra: FrontEnd, config: str, processing: str | None) -> FrontEnd:
    """As Kaldi makes it from a pitch.conf, and from a pitch_process.conf if there is one."""
    pitch, framing = read_settings(config, (PitchOptions, KaldiMfccOptions), ignored=("verbose",))
    if processing:
        (second,), named = read_settings(processing, [PitchOptions]), read_options(processing)
        names = [name.replace("-", "_") for name in named]
        pitch = replace(pitch, **{name: getattr(second, name) for name in names})
    rate = framing.sample_frequency
    if (rate, framing.shift / rate) != (cepstra.rate, cepstra.framing.shift):
        raise QfmllrError(f"'{config}' and '{cepstra.source}' differ in sample rate or frame shift")
    return with_pitch(cepstra, framing, pitch)._replace(source=f"{cepstra.source}' with '{config}")
