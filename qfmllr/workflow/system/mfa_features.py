"""The features of a Montreal Forced Aligner model. Where flags and files disagree, files win."""

from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from qfmllr import log
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError, located
from qfmllr.frontend.mfcc import KaldiMfccOptions
from qfmllr.frontend.pipeline import CmvnOptions, Deltas, Pipeline, Splicing
from qfmllr.frontend.pitch import PitchOptions
from qfmllr.io.kaldi.objects import MATRIX
from qfmllr.io.mfa.files import MfaFiles
from qfmllr.io.mfa.metadata import Metadata

_MOST_PITCH_COLUMNS = 3  # voicing, log pitch and its delta


class MfaFeatures(NamedTuple):
    cepstra: KaldiMfccOptions
    pitch: PitchOptions | None
    pipeline: Pipeline

    @property
    def static_dim(self) -> int:
        return self.cepstra.num_ceps + self.pipeline.num_pitch

    def describe(self) -> str:
        """The static features, as the command lines that make them."""
        commands = [f"compute-mfcc-feats{_flags(self.cepstra)}"]
        if self.pitch:
            commands.append(f"compute-and-process-kaldi-pitch-feats{_flags(self.pitch)}")
        return ", and beside them those of ".join(f"'{command}'" for command in commands)


def _flags(options: KaldiMfccOptions | PitchOptions) -> str:
    """Those that differ from Kaldi's defaults."""
    changed = (f.name for f in fields(options) if getattr(options, f.name) != f.default)
    return "".join(
        f" --{name.replace('_', '-')}={str(getattr(options, name)).lower().removesuffix('.0')}"
        for name in changed
    )


def _cepstra(meta: Metadata) -> KaldiMfccOptions:
    """The fallbacks are those of `mfa align`, except that version 1 trained on the whole band."""
    get = meta.features.get
    if (kind := get("type", get("feature_type", "mfcc"))) != "mfcc":
        raise QfmllrError(f"'{meta.source}' asks for features of type '{kind}', not mfcc")
    values = {
        "sample_frequency": get("sample_frequency", 16000.0),
        "frame_length": get("frame_length", 25.0),
        "frame_shift": get("frame_shift", 10.0),
        "snip_edges": get("snip_edges", False),
        "dither": get("dither", 0.0),
        "preemphasis_coefficient": get("preemphasis_coefficient", 0.97),
        "num_mel_bins": get("num_mel_bins", 23),
        "low_freq": get("low_frequency", 20.0),
        "high_freq": get("high_frequency", 7800.0 if meta.version >= (2,) else 0.0),
        "num_ceps": get("num_coefficients", 13),
        "cepstral_lifter": get("cepstral_lifter", 22.0),
        "use_energy": get("use_energy", False),
        "raw_energy": get("raw_energy", True),
        "energy_floor": get("energy_floor", 1.0),
    }
    with located(f"'{meta.source}'"):
        return KaldiMfccOptions(**values)  # type: ignore[arg-type]


def _pitch(meta: Metadata, columns: int) -> PitchOptions | None:
    """Options that give so many columns. Log pitch is always among them."""
    get = meta.features.get
    voicing = get("use_voicing", True)
    delta = get("use_delta_pitch", False) or meta.version < (2, 0, 6)
    claimed = 1 + voicing + delta if get("use_pitch", get("pitch", False)) else 0
    if claimed != columns:
        log.warning(
            f"'{meta.source}' asks for {claimed} columns of pitch, but the model takes {columns}, "
            "and gets those"
        )
        if columns == 2:
            voicing = voicing if "use_voicing" in meta.features else not delta
            delta = not voicing
        else:
            voicing = delta = columns == _MOST_PITCH_COLUMNS
    if not columns:
        return None
    normalised = get("normalize_pitch", True)
    tracking: dict[str, Any] = {
        "min_f0": get("min_f0", 50.0),
        "max_f0": get("max_f0", 800.0),
        "penalty_factor": get("penalty_factor", 0.1),
        "delta_pitch": get("delta_pitch", 0.005),
    }
    with located(f"'{meta.source}'"):
        return PitchOptions(
            **tracking,
            add_pov_feature=voicing,
            add_normalized_log_pitch=normalised,
            add_delta_pitch=delta,
            add_raw_log_pitch=not normalised,
        )


def _context(meta: Metadata, lda: Array | None, model_dim: int) -> tuple[Splicing | Deltas, int]:
    """What follows mean removal, and the dimension of the static features that it implies."""
    get = meta.features.get
    if lda is None:
        order = 2 if get("uses_deltas", get("deltas", True)) else 0
        return Deltas(order), model_dim // (1 + order)
    left, right = get("splice_left_context", 3), get("splice_right_context", 3)
    with located(f"'{meta.source}'"):
        splicing = Splicing(left, right)
    return splicing, lda.shape[1] // splicing.num_frames


def read_mfa_features(files: MfaFiles, meta: Metadata, model_dim: int) -> MfaFeatures:
    cepstra = _cepstra(meta)
    lda = files.read("lda.mat", MATRIX) if "lda.mat" in files else None
    if lda is not None and not (lda.size and np.isfinite(lda).all()):
        raise QfmllrError(f"'{files.location('lda.mat')}' is empty, or holds NaN or infinity")
    context, static_dim = _context(meta, lda, model_dim)
    num_pitch = static_dim - cepstra.num_ceps
    cmvn = CmvnOptions(norm_means=meta.features.get("uses_cmvn", True))
    pipeline = Pipeline(context, lda, cmvn, num_pitch)
    fits = pipeline.accepts(static_dim) and pipeline.output_dim(static_dim) == model_dim
    if not (fits and 0 <= num_pitch <= _MOST_PITCH_COLUMNS):
        raise QfmllrError(
            f"in '{files.path}', {cepstra.num_ceps} cepstra with {pipeline.describe()} cannot make "
            f"the {model_dim} dimensions of final.mdl, with pitch or without"
            + ("; is lda.mat missing?" if lda is None else "")
        )
    return MfaFeatures(cepstra, _pitch(meta, num_pitch), pipeline)
