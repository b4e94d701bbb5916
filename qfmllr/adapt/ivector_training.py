"""Training the eigenvoice basis: equation (8), and the growth of the subspace."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from qfmllr import kernels
from qfmllr.adapt.ivector import Block, Expectations, Inference, Triangle, chunks, inverses
from qfmllr.arrays import Array, offsets_of
from qfmllr.errors import QfmllrError
from qfmllr.model.gmm import Gmm
from qfmllr.model.ivector import Extractor, Iteration, StateSums, Totals
from qfmllr.settings import Settings, setting

START_LENGTH = 0.3  # of a new direction at each Gaussian, in standard deviations
_NO_SOLUTION = "the statistics have no finite solution; check the features, or raise --prior-count"

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]  # map, perhaps in threads


@dataclass(frozen=True)
class TrainingOptions(Settings):
    ivector_dim: int = setting(32, "The dimension of the subspace.", low=1)
    dim_step: int = setting(4, "Dimensions that each stage adds.", low=1)
    num_iters: int = setting(4, "EM iterations in each stage.", low=1)
    prior_count: float = setting(
        30.0,
        "Frames of evidence that a Gaussian moves with its state; 0 is the paper's update.",
        low=0,
    )
    seed: int = setting(0, "Seeds the new directions.", low=0, flag="seed srand")

    def schedule(self, start: int = 0) -> list[int]:
        """The dimension in each iteration, for a basis that already has `start`."""
        dims = [*range(start + self.dim_step, self.ivector_dim, self.dim_step), self.ivector_dim]
        return [dim for dim in dims for _ in range(self.num_iters)]


class Accumulator:
    """Both sides of equation (8) for every Gaussian, in float64."""

    def __init__(self, extractor: Extractor):
        gaussians, dim, rank = extractor.basis.shape
        self._extractor, self._triangle = extractor, Triangle(rank)
        self._offsets = offsets_of(extractor.sizes)
        self.left = np.zeros((gaussians, self._triangle.size))  # sums of N E[y y']
        self.right = np.zeros((gaussians, dim, rank))  # sums of S E[y]'
        self.seen = np.zeros(gaussians, bool)
        self.totals = Totals()

    def add(self, block: Block, expected: Expectations) -> None:
        means, covariances, gains = expected
        squares = self._triangle.pack(covariances + means[:, :, None] * means[:, None, :])  # (7)
        kernels.spread(*block[:2], means, squares, self.left, self.right)
        self.seen |= np.diff(block.occupancies.offsets) > 0
        self.totals = self.totals.plus(block.totals._replace(gain=float(gains.sum())))

    def by_state(self) -> Iterator[StateSums]:
        """The sums in pieces, for every state in turn."""
        checksum = self._extractor.checksum()
        for first, end in zip(self._offsets[:-1], self._offsets[1:], strict=True):
            members = np.flatnonzero(self.seen[first:end])
            right = self.right[first + members].reshape(len(members), self.right[0].size)
            yield StateSums(checksum, self.totals, members, self.left[first + members], right)

    def set_state(self, state: int, sums: StateSums) -> None:
        """Take back one of those pieces."""
        if len(sums.members):
            widths = sums.left.shape[1], sums.right.shape[1]
            if widths != (self._triangle.size, self.right[0].size) or (
                sums.members[-1] >= self._extractor.sizes[state]
            ):
                raise QfmllrError("the statistics do not have the extractor's sizes")
            rows = self._offsets[state] + sums.members
            self.left[rows], self.seen[rows] = sums.left, True
            self.right[rows] = sums.right.reshape(-1, *self.right.shape[1:])
        self.totals = sums.totals


def accumulate(
    gmm: Gmm, extractor: Extractor, blocks: Iterable[Block], mapper: Mapper = map
) -> Accumulator:
    """The E step."""
    inference, sums = Inference(gmm, extractor.basis), Accumulator(extractor)
    for block, expected in mapper(lambda block: (block, inference.expectations(block)), blocks):
        sums.add(block, expected)
    return sums


def _solve(left: Array, right: Array, prior: float) -> Array:
    """(n, d, R) blocks V, from V (left + prior I) = right."""
    if (inverse := inverses(left + prior * np.eye(left.shape[1]))) is None:
        raise QfmllrError(_NO_SOLUTION)
    return right @ inverse


def _shrunk(left: Array, right: Array, old: Array, centre: Array, prior: float) -> Array:
    """The solutions under a prior about `centre`, in units of the standard deviations.

    Such a solution can fit the data worse than the old block. The step toward it is then cut where
    the auxiliary function comes back to its old value, so that no likelihood is ever lost.
    """
    new = _solve(left, right + prior * centre, prior)
    step = new - old
    curvature = np.einsum("ndr,ndr->n", step, step @ left)
    slope = curvature + prior * np.einsum("ndr,ndr->n", step, new - centre)
    for at in np.flatnonzero((2 * slope < curvature) & (curvature > 0)):
        new[at] = old[at] + max(0, 2 * slope[at] / curvature[at]) * step[at]
    return new


def update(
    gmm: Gmm, extractor: Extractor, sums: Accumulator, prior_count: float, mapper: Mapper = map
) -> Extractor:
    """The M step. The prior draws each block toward the one that fits its whole state.

    A Gaussian that was never seen takes that block or, without a prior, never moves.
    """
    triangle, totals = Triangle(extractor.dim), sums.totals
    if not sums.seen.any():
        raise QfmllrError("no frame has any weight, so there is nothing to train on")
    basis = np.zeros(extractor.basis.shape, np.float32)

    def solve(state: int) -> None:
        own = slice(*gmm.offsets[state : state + 2])
        left, right, old, new = sums.left[own], sums.right[own], extractor.basis[own], basis[own]
        scales, seen = np.sqrt(gmm.precisions[own], dtype=np.float64)[:, :, None], sums.seen[own]
        if prior_count:
            pooled = np.einsum("ndr,nd->dr", right, scales[:, :, 0])
            centre = _solve(triangle.unpack(left.sum(axis=0)[None]), pooled, prior_count)
        for at in chunks(len(new), extractor.dim * max(old.shape[1:])):
            if prior_count:
                white = right[at] * scales[at], old[at] * scales[at]
                shrunk = _shrunk(triangle.unpack(left[at]), *white, centre, prior_count)
                np.divide(shrunk, scales[at], out=new[at])
            else:
                rows = at.start + np.flatnonzero(seen[at])
                new[rows] = _solve(triangle.unpack(left[rows]), right[rows], 0)
        if not kernels.bounded(new, 1e18):
            raise QfmllrError(_NO_SOLUTION)

    list(mapper(solve, range(gmm.num_pdfs)))
    likelihood = (totals.unadapted + totals.gain) / totals.frames
    step = Iteration(extractor.dim, likelihood, totals.gain / totals.frames)
    return Extractor(basis, extractor.sizes, (*extractor.history, step))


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


def grow(gmm: Gmm, extractor: Extractor, rank: int, seed: int) -> Extractor:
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


def train(
    gmm: Gmm,
    extractor: Extractor,
    blocks: Iterable[Block],
    schedule: Iterable[int],
    options: TrainingOptions,
    mapper: Mapper = map,
) -> Iterator[Extractor]:
    """The extractor after each iteration of the schedule; the blocks are read once for each."""
    for rank in schedule:
        if rank > extractor.dim:
            extractor = grow(gmm, extractor, rank, options.seed)
        sums = accumulate(gmm, extractor, blocks, mapper)
        extractor = update(gmm, extractor, sums, options.prior_count, mapper)
        del sums  # or two sets would be alive during the next E step
        yield extractor
