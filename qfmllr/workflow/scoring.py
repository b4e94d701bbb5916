"""The options by which any adaptation plugs into likelihoods, for compute-lik and the decoder."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from qfmllr.errors import QfmllrError
from qfmllr.io.objects import VECTOR
from qfmllr.io.regtree import transforms_codec
from qfmllr.model.class_scorer import constrained
from qfmllr.model.gmm import Gmm, Scorer
from qfmllr.model.regtree import ClassTransforms
from qfmllr.model.transforms import TransformedScorer
from qfmllr.model.transitions import Model
from qfmllr.settings import setting
from qfmllr.tables.job import Job
from qfmllr.tables.lookup import MappedLookup, open_utt2spk
from qfmllr.workflow.regtree import TreeOptions, fitted


@dataclass(frozen=True)
class ScoringOptions(TreeOptions):
    utt2spk: str = setting("", "Look adaptations up by speaker.", metavar="RSPEC")
    transform: str = setting("", "Feature transforms; the Jacobian is included.", metavar="RSPEC")
    mllr: str = setting("", "Transforms of the means and variances.", metavar="RSPEC")
    ivector_extractor: str = setting("", "The basis for --ivectors.", metavar="FILE")
    ivectors: str = setting("", "I-vectors, which move the means.", metavar="RSPEC")


class Scoring:
    """Gives each utterance the model as adapted to it: --mllr or --ivectors, then --transform."""

    def __init__(self, job: Job, model: Model, options: ScoringOptions):
        if bool(options.ivectors) != bool(options.ivector_extractor):
            raise QfmllrError("--ivectors and --ivector-extractor go together")
        if options.ivectors and options.mllr:
            raise QfmllrError("--ivectors and --mllr both replace the means; give only one")
        self._gmm = gmm = model.gmm
        self._tree = tree = options.tree_for(gmm)
        utt2spk = open_utt2spk(job, options.utt2spk)
        self._models: MappedLookup[Scorer] | None = None
        self._transforms: MappedLookup[ClassTransforms] | None = None
        self._latest: tuple[Any, Any, Scorer] = None, None, gmm
        prepare: Callable[[Any], Any]
        if options.mllr:
            from qfmllr.model.mllr_scorer import unconstrained

            def prepare(raw: ClassTransforms) -> Scorer:
                return unconstrained(gmm, tree, fitted(raw, gmm, tree, invertible=False))

            self._models = MappedLookup(
                job, options.mllr, transforms_codec("MLLR"), utt2spk, prepare
            )
        if options.ivectors:
            from qfmllr.workflow.ivectors import ivector_adapter

            prepare = ivector_adapter(gmm, options.ivector_extractor)
            self._models = MappedLookup(job, options.ivectors, VECTOR, utt2spk, prepare)
        if options.transform:
            codec = transforms_codec("FMLLR")
            self._transforms = MappedLookup(
                job,
                options.transform,
                codec,
                utt2spk,
                lambda raw: fitted(raw, gmm, tree, invertible=True),
            )

    def scorer(self, utterance: str) -> Scorer | None:
        """None if an adaptation is missing; the utterance has then been counted as skipped."""
        inner = self._models.get(utterance) if self._models else self._gmm
        if inner is None or not self._transforms:
            return inner
        if (transforms := self._transforms.get(utterance)) is None:
            return None
        if self._latest[0] is not inner or self._latest[1] is not transforms:
            self._latest = inner, transforms, self._through(inner, transforms)
        return self._latest[2]

    def _through(self, inner: Scorer, transforms: ClassTransforms) -> Scorer:
        if len(transforms.matrices) == 1:
            return TransformedScorer(inner, transforms.matrices[0])
        if not isinstance(inner, Gmm):
            raise QfmllrError("feature transforms by class need a model that is still diagonal")
        return constrained(inner, self._tree, transforms)
