"""Shifts that give every speaker the same mean, so that their frames can be pooled."""

import numpy as np

from qfmllr import kernels
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi.objects import MATRIX, TOKEN, VECTOR
from qfmllr.io.kaldi.specifiers import parse_rspecifier
from qfmllr.tables.features import LARGEST
from qfmllr.tables.job import Job


def centering_shifts(job: Job, feats: str, utt2spk: str, weights: str = "") -> dict[str, Array]:
    """For each utterance with a speaker, the (d,) vector from that speaker's mean to everyone's.

    This is a first pass over `feats`. It passes over bad utterances, which the second reports.
    """
    if any(parse_rspecifier(name).path in ("", "-") for name in (feats, weights) if name):
        raise QfmllrError("--utt2spk reads the features and weights twice, so not from stdin")
    speakers = dict(job.read(utt2spk, TOKEN))
    weights_of = job.lookup(weights, VECTOR) if weights else None
    sums: dict[str, Array] = {}  # (d + 1,): the weighted sum of frames, then that of the weights
    dim = 0
    for key, frames in job.read(feats, MATRIX):
        own = weights_of.get(key) if weights_of else np.ones(len(frames))
        if key not in speakers or own is None or len(own) != len(frames) or not frames.size:
            continue
        if kernels.bounded(frames, LARGEST) and ((own >= 0) & (own < LARGEST)).all():
            dim = dim or frames.shape[1]
            if frames.shape[1] != dim:
                raise QfmllrError(
                    f"'{feats}', key '{key}': dimension {frames.shape[1]} follows {dim}"
                )
            own = own.astype(np.float64)
            sums[speakers[key]] = sums.get(speakers[key], 0) + np.append(own @ frames, own.sum())

    everyone = sum(sums.values(), np.zeros(dim + 1))
    shifts = {
        speaker: (everyone[:-1] / everyone[-1] - own[:-1] / own[-1]).astype(np.float32)
        for speaker, own in sums.items()
        if own[-1] > 0
    }
    nothing = np.zeros(1, np.float32)
    return {key: shifts.get(speaker, nothing) for key, speaker in speakers.items()}
