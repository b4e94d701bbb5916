"""The library's results: numpy arrays that also know what they are, and so how they apply."""

from typing import Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from qfmllr.api.inputs import (
    Features,
    ModelLike,
    PathLike,
    TreeLike,
    as_extractor,
    as_floats,
    as_frames,
    as_model,
    as_tree,
    in_form_of,
    is_path,
)
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError, located
from qfmllr.model.gmm import Gmm, Scorer
from qfmllr.model.methods.class_scorer import as_diagonal_model
from qfmllr.model.methods.eigenvoices import Eigenvoices
from qfmllr.model.methods.results import ClassTransforms, FeatureTransforms, ModelTransforms
from qfmllr.model.methods.transforms import apply_transform
from qfmllr.model.regtree import RegressionTree
from qfmllr.model.transitions import Model

Self = TypeVar("Self", bound="_Result")


def _unpickled(kind: type[Self], values: Array, attributes: dict[str, Any]) -> Self:
    result = values.view(kind)
    vars(result).update(attributes)
    return result


class _Result(np.ndarray[Any, np.dtype[Any]]):
    """An array with attributes, which copies and pickles keep.

    Indexing and arithmetic give plain arrays, since those are no longer the result.
    """

    def __new__(cls: type[Self], values: ArrayLike) -> Self:
        return as_floats(values, cls.__name__).view(cls)

    def __array_finalize__(self, source: Any) -> None:
        if type(source) is type(self) and source.shape == self.shape:
            vars(self).update(vars(source))

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        plain = array.view(np.ndarray)
        return plain if plain.ndim else plain[()]

    def __getitem__(self, index: Any) -> Any:
        return self.view(np.ndarray)[index]

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (type(self), self.view(np.ndarray), vars(self))

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return self.__reduce__()


class Transform(_Result):
    """[A b], (d, d + 1) float32; or with a regression tree, (classes, d, d + 1)."""

    stored_as: ClassVar[type[ClassTransforms]]

    gain: float | None = None  # in the auxiliary function, per frame; None if it was loaded
    count: float | None = None  # the weighted frames that it rests on
    updated: bool = True  # False if the estimator kept the starting transform
    regtree: RegressionTree | None = None
    class_of: Array | None = None  # the class of each of the tree's base classes

    def transforms(self) -> Any:
        """The same as the ClassTransforms that the lower layers take."""
        matrices = np.asarray(self, np.float64)
        if matrices.ndim == 2:
            return self.stored_as.single(matrices)
        if matrices.ndim != 3 or self.class_of is None:
            raise QfmllrError(f"the transform has the shape {self.shape}; it must be (d, d + 1)")
        return self.stored_as(matrices, self.class_of)


class FeatureTransform(Transform):
    """An fMLLR transform, of the features. `FeatureTransform(matrix)` marks a plain matrix."""

    stored_as = FeatureTransforms

    def apply(self, feats: Features) -> Any:
        """The transformed features, as `apply_transform` gives them."""
        return transformed_features(as_feature_matrix(self, "transform"), feats)


class MllrTransform(Transform):
    """An MLLR transform, of the model. `MllrTransform(matrix)` marks a plain matrix."""

    stored_as = ModelTransforms

    variance: str = "none"  # the kind of variance transform
    variance_matrices: Array | None = None  # (classes, d, d)

    def transforms(self) -> ModelTransforms:
        means = super().transforms()
        variances = self.variance, self.variance_matrices
        return ModelTransforms(means.matrices, means.class_of, *variances)

    def apply(self, model: ModelLike) -> Any:
        """The adapted model, as `adapt_model` gives it."""
        return adapted_model(model, self)


class Ivector(_Result):
    """An i-vector, (R,) float32, which remembers its extractor."""

    gain: float | None = None  # in log-likelihood, per frame
    extractor: Eigenvoices | None = None

    def apply(self, model: ModelLike) -> Any:
        """The adapted model, as `adapt_model` gives it."""
        return adapted_model(model, self)


def public_transform(transforms: ClassTransforms, regtree: RegressionTree | None = None) -> Any:
    """The FeatureTransform or MllrTransform that holds these."""
    by_class = regtree is not None or len(transforms.class_of) > 1
    values = transforms.matrices if by_class else transforms.of_base(0)
    result: Transform
    if isinstance(transforms, ModelTransforms):
        result = MllrTransform(values)
        result.variance = transforms.variance
        result.variance_matrices = transforms.variance_matrices
    else:
        result = FeatureTransform(values)
    if by_class:
        result.regtree, result.class_of = regtree, transforms.class_of
    return result


def as_feature_matrix(value: Any, name: str) -> Array:
    """One matrix that may be applied to features."""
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


def transformed_features(matrix: Array, feats: Features) -> Any:
    """The work of `apply_transform`."""

    def transformed(value: Any, name: str) -> Array:
        frames = as_frames(value, name)
        if not frames.size:
            return np.zeros((0, len(matrix)), np.float32)
        with located(name):
            result = apply_transform(matrix, frames)
        return result[0] if np.ndim(value) == 1 else result

    return in_form_of(feats, transformed)


def adapted_scorer(
    gmm: Gmm,
    adaptation: Any,
    name: str,
    plain_matrix_is: type[Transform],
    regtree: TreeLike,
    extractor: Eigenvoices | PathLike | None,
) -> Scorer:
    """The model under a transform of either kind, or an i-vector."""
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


def adapted_model(
    model: ModelLike,
    adaptation: Any,
    regtree: TreeLike = None,
    extractor: Eigenvoices | PathLike | None = None,
) -> Any:
    """The work of `adapt_model`."""
    whole = as_model(model)
    scorer = adapted_scorer(whole.gmm, adaptation, "adaptation", MllrTransform, regtree, extractor)
    if (gmm := as_diagonal_model(scorer)) is None:
        raise QfmllrError(
            "adaptation would give the model full covariances, which a Gmm cannot hold; give it "
            "to log_likelihood, or a feature transform to apply_transform"
        )
    return Model(gmm, whole.transitions) if isinstance(model, Model) or is_path(model) else gmm
