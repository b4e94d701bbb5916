"""Using a result: on the features, on the model, or in a likelihood."""

from typing import Any

from numpy.typing import ArrayLike

from qfmllr.adapt import speech
from qfmllr.api.inputs import (
    Features,
    Integers,
    ModelLike,
    PathLike,
    Post,
    TreeLike,
    Weights,
    as_batches,
    as_model,
    is_path,
)
from qfmllr.api.results import (
    FeatureTransform,
    adapted_model,
    adapted_scorer,
    as_feature_matrix,
    transformed_features,
)
from qfmllr.api.storage import load
from qfmllr.arrays import Array
from qfmllr.model.gmm import Scorer
from qfmllr.model.methods.eigenvoices import Eigenvoices


def _loaded(value: Any) -> Any:
    return load(value) if is_path(value) else value


def feature_matrix(transform: ArrayLike | PathLike, name: str) -> Array:
    """One matrix that may be applied to features, from an array or a file."""
    return as_feature_matrix(_loaded(transform), name)


def apply_transform(transform: ArrayLike | PathLike, feats: Features) -> Any:
    """Float32 features through a linear (n, d) or affine (n, d + 1) transform.

    The result has the form of `feats`: one frame, one utterance, or a list or a dict of them.
    """
    return transformed_features(feature_matrix(transform, "transform"), feats)


def adapt_model(
    model: ModelLike,
    adaptation: ArrayLike | PathLike,
    *,
    regtree: TreeLike = None,
    extractor: Eigenvoices | PathLike | None = None,
) -> Any:
    """The model as adapted to one speaker: a Gmm for a Gmm, and otherwise a whole model.

    adaptation: an MllrTransform, an Ivector or a diagonal FeatureTransform. A plain matrix is
        taken as an MLLR transform of the means, and a plain vector as an i-vector.
    regtree, extractor: needed only if the adaptation came from a file, which holds neither.
    """
    return adapted_model(model, _loaded(adaptation), regtree, extractor)


def log_likelihood(
    model: ModelLike,
    feats: Features,
    post: Post = None,
    transform: ArrayLike | PathLike | None = None,
    *,
    weights: Weights = None,
    silence_phones: Integers | None = None,
    silence_weight: float = 0.0,
    regtree: TreeLike = None,
    extractor: Eigenvoices | PathLike | None = None,
) -> float:
    """The total log-likelihood of the speech, whose parameters are those of `estimate_fmllr`.

    transform: a FeatureTransform, whose Jacobian is included; an MllrTransform; or an Ivector.
        A plain matrix is taken as a feature transform.
    regtree, extractor: needed only if the transform came from a file, which holds neither.
    """
    model = as_model(model)
    gmm = model.gmm
    scorer: Scorer = gmm
    if transform is not None:
        transform = _loaded(transform)
        scorer = adapted_scorer(gmm, transform, "transform", FeatureTransform, regtree, extractor)
    batches = as_batches(model, feats, post, weights, silence_phones, silence_weight)
    return float(speech.log_likelihood(gmm, scorer, batches))
