"""The model that one speaker's frames are searched with."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from qfmllr import kernels
from qfmllr.arrays import Array
from qfmllr.asr.search import Path, Pauses, Scores
from qfmllr.kernels.blocks import each_block
from qfmllr.kernels.paths import look_up
from qfmllr.model.gmm import Gmm
from qfmllr.model.merging import one_gaussian_per_pdf
from qfmllr.model.methods.transforms import PreparedTransform, log_det
from qfmllr.model.posteriors import one_per_frame
from qfmllr.model.rounding import rounded
from qfmllr.model.transitions import TransitionModel
from qfmllr.workflow.search.filler import gmm_with_filler


def silence_ids(transitions: TransitionModel, pause_phone: int) -> list[int]:
    """A transition-id for each pdf of the optional silence."""
    is_silence = transitions.phone_of == pause_phone
    ids = 1 + np.flatnonzero(is_silence[1:])
    return list(dict(zip(transitions.pdf_of[ids].tolist(), ids.tolist(), strict=True)).values())


class SearchModel:
    """A model with what searches derive from it. Each part is made on its first use."""

    def __init__(self, gmm: Gmm, silence_pdfs: Array, pdf_of: Array, may_round: bool = False):
        self.gmm, self.silence_pdfs, self.pdf_of = gmm, silence_pdfs, pdf_of
        self.may_round = may_round

    @cached_property
    def coarse(self) -> Gmm:
        """Much faster to search with, and good enough to estimate a transform from."""
        return one_gaussian_per_pdf(self.gmm)

    @cached_property
    def silent_frame(self) -> Array:
        """(d,) the mean of the Gaussian of silence that has the highest peak."""
        gmm, own = self.gmm, np.flatnonzero(np.isin(self.gmm.pdf_of, self.silence_pdfs))
        peaks = np.log(gmm.weights[own]) + 0.5 * np.log(gmm.precisions[own]).sum(axis=1)
        best = own[np.argmax(peaks)]
        frame: Array = gmm.scaled_means[best] / gmm.precisions[best]
        return frame


class SpeakerModel(NamedTuple):
    model: SearchModel
    transform: PreparedTransform | None = None  # for the features
    log_det: float = 0.0

    @classmethod
    def of(cls, model: SearchModel, transform: Array) -> "SpeakerModel":
        return cls(model, PreparedTransform(transform, model.gmm.dim), log_det(transform))

    def adapted(self, feats: Array) -> Array:
        return feats if self.transform is None else self.transform(feats)

    def scores(self, feats: Array, silenced: Array | None = None, coarse: bool = False) -> Scores:
        """A search takes the frames of the (T,) mask `silenced` for a pause."""
        gmm = self.model.coarse if coarse else self.model.gmm
        pauses = None if silenced is None else Pauses(silenced, self.model.silence_pdfs)
        in_16_bits = rounded(gmm) if self.model.may_round and not coarse else None
        return Scores(gmm, gmm.checked(self.adapted(feats)), self.log_det, pauses, None, in_16_bits)

    def pdfs(self, path: Path) -> Array:
        """(T,) those that scored a path. The filler's comes after the model's own."""
        pdfs = look_up(self.model.pdf_of, path.alignment)
        if path.filled is not None:
            pdfs[path.filled] = self.model.gmm.num_pdfs
        return pdfs

    def rescored(self, feats: Array, path: Path) -> Path:
        """The same path, with its log-likelihood under this model."""
        gmm, pdfs = self.model.gmm, self.pdfs(path)
        if path.filled is not None:
            gmm = gmm_with_filler(gmm)

        def of_block(start: int, stop: int) -> float:
            frames = gmm.checked(self.adapted(feats[start:stop]))
            return kernels.log_likelihood(gmm.arrays, frames, one_per_frame(pdfs[start:stop]))

        total = sum(each_block(of_block, len(feats)))
        return path._replace(log_likelihood=total + len(feats) * self.log_det, frame_scores=None)
