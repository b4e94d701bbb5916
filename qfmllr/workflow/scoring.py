"""The options by which any adaptation plugs into likelihoods, for compute-lik and the decoder."""

from dataclasses import dataclass
from functools import partial

from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi.objects import VECTOR
from qfmllr.io.kaldi.transforms import transforms_codec
from qfmllr.model.gmm import Gmm, Scorer
from qfmllr.model.methods.class_scorer import as_diagonal_model
from qfmllr.model.methods.results import FeatureTransforms, ModelTransforms
from qfmllr.model.methods.transforms import TransformedScorer
from qfmllr.model.transitions import Model
from qfmllr.settings import setting
from qfmllr.tables.job import Job
from qfmllr.tables.lookup import MappedLookup, open_utt2spk
from qfmllr.workflow.regtree import TreeOptions, open_transforms


@dataclass(frozen=True)
class ScoringOptions(TreeOptions):
    """The adaptations to apply."""

    heading = "Adaptation to apply"

    utt2spk: str = setting("", "Look adaptations up by speaker.", metavar="RSPEC")
    transform: str = setting("", "Feature transforms; the Jacobian is included.", metavar="RSPEC")
    mllr: str = setting("", "Transforms of the means and variances.", metavar="RSPEC")
    ivector_extractor: str = setting(
        "", "The eigenvoices for --ivectors, from train-ivector.", metavar="FILE"
    )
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
        self._transforms: MappedLookup[FeatureTransforms] | None = None
        self._latest: tuple[Scorer, FeatureTransforms, Scorer] | None = None
        if options.mllr:
            self._models = MappedLookup(
                job,
                options.mllr,
                transforms_codec(ModelTransforms),
                utt2spk,
                lambda transforms: transforms.fitted(gmm, tree).scorer(gmm, tree),
            )
        if options.ivectors:
            from qfmllr.workflow.ivectors import read_extractor

            adapted = partial(read_extractor(options.ivector_extractor, gmm).adapted, gmm)
            self._models = MappedLookup(job, options.ivectors, VECTOR, utt2spk, adapted)
        if options.transform:
            self._transforms = open_transforms(
                job, options.transform, FeatureTransforms, gmm, tree, utt2spk
            )

    def scorer(self, utterance: str) -> Scorer | None:
        """None if an adaptation is missing; the utterance has then been counted as skipped."""
        model = self._models.get(utterance) if self._models else self._gmm
        if model is None or not self._transforms:
            return model
        if (transforms := self._transforms.get(utterance)) is None:
            return None
        # A speaker's utterances get the very same objects, and then share one scorer.
        if not (self._latest and self._latest[0] is model and self._latest[1] is transforms):
            self._latest = model, transforms, self._transformed(model, transforms)
        return self._latest[2]

    def _transformed(self, model: Scorer, transforms: FeatureTransforms) -> Scorer:
        if len(transforms.matrices) == 1:
            return TransformedScorer(model, transforms.matrices[0])
        if not isinstance(model, Gmm):
            raise QfmllrError("feature transforms by class need a model that is still diagonal")
        scorer = transforms.scorer(model, self._tree)
        return as_diagonal_model(scorer) or scorer  # a plain model is much faster to search with
