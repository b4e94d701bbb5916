"""The posterior of an utterance's i-vector: equations (2) to (7) of Bacchiani's paper.

M Gaussians have dimension d, and the subspace has R. Symmetric R x R matrices are kept as their
lower triangles, of P = R (R + 1) / 2 numbers.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from qfmllr import kernels
from qfmllr.adapt.speech import Batch
from qfmllr.arrays import Array, offsets_of
from qfmllr.errors import QfmllrError
from qfmllr.model.gmm import Gmm
from qfmllr.model.ivector import Totals
from qfmllr.model.posteriors import Posteriors
from qfmllr.settings import Settings, setting

_CHUNK_NUMBERS = 1 << 16  # the temporaries of a chunk of Gaussians stay in the cache
_BLOCK_UTTERANCES, _BLOCK_NUMBERS = 512, 1 << 23


@dataclass(frozen=True)
class CountOptions(Settings):
    min_post: float = setting(
        0.001, "Leave out a Gaussian that has no more than this of an utterance's frames.", low=0
    )


class Counts(NamedTuple):
    """An utterance, as the S Gaussians that it touches see it."""

    gaussians: Array  # (S,) ascending
    occupancies: Array  # (S,) float32: N of equation (2)
    deviations: Array  # (S, d) float32: S of equation (3)
    frames: float
    log_likelihood: float  # under the unadapted model


class Block(NamedTuple):
    """B utterances, whose E entries are sorted by Gaussian so that the basis is read in order."""

    occupancies: Posteriors  # sparse M x B: a row for each Gaussian, whose ids are utterances
    deviations: Array  # (E, d) float32, a row for each entry
    totals: Totals

    @classmethod
    def of(cls, gmm: Gmm, utterances: Sequence[Counts]) -> "Block":
        gaussians = np.concatenate([u.gaussians for u in utterances])
        sizes = [len(u.gaussians) for u in utterances]
        order = np.argsort(gaussians.astype(np.min_scalar_type(gmm.num_gaussians)), kind="stable")
        occupancies = Posteriors(
            offsets_of(np.bincount(gaussians, minlength=gmm.num_gaussians)),
            np.repeat(np.arange(len(sizes), dtype=np.int32), sizes).take(order),
            np.concatenate([u.occupancies for u in utterances]).take(order),
        )
        places, deviations = np.empty_like(order), np.empty((len(order), gmm.dim), np.float32)
        places[order] = np.arange(len(order))
        for u, rows in zip(utterances, np.split(places, np.cumsum(sizes)[:-1]), strict=True):
            deviations[rows] = u.deviations
        frames = sum(u.frames for u in utterances)
        totals = Totals(len(sizes), frames, sum(u.log_likelihood for u in utterances))
        return cls(occupancies, deviations, totals)


class Expectations(NamedTuple):
    """The posteriors of B utterances."""

    means: Array  # (B, R): equations (5) and (6)
    covariances: Array  # (B, R, R): the inverse of equation (4)
    gains: Array  # (B,) log-likelihood over the unadapted model's, with y integrated out


def _count_batch(gmm: Gmm, batch: Batch, min_post: float) -> Counts:
    shares, likelihood = batch.shares(gmm)
    if batch.by_gaussian:
        likelihood = batch.score(gmm, gmm)
    # Most Gaussians of a frame's state get next to nothing, and their sums are never formed.
    ids = shares.ids.astype(np.intp)
    kept = np.bincount(ids, shares.weights, gmm.num_gaussians) > max(min_post, 1e-20)
    gaussians, slots = np.flatnonzero(kept), np.zeros(gmm.num_gaussians, np.int32)
    slots[gaussians] = np.arange(len(gaussians))
    sums = np.zeros((len(gaussians), 1 + gmm.dim))
    if len(gaussians):
        weights = shares.weights * kept.take(ids)
        kernels.sum_by_id(batch.feats, (shares.offsets, slots.take(ids), weights), sums)
    deviations = gmm.means.take(gaussians, axis=0)
    deviations *= -sums[:, :1]
    deviations += sums[:, 1:]
    occupancies, frames = sums[:, 0].astype(np.float32), batch.post.total()
    return Counts(gaussians, occupancies, deviations.astype(np.float32), frames, likelihood)


def _merged(a: Counts, b: Counts) -> Counts:
    gaussians = np.union1d(a.gaussians, b.gaussians)
    occupancies = np.zeros(len(gaussians), np.float32)
    deviations = np.zeros((len(gaussians), a.deviations.shape[1]), np.float32)
    for part in a, b:
        rows = np.searchsorted(gaussians, part.gaussians)
        occupancies[rows] += part.occupancies
        deviations[rows] += part.deviations
    likelihood = a.log_likelihood + b.log_likelihood
    return Counts(gaussians, occupancies, deviations, a.frames + b.frames, likelihood)


def count(gmm: Gmm, batches: Iterable[Batch], min_post: float = CountOptions.min_post) -> Counts:
    """Equations (2) and (3), over the frames of one utterance or speaker."""
    parts = (_count_batch(gmm, batch, min_post) for batch in batches)
    if (first := next(parts, None)) is None:
        nothing = np.zeros((0, gmm.dim), np.float32)
        return Counts(np.zeros(0, np.intp), nothing[:, 0], nothing, 0.0, 0.0)
    return reduce(_merged, parts, first)


def blocks(gmm: Gmm, utterances: Iterable[Counts]) -> Iterator[Block]:
    """Utterances some hundreds at a time. An utterance's posterior does not depend on the cuts."""
    held, numbers = [], 0
    for counts in utterances:
        held.append(counts)
        numbers += counts.deviations.size
        if len(held) == _BLOCK_UTTERANCES or numbers >= _BLOCK_NUMBERS:
            yield Block.of(gmm, held)
            held, numbers = [], 0
    if held:
        yield Block.of(gmm, held)


def chunks(gaussians: int, numbers_each: int) -> Iterator[slice]:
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

    def expectations(self, block: Block) -> Expectations:
        utterances, rank = int(block.totals.utterances), self._basis.shape[2]
        linear = np.zeros((utterances, rank))  # V' Sigma^-1 S
        quadratic = np.zeros((utterances, self._triangle.size), np.float32)  # V' Sigma^-1 N V
        kernels.project(*block[:2], self._precisions, self._basis, self._grams, linear, quadratic)
        precisions = np.eye(rank) + self._triangle.unpack(quadratic)
        if (covariances := inverses(precisions)) is None or not np.isfinite(linear).all():
            raise QfmllrError("the basis is out of all scale; are the features the model's own?")
        means = (covariances @ linear[:, :, None])[:, :, 0]
        gains = 0.5 * ((means * linear).sum(axis=1) - np.linalg.slogdet(precisions)[1])
        return Expectations(means, covariances, gains)
