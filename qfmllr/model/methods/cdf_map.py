"""The result of CDF matching: a monotone map of each feature dimension, held as a table."""

from typing import NamedTuple

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.kernels import cdf as kernels
from qfmllr.model.posteriors import Posteriors
from qfmllr.model.stats.cdf import ALL


class Table(NamedTuple):
    """A monotone function of each dimension."""

    source: Array  # (d, K) float32, ascending: y_k
    target: Array  # (d, K) float32, ascending: x_k
    slopes: Array  # (d,) float32, positive: beyond the ends

    @classmethod
    def identity(cls, dim: int) -> "Table":
        origin = np.zeros((dim, 1), np.float32)
        return cls(origin, origin, np.ones(dim, np.float32))

    def look_up(self, feats: Array, nearest: bool = False) -> Array:
        """Map (T, d) frames. `nearest` is the paper's piecewise-constant look-up."""
        feats = np.ascontiguousarray(feats, np.float32)
        mapped = np.empty_like(feats)
        kernels.look_up(feats, self.source, self.target, self.slopes, nearest, mapped)
        if nearest:  # the identity has no steps
            same = (self.source == self.target).all(axis=1)
            mapped[:, same] = feats[:, same]
        return mapped


class CdfMap(dict[int, Table]):
    """A table for ALL frames, and one for each class."""

    @property
    def dim(self) -> int:
        return len(self[ALL].slopes)

    def apply(self, feats: Array, post: Posteriors | None = None, nearest: bool = False) -> Array:
        """Map (T, d) frames; with class posteriors, to the weighted mean of the classes' results.

        The table of all frames serves a frame without posteriors, and a class without a table.
        """
        if np.ndim(feats) != 2 or np.shape(feats)[1] != self.dim:
            raise QfmllrError(f"the features are {np.shape(feats)}; the map needs (T, {self.dim})")
        mapped = self[ALL].look_up(feats, nearest)
        if post is None:
            return mapped
        sums, totals = np.zeros(feats.shape), np.bincount(post.frames(), post.weights, len(feats))
        for name, frames, shares in post.by_id():
            own = self[name].look_up(feats[frames], nearest) if name in self else mapped[frames]
            np.add.at(sums, frames, shares[:, None] * own.astype(np.float64))
        return np.divide(sums, totals[:, None], out=mapped, where=totals[:, None] > 0)
