"""Noticing frames that cannot be speech: digital silence, repeats, or a constant dimension."""

from collections.abc import Iterable, Iterator

import numpy as np

from qfmllr.adapt.speech import Batch
from qfmllr.arrays import Array

_FRAMES_TO_CALL_CONSTANT = 10


class DegeneracyCheck:
    """Watches one speaker's frames on their way to an estimator.

    A prior, or MLLR, would find a transform even for degenerate frames, and it would ruin real
    speech. Frames are sound once more than d of them differ and no dimension is constant. Ordinary
    speech shows that in its first d + 2 frames, and the rest is not looked at.
    """

    def __init__(self, dim: int):
        self._dim = dim
        self._sound = False
        self._num_frames = 0
        self._distinct: set[bytes] = set()
        self._first_frame: Array | None = None
        self._constant = np.ones(dim, bool)

    def _plainly_sound(self, feats: Array) -> bool:
        """A quick sufficient test, on the first column and the first two frames."""
        enough_differ = len(set(feats[: self._dim + 2, 0].tolist())) > self._dim
        return enough_differ and all((feats[0] != feats[1]).tolist())

    def _inspect(self, feats: Array) -> None:
        if self._sound or not len(feats):
            return
        if self._plainly_sound(feats):
            self._sound = True
            return
        if self._first_frame is None:
            self._first_frame = feats[0]
        self._constant &= (feats == self._first_frame).all(axis=0)
        self._num_frames += len(feats)
        if len(self._distinct) <= self._dim:
            self._distinct.update(frame.tobytes() for frame in feats)
        self._sound = len(self._distinct) > self._dim and not self._constant.any()

    def watch(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """The same batches, inspected as they pass."""
        for batch in batches:
            self._inspect(batch.feats[: self._dim + 2])
            self._inspect(batch.feats[self._dim + 2 :])
            yield batch

    def fault(self) -> str:
        """What is wrong with the frames so far; empty if nothing is, or they are too few to say."""
        if self._sound or not self._num_frames:
            return ""
        distinct = len(self._distinct)
        if distinct <= min(self._dim, self._num_frames // 4):
            return f"only {distinct} of {self._num_frames} frames differ (digital silence?)"
        if self._constant.any() and self._num_frames >= _FRAMES_TO_CALL_CONSTANT:
            return f"dimension {np.argmax(self._constant)} of the features is constant"
        return ""
