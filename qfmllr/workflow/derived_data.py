"""A data directory made from another: with new features, which may have been adapted."""

import os
from dataclasses import replace

from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi.datadir import ABOUT_CEPSTRA, DataDir
from qfmllr.io.kaldi.objects import LINE, MATRIX
from qfmllr.io.kaldi.readers import TableReader
from qfmllr.model.methods.transforms import log_det

ADAPTED = "feats.scp holds a model's final features: the steps use them as they are."


def with_features(data: DataDir, script: str) -> DataDir:
    """The utterances that a new feats.scp has, without the old features' cmvn.scp."""
    with TableReader(f"ark:{script}", LINE) as table:
        feats = dict(table)
    tables = {name: table for name, table in data.tables.items() if name != "cmvn.scp"}
    return replace(data, tables=tables | {"feats.scp": feats}).only(feats)


def _with_jacobians(data: DataDir, transforms: str) -> DataDir:
    """Add log |det A| of each utterance's transform, or its speaker's, to utt2logdet."""
    with TableReader(transforms, MATRIX) as table:
        logdets = {key: log_det(transform) for key, transform in table}
    earlier, totals = data.tables.get("utt2logdet", {}), {}
    for utterance, speaker in data.utt2spk.items():
        if (own := logdets.get(speaker, logdets.get(utterance))) is not None:
            totals[utterance] = f"{own + float(earlier.get(utterance, 0)):.9g}"
        elif utterance in data.tables.get("feats.scp", {}):
            raise QfmllrError(f"'{transforms}' has no transform for the adapted '{utterance}'")
    return replace(data, tables=data.tables | {"utt2logdet": totals})


def adapted_notes(data: DataDir) -> dict[str, list[str]]:
    """The notes of a copy of `data` that has adapted features."""
    notes = {name: lines for name, lines in data.notes.items() if name not in ABOUT_CEPSTRA}
    return notes | {"adapted": [ADAPTED]}


def as_adapted(data: DataDir, transforms: str) -> DataDir:
    """Mark the features as a model's final ones, which have been through these transforms."""
    return _with_jacobians(replace(data, notes=adapted_notes(data)), transforms)


def read_with_jacobians(path: str) -> DataDir:
    """A data directory. If it is adapted and has no utt2logdet, that comes from its trans.ark."""
    data, transforms = DataDir.read(path), f"{path}/trans.ark"
    if "adapted" in data.notes and "utt2logdet" not in data.tables and os.path.exists(transforms):
        return _with_jacobians(data, f"ark:{transforms}")
    return data
