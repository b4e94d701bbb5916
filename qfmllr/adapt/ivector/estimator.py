"""The posterior of an utterance's i-vector: equations (4) to (7) of Bacchiani's paper.

M Gaussians have dimension d, and the subspace has R. Symmetric R x R matrices are kept as their
lower triangles, of P = R (R + 1) / 2 numbers.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from qfmllr import kernels
from qfmllr.adapt.ivector.accumulation import Counts, CountsBlock, blocks
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.model.gmm import Gmm
from qfmllr.model.methods.eigenvoices import Eigenvoices

_CHUNK_NUMBERS = 1 << 16  # the temporaries of a chunk of Gaussians stay in the cache


class Expectations(NamedTuple):
    """The posteriors of B utterances."""

    means: Array  # (B, R): equations (5) and (6)
    covariances: Array  # (B, R, R): the inverse of equation (4)
    gains: Array  # (B,) log-likelihood over the unadapted model's, with y integrated out


def chunks(gaussians: int, numbers_each: int) -> Iterator[slice]:
    """Ranges of Gaussians that are small enough to work on in the cache."""
    step = max(1, _CHUNK_NUMBERS // numbers_each)
    return (slice(at, min(at + step, gaussians)) for at in range(0, gaussians, step))


class Triangle:
    """Moves between (n, R, R) symmetric matrices and their (n, P) lower triangles."""

    def __init__(self, dim: int):
        rows, cols = np.tril_indices(dim)
        self.size = len(rows)
        self._lower = rows * dim + cols
        self._places = np.empty((dim, dim), np.intp)
        self._places[rows, cols] = self._places[cols, rows] = np.arange(self.size)

    def pack(self, matrices: Array) -> Array:
        return matrices.reshape(len(matrices), -1).take(self._lower, axis=1)

    def unpack(self, triangles: Array) -> Array:
        return triangles.take(self._places, axis=1)


def inverses(matrices: Array) -> Array | None:
    """Of symmetric (n, R, R) matrices; None unless all are positive definite."""
    padded = kernels.invert(matrices, 0.0)
    return None if padded is None else padded[:, :, : matrices.shape[1]]


class Inference:
    """Posteriors under one (M, d, R) basis. An utterance costs O(S d R + S R^2 + R^3)."""

    def __init__(self, gmm: Gmm, basis: Array):
        gaussians, dim, rank = basis.shape
        self._basis = basis = np.ascontiguousarray(basis, np.float32)
        self._precisions, self._triangle = gmm.precisions, Triangle(rank)
        self._grams = np.empty((gaussians, self._triangle.size), np.float32)  # V' Sigma^-1 V
        for at in chunks(gaussians, rank * max(dim, rank)):
            scaled = basis[at] * gmm.precisions[at, :, None]
            self._grams[at] = self._triangle.pack(basis[at].transpose(0, 2, 1) @ scaled)

    def expectations(self, block: CountsBlock) -> Expectations:
        utterances, rank = int(block.totals.utterances), self._basis.shape[2]
        linear = np.zeros((utterances, rank))  # V' Sigma^-1 S
        quadratic = np.zeros((utterances, self._triangle.size), np.float32)  # V' Sigma^-1 N V
        kernels.project(*block[:2], self._precisions, self._basis, self._grams, linear, quadratic)
        precisions = np.eye(rank) + self._triangle.unpack(quadratic)
        if (covariances := inverses(precisions)) is None or not np.isfinite(linear).all():
            raise QfmllrError(
                "the basis has absurdly large values; do the features belong to this model?"
            )
        means = (covariances @ linear[:, :, None])[:, :, 0]
        gains = 0.5 * ((means * linear).sum(axis=1) - np.linalg.slogdet(precisions)[1])
        return Expectations(means, covariances, gains)


def estimate(
    gmm: Gmm, extractor: Eigenvoices, utterances: Iterable[Counts]
) -> Iterator[tuple[Array, float]]:
    """Each utterance's (R,) i-vector, and its gain in log-likelihood over the unadapted model."""
    inference = Inference(gmm, extractor.basis)
    for block in blocks(gmm, utterances):
        means, _, gains = inference.expectations(block)
        yield from zip(means, gains.tolist(), strict=True)
