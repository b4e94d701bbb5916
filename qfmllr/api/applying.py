"""Using a result: on the features, on the model, or in a likelihood."""

from typing import Any

import numpy as np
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
    as_floats,
    as_frames,
    as_model,
    as_tree,
    in_form_of,
    is_path,
)
from qfmllr.api.ivectors import as_extractor
from qfmllr.api.results import FeatureTransform, Ivector, MllrTransform, Transform
from qfmllr.api.storage import load
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError, located
from qfmllr.model import transforms
from qfmllr.model.class_scorer import as_diagonal_model
from qfmllr.model.gmm import Gmm, Scorer
from qfmllr.model.ivector import Extractor
from qfmllr.model.transitions import Model


def feature_matrix(transform: ArrayLike | PathLike, name: str) -> Array:
    """One matrix that may be applied to features."""
    value = load(transform) if is_path(transform) else transform  # type: ignore[arg-type]
    if isinstance(value, MllrTransform | Ivector):
        raise QfmllrError(f"{name} adapts the model, not the features; give it to adapt_model")
    if isinstance(value, FeatureTransform) and value.ndim == 3:
        if len(value) > 1:
            raise QfmllrError(
                f"{name} differs by regression class, so there is no one set of adapted "
                "features; give it to log_likelihood"
            )
        value = value[0]
    matrix = as_floats(value, name, np.float64)
    if matrix.ndim != 2 or not np.isfinite(matrix).all():
        raise QfmllrError(f"{name} must be a matrix of finite numbers")
    return matrix


def apply_transform(transform: ArrayLike | PathLike, feats: Features) -> Any:
    """Float32 features through a linear (n, d) or affine (n, d + 1) transform.

    The result has the form of `feats`: one frame, one utterance, or a list or a dict of them.
    An MLLR result is applied as the matrix that it is, which suits a model's means, not speech.
    """
    if isinstance(transform, MllrTransform):
        transform = np.asarray(transform)
    matrix = feature_matrix(transform, "transform")

    def transformed(value: Any, name: str) -> Array:
        frames = as_frames(value, name)
        if not frames.size:
            return np.zeros((0, len(matrix)), np.float32)
        with located(name):
            result = transforms.apply_transform(matrix, frames)
        return result[0] if np.ndim(value) == 1 else result

    return in_form_of(feats, transformed)


def _scorer(
    gmm: Gmm,
    adaptation: Any,
    name: str,
    plain_matrix_is: type[Transform],
    regtree: TreeLike,
    extractor: Extractor | PathLike | None,
) -> Scorer:
    """The model under a transform of either kind, or an i-vector."""
    if is_path(adaptation):
        adaptation = load(adaptation)
    values = as_floats(adaptation, name)
    if values.ndim == 1:
        if extractor is None:
            extractor = getattr(adaptation, "extractor", None)
        if extractor is None:
            raise QfmllrError(f"{name} is a vector; as an i-vector, it needs its extractor")
        basis = as_extractor(extractor, gmm)
        with located(name):
            return basis.adapted(gmm, values)
    if not isinstance(adaptation, Transform):
        adaptation = plain_matrix_is(values)
    tree = as_tree(adaptation.regtree if regtree is None else regtree, gmm)
    with located(name):
        return adaptation.transforms().fitted(gmm, tree).scorer(gmm, tree)


def adapt_model(
    model: ModelLike,
    adaptation: ArrayLike | PathLike,
    *,
    regtree: TreeLike = None,
    extractor: Extractor | PathLike | None = None,
) -> Any:
    """The model as adapted to one speaker: a Gmm for a Gmm, and otherwise a whole model.

    adaptation: an MllrTransform, an Ivector or a diagonal FeatureTransform. A plain matrix is
        taken as an MLLR transform of the means, and a plain vector as an i-vector.
    regtree, extractor: needed only if the adaptation came from a file, which holds neither.
    """
    whole = as_model(model)
    scorer = _scorer(whole.gmm, adaptation, "adaptation", MllrTransform, regtree, extractor)
    if (gmm := as_diagonal_model(scorer)) is None:
        raise QfmllrError(
            "adaptation would give the model full covariances, which a Gmm cannot hold; give it "
            "to log_likelihood, or a feature transform to apply_transform"
        )
    return Model(gmm, whole.transitions) if isinstance(model, Model) or is_path(model) else gmm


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
    extractor: Extractor | PathLike | None = None,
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
        scorer = _scorer(gmm, transform, "transform", FeatureTransform, regtree, extractor)
    batches = as_batches(model, feats, post, weights, silence_phones, silence_weight)
    return float(speech.log_likelihood(gmm, scorer, batches))
