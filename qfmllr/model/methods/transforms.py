"""Affine transforms, held as Kaldi holds them: a d x (d + 1) matrix [A b]."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qfmllr import kernels
from qfmllr.arrays import Array, round_up
from qfmllr.errors import QfmllrError
from qfmllr.kernels.blocks import rows_by_block
from qfmllr.kernels.front_end import splice_transform
from qfmllr.model.gmm import Scorer
from qfmllr.model.posteriors import Posteriors


def identity(dim: int) -> Array:
    return np.eye(dim, dim + 1)


def squared_up(transform: Array) -> Array:
    """[A b; 0 1], which maps [x, 1] to [A x + b, 1]."""
    return np.vstack([transform, np.eye(1, transform.shape[1], transform.shape[1] - 1)])


def for_offset_features(transform: Array, offset: Sequence[float]) -> Array:
    """The [A b] that gives the same result for features that are larger by `offset`, if any."""
    if not offset:
        return transform
    bias = transform[:, -1] - transform[:, :-1] @ offset
    return np.column_stack([transform[:, :-1], bias]).astype(np.float32)


def checked_affine(transform: Array, dim: int, invertible: bool = True) -> Array:
    """A d x d or d x (d + 1) transform as float64 [A b]."""
    if transform.shape == (dim, dim):
        transform = np.column_stack([transform, np.zeros(dim)])
    if transform.shape != (dim, dim + 1):
        shape = " x ".join(map(str, transform.shape))
        raise QfmllrError(f"the transform is {shape}, but the model needs {dim} x {dim + 1}")
    if not np.isfinite(transform).all():
        raise QfmllrError("the transform holds NaN or infinity")
    if invertible and log_det(transform) == -np.inf:
        raise QfmllrError("the transform is singular")
    return transform.astype(np.float64)


class PreparedTransform:
    """A linear or affine transform, laid out once for many utterances.

    It may be one of frames that are spliced with `left` and `right` others, which are never stored.
    """

    def __init__(self, transform: Array, dim: int, left: int = 0, right: int = 0):
        (rows, cols), depth = transform.shape, dim * (left + 1 + right)
        if cols not in (depth, depth + 1):
            raise QfmllrError(
                f"the transform is {rows} x {cols}, but the features have dimension {depth}"
            )
        self._left, self._right, self._out_dim = left, right, rows
        self._weights = np.zeros((depth + 1, round_up(rows, 16)), np.float32)
        self._weights[:cols, :rows] = transform.T
        self._unchanged = np.zeros(dim, np.float32), np.ones(dim, np.float32)

    def __call__(self, feats: Array, mean_and_scale: tuple[Array, Array] | None = None) -> Array:
        """(T, n) float32 from (T, d) features, or from (feats - mean) * scale. BLAS is slower."""
        feats = np.ascontiguousarray(feats, np.float32)
        mean, scale = mean_and_scale or self._unchanged

        def of_block(start: int, stop: int) -> Array:
            first = max(start - self._left, 0)
            own = feats[first : stop + self._right]
            rows: Array = splice_transform(
                own, mean, scale, self._left, self._weights, self._out_dim
            )
            return rows[start - first : stop - first]

        return rows_by_block(of_block, (len(feats), self._out_dim))


def apply_transform(transform: Array, feats: Array) -> Array:
    """(T, n) float32 from (T, d) features and a linear (n, d) or affine (n, d + 1) transform."""
    feats = np.ascontiguousarray(feats, np.float32)
    return PreparedTransform(np.asarray(transform), feats.shape[1])(feats)


def log_det(transform: Array, dim: int | None = None) -> float:
    """log |det A| on features of dimension `dim`; for a projection, half of log det A A'."""
    linear = transform[:, : dim or len(transform)].astype(np.float64, order="C")
    if linear.shape[0] == linear.shape[1]:
        return kernels.log_det(linear)
    return 0.5 * kernels.log_det(linear @ linear.T)


def compose(a: Array, b: Array, b_is_affine: bool = True) -> Array:
    """The transform that applies b and then a."""
    if not a.size or not b.size or a.shape[1] - len(b) not in (0, 1):
        raise QfmllrError(f"the first has {a.shape[1]} columns but the second has {len(b)} rows")
    if a.shape[1] > len(b):
        b = squared_up(b if b_is_affine else np.column_stack([b, np.zeros(len(b))]))
    product: Array = a.astype(np.float64) @ b
    return product


class TransformedScorer(NamedTuple):
    """A model seen through a feature transform, with its Jacobian: Gales's (30)."""

    inner: Scorer
    transform: Array

    def log_likelihoods(self, feats: Array) -> Array:
        scores = self.inner.log_likelihoods(apply_transform(self.transform, feats))
        scores += log_det(self.transform)
        return scores

    def posteriors(self, feats: Array, post: Posteriors) -> tuple[Posteriors, float]:
        shares, total = self.inner.posteriors(apply_transform(self.transform, feats), post)
        return shares, total + post.total() * log_det(self.transform)
