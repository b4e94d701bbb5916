"""The model under a speaker's unconstrained transforms."""

from functools import cached_property

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.model.gmm import Gmm, Scorer
from qfmllr.model.methods.class_scorer import scorer_by_class, shares_from_scores
from qfmllr.model.methods.transforms import identity
from qfmllr.model.posteriors import Posteriors


def moved_means(means: Array, class_of: Array, matrices: Array) -> Array:
    """Each mean through its class's [A b]."""
    moved = np.empty_like(means)
    for index, w in enumerate(matrices):
        members = class_of == index if len(matrices) > 1 else slice(None)
        moved[members] = means[members] @ w[:, :-1].T + w[:, -1]
    return moved


class NormalizedScorer:
    """Full covariances L H L', where L is the root of a Gaussian's diagonal one: Gales's (18)."""

    def __init__(self, gmm: Gmm, class_of: Array, matrices: Array):
        self._gmm, self._class_of, self._inverses = gmm, class_of, np.linalg.inv(matrices)
        self._roots = np.sqrt(gmm.precisions)
        at_mean = gmm.constants + 0.5 * np.einsum("mi,mi->m", gmm.means, gmm.scaled_means)
        self._at_mean = at_mean - 0.5 * np.linalg.slogdet(matrices)[1][class_of]
        self._pairs = np.triu_indices(gmm.dim)

    @cached_property
    def _rows(self) -> Array:
        """(M, pairs + d + 1): each log-likelihood's coefficients on [x_i x_j, x, 1]."""
        (i, j), gmm = self._pairs, self._gmm
        rows = np.empty((gmm.num_gaussians, len(i) + gmm.dim + 1), np.float32)
        for index, inverse in enumerate(self._inverses):
            members = self._class_of == index
            roots, means = self._roots[members], gmm.means[members]
            pull = (roots * means) @ inverse * roots
            pairs = (inverse[i, j] * np.where(i == j, -0.5, -1)).astype(np.float32)
            rows[members, : len(i)] = roots[:, i] * roots[:, j] * pairs
            rows[members, len(i) : -1] = pull
            constants = self._at_mean[members] - 0.5 * np.einsum("mi,mi->m", pull, means)
            rows[members, -1] = np.maximum(constants, -1e30)
        return rows

    def log_likelihoods(self, feats: Array) -> Array:
        gmm, (i, j) = self._gmm, self._pairs
        out = np.empty((len(feats), gmm.num_pdfs), np.float32)
        for at in range(0, len(feats), 256):
            x = feats[at : at + 256]
            scores = np.hstack([x[:, i] * x[:, j], x, np.ones_like(x[:, :1])]) @ self._rows.T
            peaks = np.maximum.reduceat(scores, gmm.offsets[:-1], axis=1)
            scores -= np.repeat(peaks, gmm.sizes, axis=1)
            np.exp(np.maximum(scores, -60, out=scores), out=scores)
            out[at : at + 256] = peaks + np.log(np.add.reduceat(scores, gmm.offsets[:-1], axis=1))
        return out

    def posteriors(self, feats: Array, post: Posteriors) -> tuple[Posteriors, float]:
        offsets, gaussians = self._gmm.gaussians_of(post)
        frames = np.repeat(np.arange(len(feats)), np.diff(offsets))
        scores = self._at_mean[gaussians]
        for index, inverse in enumerate(self._inverses):
            entries = np.flatnonzero(self._class_of[gaussians] == index)
            chosen = gaussians[entries]
            z = (feats[frames[entries]] - self._gmm.means[chosen]) * self._roots[chosen]
            scores[entries] -= 0.5 * np.einsum("ei,ei->e", z @ inverse, z)
        return shares_from_scores(self._gmm, post, (offsets, gaussians), scores)


def _check_variance_matrices(kind: str, matrices: Array) -> None:
    if not np.isfinite(matrices).all():
        valid = False
    elif kind == "efficient-full":
        valid = bool(np.all(np.linalg.slogdet(matrices)[0] != 0))
    else:
        valid = np.linalg.eigvalsh(matrices).min() > 0
    if not valid:
        raise QfmllrError("a variance transform is singular, not positive, or holds NaN")


def mllr_scorer(
    gmm: Gmm,
    base_of: Array,
    class_of_base: Array,
    mean_matrices: Array,
    variance: str,
    variance_matrices: Array | None,
) -> Scorer:
    """The model with each class's means through its [A b], and its variances through its H."""
    class_of = class_of_base[base_of]
    if variance_matrices is None or np.all(variance_matrices == np.eye(gmm.dim)):
        if np.all(mean_matrices == identity(gmm.dim)):
            return gmm
        return gmm.with_means(moved_means(gmm.means, class_of, mean_matrices))
    _check_variance_matrices(variance, variance_matrices)
    if variance == "efficient-full":  # Gales's (22): the frames and the means both go through H^-1
        inverses = np.linalg.inv(variance_matrices)
        inner = gmm.with_means(moved_means(gmm.means, class_of, inverses @ mean_matrices))
        without_bias = np.pad(inverses, ((0, 0), (0, 0), (0, 1)))
        return scorer_by_class(inner, base_of, class_of_base, without_bias)
    means = moved_means(gmm.means, class_of, mean_matrices)
    if variance == "diag":
        scales = np.diagonal(variance_matrices, axis1=1, axis2=2)
        return gmm.with_means(means, gmm.variances * scales[class_of])
    return NormalizedScorer(gmm.with_means(means), class_of, variance_matrices)
