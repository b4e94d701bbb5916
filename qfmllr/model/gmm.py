"""Diagonal Gaussian mixtures, one for each pdf, as flat arrays."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Protocol, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from qfmllr import kernels
from qfmllr.arrays import Array, offsets_of, padded_rows, runs
from qfmllr.errors import QfmllrError
from qfmllr.kernels.blocks import rows_by_block
from qfmllr.model.posteriors import Posteriors

T = TypeVar("T")


class Scorer(Protocol):
    """A model, adapted or not, that gives likelihoods of (T, d) float32 features."""

    def log_likelihoods(self, feats: Array) -> Array:
        """(T, pdfs) float32 log-likelihoods."""

    def posteriors(self, feats: Array, post: Posteriors) -> tuple[Posteriors, float]:
        """Posteriors by Gaussian from posteriors by pdf, and the weighted log-likelihood."""


class GaussianSums(NamedTuple):
    """What some frames gave to each Gaussian that they touched."""

    gaussians: Array  # (S,) ascending indices
    sums: Array  # (S, 1 + d) sums of gamma [1, x], or (S, 1 + 2d) of gamma [1, x, x^2]


class Gmm:
    """M Gaussians of dimension d; pdf j owns those from offsets[j] to offsets[j + 1].

    The parameters are held as Kaldi stores them. A single GMM, such as a UBM, has one pdf.
    """

    def __init__(
        self,
        weights: Array,
        scaled_means: Array,
        precisions: Array,
        offsets: Array,
        rows: Array | None = None,
    ):
        """`rows` spares a copy, if the means and precisions are already its columns."""
        self.dim: int = precisions.shape[1]
        self.offsets = np.ascontiguousarray(offsets, np.int32)
        self.sizes = np.diff(self.offsets)
        self.weights = np.ascontiguousarray(weights, np.float32)
        if not (self.dim and len(self.sizes) and self.sizes.min() > 0 and self.offsets[0] == 0):
            raise QfmllrError("the model is empty, or has a pdf without Gaussians")
        if not scaled_means.shape == precisions.shape == (offsets[-1], self.dim) or (
            self.weights.shape != (offsets[-1],)
        ):
            raise QfmllrError("the model's weights, means and variances differ in size")
        scaled_means = np.asarray(scaled_means, np.float32)
        precisions = np.asarray(precisions, np.float32)
        self.rows = padded_rows(scaled_means, precisions) if rows is None else rows
        self.scaled_means = self.rows[:, : self.dim]  # mean / variance
        self.precisions = self.rows[:, self.dim : 2 * self.dim]  # 1 / variance
        self.constants = self._constants(scaled_means, precisions)
        self.arrays = (self.rows, self.constants, self.offsets)

    @classmethod
    def from_moments(
        cls, weights: Array, means: Array, variances: Array, offsets: Array | None = None
    ) -> "Gmm":
        """From (M,) weights and (M, d) means and variances; without offsets, a single GMM."""
        means, variances = np.asarray(means, np.float64), np.asarray(variances, np.float64)
        if means.ndim != 2 or means.shape != variances.shape:
            raise QfmllrError(f"means are {means.shape} and variances {variances.shape}")
        offsets = np.array([0, len(means)] if offsets is None else offsets)
        with np.errstate(all="ignore"):
            return cls(weights, means / variances, 1 / variances, offsets)

    def _constants(self, scaled_means: Array, precisions: Array) -> Array:
        """log(weight) plus the log-density at zero; anything invalid shows up here."""
        constants = np.empty(len(self.weights), np.float32)
        ones = np.ones(self.dim, precisions.dtype)
        with np.errstate(all="ignore"):
            for at in range(0, len(constants), 2048):
                m, p = (part[at : at + 2048].copy() for part in (scaled_means, precisions))
                constants[at : at + 2048] = (np.log(p) - m * m / p) @ ones
            bad = ~(np.isfinite(constants) & np.isfinite(self.weights) & (self.weights >= 0))
            constants = np.log(self.weights) + 0.5 * (constants - self.dim * 1.8378770664093453)
        bad |= np.repeat(np.maximum.reduceat(self.weights, self.offsets[:-1]) == 0, self.sizes)
        if bad.any():
            pdf = self.pdf_of[np.argmax(bad)]
            raise QfmllrError(f"pdf {pdf} has a NaN, or a variance or weight that is not positive")
        return constants

    @property
    def num_pdfs(self) -> int:
        return len(self.sizes)

    @property
    def num_gaussians(self) -> int:
        return len(self.weights)

    @cached_property
    def pdf_of(self) -> Array:
        """(M,) the pdf of each Gaussian."""
        return np.repeat(np.arange(self.num_pdfs, dtype=np.int32), self.sizes)

    @cached_property
    def means(self) -> Array:
        """(M, d) float64."""
        means: Array = np.divide(self.scaled_means, self.precisions, dtype=np.float64)
        return means

    @cached_property
    def variances(self) -> Array:
        """(M, d) float64."""
        variances: Array = np.divide(1, self.precisions, dtype=np.float64)
        return variances

    def with_means(self, means: Array, variances: Array | None = None) -> "Gmm":
        """The same mixtures with other (M, d) means, and variances if given."""
        precisions = self.precisions if variances is None else 1 / variances
        return Gmm(self.weights, means * precisions, precisions, self.offsets)

    def log_likelihoods(self, feats: Array) -> Array:
        """(T, pdfs) float32 log-likelihoods of (T, d) features."""
        feats = self.checked(feats)
        return rows_by_block(
            lambda start, stop: kernels.log_likelihoods(self.arrays, feats[start:stop]),
            (len(feats), self.num_pdfs),
        )

    def checked(self, feats: Array) -> Array:
        """Features as the kernels take them."""
        feats = np.ascontiguousarray(feats, np.float32)
        if feats.ndim != 2 or feats.shape[1] != self.dim:
            raise QfmllrError(f"the features are {feats.shape}; the model needs (T, {self.dim})")
        return feats

    def gaussians_of(self, post: Posteriors) -> tuple[Array, Array]:
        """The offsets and ids of posteriors by Gaussian that correspond to posteriors by pdf."""
        sizes = self.sizes[post.ids]
        return offsets_of(sizes)[post.offsets], runs(self.offsets[post.ids], sizes)

    def posteriors(self, feats: Array, post: Posteriors) -> tuple[Posteriors, float]:
        """Posteriors by Gaussian from posteriors by pdf, and the weighted log-likelihood."""
        shares, total = kernels.posteriors(self.arrays, feats, post)
        return Posteriors(*self.gaussians_of(post), shares), total

    def gaussian_sums(
        self, feats: Array, shares: Posteriors, squares: bool = False
    ) -> GaussianSums:
        """Sparse sufficient statistics, from posteriors by Gaussian."""
        slots = np.zeros(self.num_gaussians, np.int32)
        slots[shares.ids] = 1
        gaussians = np.flatnonzero(slots)
        slots[gaussians] = np.arange(len(gaussians))
        sums = np.zeros((len(gaussians), 1 + self.dim * (1 + squares)))
        kernels.sum_by_id(feats, (shares.offsets, slots.take(shares.ids), shares.weights), sums)
        return GaussianSums(gaussians, sums)


def once_for_each_model(derive: Callable[[Gmm], T]) -> Callable[[Gmm], T]:
    """Keeps what is derived from a model for as long as the model lives."""
    known = WeakKeyDictionary[Gmm, T]()
    return lambda gmm: known[gmm] if gmm in known else known.setdefault(gmm, derive(gmm))
