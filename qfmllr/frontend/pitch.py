"""Kaldi's pitch features (Ghahremani et al. 2014), computed by kaldi-native-fbank."""

from dataclasses import dataclass

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.frontend.mfcc import KaldiMfccOptions
from qfmllr.settings import Settings, setting

_LENGTH_TOLERANCE = 2  # frames by which pitch and cepstra may differ, as in make_mfcc_pitch.sh
ONLINE_PROCESSING = "conf/pitch_process.conf"  # from prepare_online_decoding.sh --add-pitch true


@dataclass(frozen=True)
class PitchOptions(Settings):
    """Kaldi's names and defaults. The columns come in the order of the four add_ options."""

    min_f0: float = setting(50.0, "The lowest pitch, in Hz.", low=10)
    max_f0: float = setting(400.0, "The highest pitch, in Hz.", low=10)
    penalty_factor: float = setting(0.1, "The cost of a change of pitch.", low=0)
    delta_pitch: float = setting(0.005, "The smallest relative change of pitch.", low=0.001)
    delta_pitch_noise_stddev: float = setting(0.005, "Seeded noise on the delta.", low=0)
    pitch_scale: float = setting(2.0, "A factor on the normalised log pitch.")
    pov_scale: float = setting(2.0, "A factor on the probability of voicing.")
    pov_offset: float = setting(0.0, "A term that is added to that.")
    delta_pitch_scale: float = setting(10.0, "A factor on the delta.")
    normalization_left_context: int = setting(75, "Frames before, in the local mean.", low=0)
    normalization_right_context: int = setting(75, "Frames after, in the local mean.", low=0)
    delta_window: int = setting(2, "Frames on each side of the delta.", low=1)
    add_pov_feature: bool = setting(True, "A column for the probability of voicing.")
    add_normalized_log_pitch: bool = setting(True, "A column for log pitch, less its local mean.")
    add_delta_pitch: bool = setting(True, "A column for the delta of log pitch.")
    add_raw_log_pitch: bool = setting(False, "A column for log pitch as it is.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.min_f0 < self.max_f0 <= 1500:
            raise QfmllrError("--max-f0 must lie between --min-f0 and 1500")
        if not self.dim:
            raise QfmllrError("the pitch options leave no column")

    @property
    def dim(self) -> int:
        pitches = self.add_normalized_log_pitch + self.add_delta_pitch + self.add_raw_log_pitch
        return self.add_pov_feature + pitches


def compute_pitch(samples: Array, framing: KaldiMfccOptions, options: PitchOptions) -> Array:
    """(T, options.dim) float32 from samples on the 16-bit scale, framed as the cepstra are."""
    import kaldi_native_fbank

    if framing.sample_frequency < 4000 or min(framing.frame_length, framing.frame_shift) < 1:
        raise QfmllrError("pitch needs a sample rate of 4000 Hz and frames of 1 ms, or more")
    if len(samples) < framing.length:
        return np.empty((0, options.dim), np.float32)
    extraction = kaldi_native_fbank.PitchExtractionOptions()
    extraction.samp_freq = framing.sample_frequency
    extraction.frame_length_ms = framing.frame_length
    extraction.frame_shift_ms = framing.frame_shift
    extraction.snip_edges = framing.snip_edges
    processing = kaldi_native_fbank.ProcessPitchOptions()
    for name, value in vars(options).items():
        setattr(extraction if hasattr(extraction, name) else processing, name, value)
    wave = np.ascontiguousarray(samples, np.float32)
    pitch = kaldi_native_fbank.compute_and_process_kaldi_pitch(extraction, processing, wave)
    return np.asarray(pitch, np.float32).reshape(-1, options.dim)


def append_pitch(cepstra: Array, pitch: Array) -> Array:
    """The two side by side, cut to the shorter, as Kaldi's paste-feats does."""
    if abs(len(cepstra) - len(pitch)) > _LENGTH_TOLERANCE:
        raise QfmllrError(f"there are {len(cepstra)} frames of cepstra but {len(pitch)} of pitch")
    frames = min(len(cepstra), len(pitch))
    return np.concatenate([cepstra[:frames], pitch[:frames]], axis=1)
