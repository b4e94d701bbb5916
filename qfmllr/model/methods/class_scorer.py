"""Likelihoods where each regression class sees the features through its own transform."""

from functools import cached_property
from typing import Any

import numpy as np

from qfmllr import kernels
from qfmllr.arrays import Array, aligned, offsets_of, padded_rows
from qfmllr.model.gmm import Gmm, Scorer
from qfmllr.model.methods.transforms import TransformedScorer, apply_transform, identity, log_det
from qfmllr.model.posteriors import Posteriors


def softmax_in_runs(scores: Array, sizes: Array, weights: Any) -> tuple[Array, Array]:
    """Each run's weight shared out by its scores, and the log of its summed exp(score)."""
    if not len(scores):
        return scores, scores
    starts = offsets_of(sizes)[:-1]
    peaks = np.maximum.reduceat(scores, starts)
    shares = np.exp(scores - np.repeat(peaks, sizes))
    masses = np.add.reduceat(shares, starts)
    shares *= np.repeat(weights / masses, sizes)
    return shares, peaks + np.log(masses)


def shares_from_scores(
    gmm: Gmm, post: Posteriors, gaussians: tuple[Array, Array], scores: Array
) -> tuple[Posteriors, float]:
    """Softmax within each of post's entries, of a score for each of `gmm.gaussians_of(post)`."""
    shares, totals = softmax_in_runs(scores, gmm.sizes[post.ids], post.weights)
    total = float(post.weights.astype(np.float64) @ totals)
    return Posteriors(*gaussians, shares.astype(np.float32, copy=False)), total


def gaussian_scores(gmm: Gmm, feats: Array, frames: Array, gaussians: Array) -> Array:
    """log(weight * density) for pairs of a frame and a Gaussian."""
    powers = padded_rows(feats, -0.5 * feats * feats)
    return gmm.constants.take(gaussians) + kernels.row_dots(gmm.rows, gaussians, powers, frames)


def total_score(scorer: Scorer, feats: Array, post: Posteriors) -> float:
    """The log-likelihood that `scorer.posteriors` gives, where possible without the posteriors."""
    if isinstance(scorer, TransformedScorer):
        inner = total_score(scorer.inner, apply_transform(scorer.transform, feats), post)
        return inner + post.total() * log_det(scorer.transform)
    if isinstance(scorer, Gmm):
        return kernels.log_likelihood(scorer.arrays, feats, post)
    return scorer.posteriors(feats, post)[1]


class ClassScorer:
    """Gaussian m is evaluated at matrices[class_of[m]] applied to the frame, with that Jacobian."""

    def __init__(self, gmm: Gmm, class_of: Array, matrices: Array):
        self.gmm, self.class_of, self.matrices = gmm, class_of, matrices
        self._jacobians = [log_det(matrix) for matrix in matrices]

    @cached_property
    def _parts(self) -> list[tuple[Array, Array, tuple[Array, Array, Array]]]:
        """For each class: its transform, the pdfs that it touches, and its share of their GMMs."""
        gmm, parts = self.gmm, []
        for index, matrix in enumerate(self.matrices):
            members = np.flatnonzero((self.class_of == index) & (gmm.weights > 0))
            if len(members):
                pdfs, sizes = np.unique(gmm.pdf_of[members], return_counts=True)
                rows = aligned((len(members), gmm.rows.shape[1]), np.float32)
                gmm.rows.take(members, axis=0, out=rows)
                constants = gmm.constants[members] + np.float32(self._jacobians[index])
                parts.append((matrix, pdfs, (rows, constants, offsets_of(sizes))))
        return parts

    def log_likelihoods(self, feats: Array) -> Array:
        by_pdf = np.full((self.gmm.num_pdfs, len(feats)), -np.inf, np.float32)
        for matrix, pdfs, arrays in self._parts:
            scores = kernels.log_likelihoods(arrays, apply_transform(matrix, feats)).T.copy()
            earlier = by_pdf[pdfs]  # np.logaddexp would do, but it is not vectorised
            by_pdf[pdfs] = np.maximum(earlier, scores) + np.log1p(np.exp(-np.abs(earlier - scores)))
        return np.ascontiguousarray(by_pdf.T)

    def posteriors(self, feats: Array, post: Posteriors) -> tuple[Posteriors, float]:
        offsets, gaussians = self.gmm.gaussians_of(post)
        classes = self.class_of[gaussians]
        views = np.concatenate([apply_transform(matrix, feats) for matrix in self.matrices])
        frames = np.repeat(np.arange(len(feats)), np.diff(offsets)) + len(feats) * classes
        scores = gaussian_scores(self.gmm, views, frames, gaussians)
        scores += np.array(self._jacobians, np.float32)[classes]
        return shares_from_scores(self.gmm, post, (offsets, gaussians), scores)


def scorer_by_class(gmm: Gmm, base_of: Array, class_of: Array, matrices: Array) -> Scorer:
    """A scorer in which Gaussian m sees the frames through matrices[class_of[base_of[m]]]."""
    if len(matrices) > 1:
        return ClassScorer(gmm, class_of[base_of], matrices)
    if np.array_equal(matrices[0], identity(gmm.dim)):
        return gmm
    return TransformedScorer(gmm, matrices[0])


def as_diagonal_model(scorer: Scorer) -> Gmm | None:
    """The same likelihoods from a plain model, if one exists: Gales's (23) and (24)."""
    if isinstance(scorer, ClassScorer):
        gmm, class_of, matrices = scorer.gmm, scorer.class_of, scorer.matrices
    elif isinstance(scorer, TransformedScorer) and (inner := as_diagonal_model(scorer.inner)):
        gmm, class_of, matrices = inner, np.zeros(1, int), scorer.transform[None]
    else:
        return scorer if isinstance(scorer, Gmm) else None
    scales = np.diagonal(matrices, axis1=1, axis2=2)
    if np.count_nonzero(matrices[:, :, :-1]) > np.count_nonzero(scales):
        return None
    scales, biases = scales[class_of], matrices[class_of, :, -1]
    return gmm.with_means((gmm.means - biases) / scales, gmm.variances / scales**2)
