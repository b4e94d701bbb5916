from dataclasses import dataclass

import numpy as np

from qfmllr import kernels
from qfmllr.arrays import Array
from qfmllr.cli.program import program
from qfmllr.errors import QfmllrError
from qfmllr.io.objects import MATRIX
from qfmllr.model.transforms import apply_transform, log_det
from qfmllr.settings import Settings, setting
from qfmllr.tables.features import dimension_hint, read_features
from qfmllr.tables.job import Job
from qfmllr.tables.lookup import MappedLookup, open_utt2spk


@dataclass(frozen=True)
class Options(Settings):
    utt2spk: str = setting("", "Look transforms up by speaker.", metavar="RSPEC")


def _fault(transform: Array, dim: int) -> str:
    rows, cols = transform.shape
    if cols - dim in (0, 1):
        return "" if kernels.bounded(transform, np.inf) else "the transform holds NaN or infinity"
    hint = dimension_hint(dim, cols - (cols == rows + 1))
    if cols == dim + 2:
        hint = "did compose-transforms lack --b-is-affine=true?"
    return f"the transform is {rows} x {cols}, but the features have dimension {dim}; {hint}"


@program("TRANS FEATS-IN FEATS-OUT", options=Options)
def main(job: Job, trans: str, feats_in: str, feats_out: str, options: Options) -> None:
    """Apply a linear or affine transform to features, as transform-feats does.

    TRANS is one matrix, or a table by utterance, or with --utt2spk a table by speaker.
    """
    transforms = MappedLookup[Array](job, trans, MATRIX, open_utt2spk(job, options.utt2spk))
    utterances, writer = read_features(job, feats_in), job.write(feats_out, MATRIX)
    frames, total, pseudo = 0, 0.0, False
    previous, dim, fault, volume = None, 0, "", 0.0
    for key, feats in utterances:
        if (transform := transforms.get(key)) is None:
            continue
        if transform is not previous or feats.shape[1] != dim:
            previous, dim, pseudo = transform, feats.shape[1], len(transform) < feats.shape[1]
            fault = _fault(transform, dim)
            volume = np.nan if fault or len(transform) > dim else log_det(transform, dim)
        if fault and not job.num_done and transform.shape[1] - dim not in (0, 1):
            raise QfmllrError(f"'{trans}' on '{feats_in}', key '{key}': {fault}")
        if fault:
            job.skip(trans, key, fault)
            continue
        writer.write(key, apply_transform(transform, feats))
        job.done()
        if abs(volume) < np.inf:
            frames, total = frames + len(feats), total + len(feats) * volume
    if frames:
        kind = "[pseudo-]logdet" if pseudo else "logdet"
        job.totals(f"Overall average {kind} is {total / frames:g} over {frames} frames.")
    job.totals(f"Applied transform to {job.num_done} utterances; {job.num_skipped} had errors.")
