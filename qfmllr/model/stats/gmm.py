"""What a pass over aligned speech gives to each Gaussian and transition: Kaldi's accumulators."""

import numpy as np

from qfmllr import kernels
from qfmllr.arrays import Array, offsets_of
from qfmllr.errors import QfmllrError
from qfmllr.kernels.gmm_stats import add_statistics
from qfmllr.model.gmm import Gmm
from qfmllr.model.posteriors import GaussPosteriors, Posteriors
from qfmllr.model.transitions import TransitionModel

_NEGLIGIBLE = 1e-6  # Kaldi leaves out a pdf if none of its Gaussians has a larger posterior


class GmmStats:
    """Sums over features of dimension `dim`, which need not be those that the model scores."""

    def __init__(self, gmm: Gmm, transitions: TransitionModel, dim: int):
        self.gmm, self.dim = gmm, dim
        self._pdf_of = transitions.pdf_of
        self.transition_counts = np.zeros(transitions.num_ids + 1)
        self.sums = np.zeros((gmm.num_gaussians, 1 + 2 * dim))  # of gamma [1, y, y^2]
        self.log_likelihood = 0.0

    @property
    def num_frames(self) -> float:
        return float(self.transition_counts.sum())

    def add(self, scored: Array, summed: Array, post: Posteriors) -> None:
        """Add (T, dim) `summed`, sharing out posteriors of transition-ids by (T, d) `scored`."""
        self.transition_counts += np.bincount(post.ids, post.weights, len(self._pdf_of))
        by_pdf = post.mapped(self._pdf_of)
        self.log_likelihood += add_statistics(self.gmm.arrays, scored, summed, by_pdf, self.sums)
        if not np.isfinite(self.log_likelihood):
            raise QfmllrError("a likelihood overflows; do the features belong to this model?")


def _merged(post: Posteriors, num_ids: int) -> Posteriors:
    """With one entry for each id in a frame, whose weight is the sum of that id's."""
    if np.diff(post.offsets).max(initial=0) <= 1:
        return post
    pairs, slots = np.unique(post.frames().astype(np.int64) * num_ids + post.ids, False, True)
    offsets = np.searchsorted(pairs, np.arange(post.num_frames + 1) * num_ids).astype(np.int32)
    weights = np.bincount(slots, post.weights).astype(np.float32)
    return Posteriors(offsets, (pairs % num_ids).astype(np.int32), weights)


def gauss_posteriors(gmm: Gmm, feats: Array, post: Posteriors) -> tuple[GaussPosteriors, float]:
    """From posteriors by pdf, those of each pdf's Gaussians, and the weighted log-likelihood."""
    post = _merged(post, gmm.num_pdfs)
    gammas, log_likelihood = kernels.posteriors(gmm.arrays, feats, post)
    if not np.isfinite(log_likelihood):
        raise QfmllrError("a likelihood overflows; do the features belong to this model?")
    offsets, pdfs, sizes = post.offsets, post.ids, gmm.sizes[post.ids]
    if (np.abs(post.weights) <= _NEGLIGIBLE * sizes).any():
        kept = np.maximum.reduceat(np.abs(gammas), offsets_of(sizes)[:-1]) > _NEGLIGIBLE
        gammas = gammas[kept.repeat(sizes)]
        offsets, pdfs, sizes = offsets_of(kept)[offsets], pdfs[kept], sizes[kept]
    return GaussPosteriors(offsets, pdfs, sizes, gammas), log_likelihood
