"""The methods of --method that change a speaker's model: i-vectors, and then MLLR."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from qfmllr.adapt import ivector
from qfmllr.adapt.clustering import build_tree
from qfmllr.adapt.estimator import adapt
from qfmllr.adapt.ivector.accumulation import CountsBlock
from qfmllr.adapt.ivector.estimator import Inference
from qfmllr.adapt.mllr import Mllr, MllrOptions
from qfmllr.adapt.speech import Batch
from qfmllr.arrays import Array
from qfmllr.model.gmm import Gmm
from qfmllr.model.methods.results import ModelTransforms
from qfmllr.workflow.adaptation.options import PassOptions
from qfmllr.workflow.ivectors import read_extractor

_MLLR_LEAVES = 16
_MLLR = MllrOptions(method="wpc", wpc_k="auto")


class MovedModel(NamedTuple):
    gmm: Gmm
    updated: bool = False
    warnings: tuple[str, ...] = ()
    ivector: Array | None = None
    mllr: ModelTransforms | None = None


class ModelMethods:
    """Silence counts in full here, since it has Gaussians of its own to move."""

    def __init__(self, gmm: Gmm, silence_pdfs: Array, options: PassOptions):
        self._gmm = gmm
        self._extractor = self.tree = None
        if "ivector" in options.methods:
            self._extractor = read_extractor(options.ivector_extractor, gmm)
            self._inference = Inference(gmm, self._extractor.basis)
        if "mllr" in options.methods:
            self.tree = build_tree(gmm, _MLLR_LEAVES, np.ones(gmm.num_pdfs), silence_pdfs)
            self._mllr = Mllr(gmm, _MLLR, self.tree)

    def estimate(self, batches: Callable[[], Iterable[Batch]]) -> MovedModel:
        moved = MovedModel(self._gmm)
        if self._extractor:
            counts = ivector.accumulate(self._gmm, batches(), ivector.CountOptions().min_post)
            (vector,) = self._inference.expectations(CountsBlock.of(self._gmm, [counts])).means
            gmm = self._extractor.adapted(self._gmm, vector)
            moved = MovedModel(gmm, True, ivector=vector)
            if not counts.frames:
                moved = moved._replace(updated=False, warnings=("no frame has any weight",))
        if self.tree:
            mllr = Mllr(moved.gmm, _MLLR, self.tree) if self._extractor else self._mllr
            estimate = adapt(mllr, batches())
            scorer = estimate.transforms.scorer(moved.gmm, self.tree)
            assert isinstance(scorer, Gmm)
            updated, warnings = (
                moved.updated or estimate.updated,
                moved.warnings + estimate.warnings,
            )
            moved = MovedModel(scorer, updated, warnings, moved.ivector, estimate.transforms)
        return moved
