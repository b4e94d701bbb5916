"""The feature transform of each utterance, with the totals that transform-feats logs."""

import numpy as np

from qfmllr import kernels
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi.objects import MATRIX
from qfmllr.model.methods.transforms import PreparedTransform, log_det
from qfmllr.tables.features import dimension_hint
from qfmllr.tables.job import Job
from qfmllr.tables.lookup import MappedLookup, open_utt2spk


def _misfit(transform: Array, dim: int) -> str:
    """Why a transform does not apply to features of this dimension; empty if it does."""
    rows, cols = transform.shape
    if cols - dim in (0, 1):
        return ""
    hint = dimension_hint(dim, cols - (cols == rows + 1))
    if cols == dim + 2:
        hint = "did compose-transforms lack --b-is-affine=true?"
    return f"the transform is {rows} x {cols}, but the features have dimension {dim}; {hint}"


class TransformTable:
    """`name` is one matrix, or a table by utterance or (with utt2spk) by speaker.

    `feats` names the features, for messages.
    """

    def __init__(self, job: Job, name: str, utt2spk: str, feats: str):
        self._job, self._name, self._feats = job, name, feats
        self._lookup = MappedLookup[Array](
            job,
            name,
            MATRIX,
            open_utt2spk(job, utt2spk),
            allow_nan=job.lenient,
            require_speaker=job.lenient,
        )
        self._num_done = self._num_skipped = self._frames = 0
        self._total = 0.0  # of the log determinant, over those frames
        self._projects = False
        self._latest: Array | None = None  # the transform that the next three describe
        self._dim, self._fault, self._log_det = 0, "", 0.0
        self._prepared: PreparedTransform | None = None

    def _examine(self, key: str, transform: Array, dim: int) -> None:
        self._latest, self._dim, self._fault = transform, dim, _misfit(transform, dim)
        self._prepared = None
        # A misfit on the first utterance is hardly that one's alone, but Kaldi goes on.
        stop = bool(self._fault) and not self._num_done and not self._job.lenient
        if not self._fault and not kernels.bounded(transform, np.inf):
            self._fault, stop = "the transform holds NaN or infinity", self._job.lenient
        if stop:
            raise QfmllrError(f"'{self._name}' on '{self._feats}', key '{key}': {self._fault}")
        if not self._fault:
            self._projects = len(transform) < dim
            self._log_det = np.nan if len(transform) > dim else log_det(transform, dim)

    def matrix_for(self, key: str, frames: int, dim: int) -> Array | None:
        """The transform of a frames x dim utterance, or None once it is counted as skipped."""
        transform = self._lookup.get(key)
        if transform is not None and (transform is not self._latest or dim != self._dim):
            self._examine(key, transform, dim)
        if transform is not None and self._fault:
            self._job.skip(self._name, key, self._fault)
        if transform is None or self._fault:
            self._num_skipped += 1
            return None
        self._num_done += 1
        if abs(self._log_det) < np.inf:
            self._frames += frames
            self._total += frames * self._log_det
        return transform

    def apply_latest(self, feats: Array) -> Array:
        """With the transform that `matrix_for` has just given, laid out once for a speaker."""
        assert self._latest is not None
        self._prepared = self._prepared or PreparedTransform(self._latest, self._dim)
        return self._prepared(feats)

    def totals(self, num_skipped: int | None = None) -> list[str]:
        """The closing lines of the log. `num_skipped` is for a caller that skips others too."""
        skipped = self._num_skipped if num_skipped is None else num_skipped
        lines = [f"Applied transform to {self._num_done} utterances; {skipped} had errors."]
        if self._frames:
            kind, mean = (
                "[pseudo-]logdet" if self._projects else "logdet",
                self._total / self._frames,
            )
            lines.insert(0, f"Overall average {kind} is {mean:g} over {self._frames} frames.")
        return lines
