"""Adding directions to the eigenvoice basis, between the stages of its training."""

import numpy as np

from qfmllr.adapt.ivector.estimator import chunks
from qfmllr.arrays import Array
from qfmllr.model.gmm import Gmm
from qfmllr.model.methods.eigenvoices import Eigenvoices

START_LENGTH = 0.3  # of a new direction at each Gaussian, in standard deviations


def _orthogonal(known: Array, directions: Array) -> Array:
    """(n, d, j) unit vectors from as many directions, at right angles to the (n, d, k) known."""
    q, r = np.linalg.qr(np.concatenate([known, directions], axis=2))
    signs = np.where(np.diagonal(r, axis1=1, axis2=2) < 0, -1, 1)
    return (q * signs[:, None, :])[:, :, known.shape[2] :]


def _permuted(known: Array, count: int, rng: np.random.Generator) -> Array:
    """(n, d, count) unit vectors: known ones, in a random order, with their elements permuted.

    Order alone would not do: with one state it repeats a column, and EM never parts two copies.
    The signs are random for the same reason, since a small d has few permutations.
    """
    n, _, have = known.shape
    order = rng.permuted(np.tile(np.arange(max(have, count)) % have, (n, 1)), axis=1)
    new = rng.permuted(np.take_along_axis(known, order[:, None, :count], axis=2), axis=1)
    new *= rng.choice([-1.0, 1.0], (n, 1, count))
    return new / np.maximum(np.linalg.norm(new, axis=1, keepdims=True), 1e-30)


def grow(gmm: Gmm, extractor: Eigenvoices, rank: int, seed: int) -> Eigenvoices:
    """Add columns up to `rank`. Lengths and angles are in units of each Gaussian's deviations."""
    have, rng = extractor.dim, np.random.default_rng([seed, rank])
    free = max(have, min(rank, gmm.dim))  # a block has room for only d orthogonal columns
    directions = rng.normal(size=(gmm.num_pdfs, gmm.dim, free - have))
    basis = np.empty((gmm.num_gaussians, gmm.dim, rank), np.float32)
    basis[:, :, :have] = extractor.basis
    for at in chunks(gmm.num_gaussians, gmm.dim * rank):
        scales = np.sqrt(gmm.precisions[at, :, None], dtype=np.float64)
        white = extractor.basis[at] * scales
        if free > have:
            white = np.dstack([white, _orthogonal(white, directions[gmm.pdf_of[at]])])
        if rank > free:
            white = np.dstack([white, _permuted(white, rank - free, rng)])
        basis[at, :, have:] = START_LENGTH * white[:, :, have:] / scales
    return extractor._replace(basis=basis)
