"""A speaker's transforms, of the features or of the model. Each type knows how it is applied."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, TypeVar

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.model.gmm import Gmm, Scorer
from qfmllr.model.methods.class_scorer import scorer_by_class
from qfmllr.model.methods.transforms import checked_affine, compose, identity
from qfmllr.model.regtree import RegressionTree
from qfmllr.settings import option_name

Self = TypeVar("Self", bound="ClassTransforms")

VARIANCE_TYPES = ("diag", "normalized-full", "efficient-full")


@dataclass(frozen=True, eq=False)
class ClassTransforms(ABC):
    """An affine transform [A b] for each regression class. A global transform is one class."""

    matrices: Array  # (classes, d, d + 1)
    class_of: Array  # (B,) the class of each of the tree's base classes

    method: ClassVar[str]  # its name in the log
    must_be_invertible: ClassVar[bool]

    @classmethod
    def single(cls: type[Self], matrix: Array, num_bases: int = 1) -> Self:
        return cls(matrix[None], np.zeros(num_bases, np.int32))

    @classmethod
    def identity(cls: type[Self], dim: int, num_bases: int) -> Self:
        return cls.single(identity(dim), num_bases)

    def of_base(self, base: int) -> Array:
        """The transform that a base class uses."""
        return self.matrices[self.class_of[base]]

    def fitted(self: Self, gmm: Gmm, tree: RegressionTree) -> Self:
        """Transforms from a file or a user, checked against the model and the tree."""
        matrices = np.array(
            [checked_affine(matrix, gmm.dim, self.must_be_invertible) for matrix in self.matrices]
        )
        num_bases = len(self.class_of)
        if len(matrices) == 1 and 1 in (num_bases, tree.num_bases):  # a global one fits any tree
            return replace(self, matrices=matrices, class_of=np.zeros(tree.num_bases, np.int32))
        if num_bases != tree.num_bases:
            hint = f"; is {option_name('regtree')} missing?" if tree.num_bases == 1 else ""
            raise QfmllrError(
                f"the transforms are for {num_bases} base classes, but the tree has "
                f"{tree.num_bases}{hint}"
            )
        return replace(self, matrices=matrices)

    @abstractmethod
    def after(self: Self, start: Array | None) -> Self:
        """What to store, if these were estimated on features already transformed by `start`."""

    @abstractmethod
    def scorer(self, gmm: Gmm, tree: RegressionTree) -> Scorer:
        """The model's likelihoods under these transforms."""


class FeatureTransforms(ClassTransforms):
    """fMLLR, or constrained MLLR: the Gaussians of a class see the frame x as A x + b."""

    method = "fMLLR"
    must_be_invertible = True

    def after(self, start: Array | None) -> "FeatureTransforms":
        """They take in the starting transform, and so apply to the original features."""
        if start is None:
            return self
        matrices = np.array([compose(matrix, start) for matrix in self.matrices])
        return FeatureTransforms(matrices, self.class_of)

    def scorer(self, gmm: Gmm, tree: RegressionTree) -> Scorer:
        return scorer_by_class(gmm, tree.base_of, self.class_of, self.matrices)


@dataclass(frozen=True, eq=False)
class ModelTransforms(ClassTransforms):
    """MLLR: a mean mu becomes A mu + b, and the variances may have a transform of their own."""

    variance: str = "none"  # or one of VARIANCE_TYPES
    variance_matrices: Array | None = None  # (classes, d, d): Gales's H

    method = "MLLR"
    must_be_invertible = False

    def variance_of_base(self, base: int) -> Array:
        if self.variance_matrices is None:
            return np.eye(self.matrices.shape[1])
        return self.variance_matrices[self.class_of[base]]

    def after(self, start: Array | None) -> "ModelTransforms":
        """They stay as they are, and are used together with that feature transform."""
        return self

    def scorer(self, gmm: Gmm, tree: RegressionTree) -> Scorer:
        """A Gmm again, unless there is a full variance transform."""
        from qfmllr.model.methods.mllr_scorer import mllr_scorer

        return mllr_scorer(
            gmm, tree.base_of, self.class_of, self.matrices, self.variance, self.variance_matrices
        )
