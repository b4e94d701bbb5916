"""The front end that a model was trained on: from samples to static features, and on to its own."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.frontend.features import MfccOptions, cmvn_stats, mfcc
from qfmllr.frontend.mfcc import KaldiAudioOptions, KaldiMfcc, KaldiMfccOptions
from qfmllr.frontend.pipeline import Pipeline
from qfmllr.frontend.pitch import PitchOptions, append_pitch, compute_pitch
from qfmllr.io.kaldi.config import read_settings


class Framing(NamedTuple):
    """Frame t stands for the `shift` seconds around its centre, from t * shift + offset."""

    shift: float = 0.01
    offset: float = 0.0075  # half of what a window is longer than the shift, if edges are snipped


class FrontEnd(NamedTuple):
    source: str  # the file that describes it
    rate: float
    frame_shift: float  # in seconds
    dim: int
    compute: Callable[[Array, int], Array]  # (T, dim) from samples and a seed for the dither
    audio: KaldiAudioOptions
    frame_offset: float  # in seconds; see Framing

    def cepstra(self, samples: Array, seed: int) -> Array:
        """`compute`, except that too little audio is an error."""
        if (seconds := len(samples) / self.rate) < self.audio.min_duration:
            raise QfmllrError(f"{seconds:g} s is less than the --min-duration of '{self.source}'")
        if not len(feats := self.compute(samples, seed)):
            raise QfmllrError(f"{len(samples)} samples are too few for one frame")
        return feats


def kaldi_front_end(source: str, options: KaldiMfccOptions, audio: KaldiAudioOptions) -> FrontEnd:
    rate, compute = options.sample_frequency, KaldiMfcc(options).compute
    offset = (options.length - options.shift) / 2 / rate if options.snip_edges else 0.0
    return FrontEnd(source, rate, options.shift / rate, options.num_ceps, compute, audio, offset)


def with_pitch(cepstra: FrontEnd, framing: KaldiMfccOptions, pitch: PitchOptions) -> FrontEnd:
    """With columns of pitch after the cepstra."""

    def compute(samples: Array, seed: int) -> Array:
        feats = cepstra.compute(samples, seed)
        return append_pitch(feats, compute_pitch(samples, framing, pitch))

    return cepstra._replace(dim=cepstra.dim + pitch.dim, compute=compute)


def with_recipes_pitch(cepstra: FrontEnd, config: str) -> FrontEnd:
    """As Kaldi's make_mfcc_pitch.sh makes it, from a pitch.conf."""
    pitch, framing = read_settings(config, (PitchOptions, KaldiMfccOptions), ignored=("verbose",))
    rate = framing.sample_frequency
    if (rate, framing.shift / rate) != (cepstra.rate, cepstra.frame_shift):
        raise QfmllrError(f"'{config}' and '{cepstra.source}' differ in sample rate or frame shift")
    return with_pitch(cepstra, framing, pitch)._replace(source=f"{cepstra.source}' with '{config}")


def own_front_end(config: str) -> FrontEnd:
    """That of compute-mfcc, on which our own steps train."""
    ignored = ("verbose", "print-args", "strict", "num-threads")
    options, audio = read_settings(config, (MfccOptions, KaldiAudioOptions), ignored)

    def compute(samples: Array, seed: int) -> Array:
        if len(samples) < options.window:
            return np.empty((0, options.num_ceps), np.float32)
        return mfcc(samples, options)

    rate, frame_shift = options.sample_frequency, options.frame_shift / 1000
    offset = (options.window / rate - frame_shift) / 2
    return FrontEnd(config, rate, frame_shift, options.num_ceps, compute, audio, offset)


def model_features(
    pipeline: Pipeline, speaker: Iterable[Array], cmvn: Array | None = None
) -> Iterable[Array]:
    """Those of each of a speaker's utterances, one at a time. `speaker` is read twice.

    The mean that is removed is their own, unless `cmvn` has statistics.
    """
    if pipeline.online:
        return pipeline.apply_to_speaker(list(speaker))
    if cmvn is None and pipeline.normalises:
        cmvn = np.sum([cmvn_stats(feats) for feats in speaker], axis=0)
    return (pipeline.apply(feats, cmvn) for feats in speaker)
