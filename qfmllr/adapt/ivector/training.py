"""Training the eigenvoice basis: EM with equation (8) of Bacchiani's paper as the M step."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from qfmllr import kernels
from qfmllr.adapt.ivector.accumulation import CountsBlock
from qfmllr.adapt.ivector.estimator import Expectations, Inference, Triangle, chunks, inverses
from qfmllr.adapt.ivector.growth import grow
from qfmllr.adapt.ivector.options import TrainingOptions
from qfmllr.arrays import Array, offsets_of
from qfmllr.errors import QfmllrError
from qfmllr.model.gmm import Gmm
from qfmllr.model.methods.eigenvoices import Eigenvoices, Iteration, StateSums, Totals
from qfmllr.settings import option_name

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]  # map, perhaps in threads


def _no_solution() -> QfmllrError:
    return QfmllrError(
        "the statistics have no finite solution; check the features, or raise "
        + option_name("prior_count")
    )


class BasisSums:
    """Both sides of equation (8) for every Gaussian, in float64."""

    def __init__(self, extractor: Eigenvoices):
        gaussians, dim, rank = extractor.basis.shape
        self._extractor, self._triangle = extractor, Triangle(rank)
        self._offsets = offsets_of(extractor.sizes)
        self.left = np.zeros((gaussians, self._triangle.size))  # sums of N E[y y']
        self.right = np.zeros((gaussians, dim, rank))  # sums of S E[y]'
        self.seen = np.zeros(gaussians, bool)
        self.totals = Totals()

    def add(self, block: CountsBlock, expected: Expectations) -> None:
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
        """Set one state's sums, from a piece that `by_state` gave or a sum of such pieces."""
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
    gmm: Gmm, extractor: Eigenvoices, blocks: Iterable[CountsBlock], mapper: Mapper = map
) -> BasisSums:
    """The E step."""
    inference, sums = Inference(gmm, extractor.basis), BasisSums(extractor)
    for block, expected in mapper(lambda block: (block, inference.expectations(block)), blocks):
        sums.add(block, expected)
    return sums


def _solve(left: Array, right: Array, prior: float) -> Array:
    """(n, d, R) blocks V, from V (left + prior I) = right."""
    if (inverse := inverses(left + prior * np.eye(left.shape[1]))) is None:
        raise _no_solution()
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
    gmm: Gmm, extractor: Eigenvoices, sums: BasisSums, prior_count: float, mapper: Mapper = map
) -> Eigenvoices:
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
            raise _no_solution()

    list(mapper(solve, range(gmm.num_pdfs)))
    likelihood = (totals.unadapted + totals.gain) / totals.frames
    step = Iteration(extractor.dim, likelihood, totals.gain / totals.frames)
    return Eigenvoices(basis, extractor.sizes, (*extractor.history, step))


def train(
    gmm: Gmm,
    extractor: Eigenvoices,
    blocks: Iterable[CountsBlock],
    schedule: Iterable[int],
    options: TrainingOptions,
    mapper: Mapper = map,
) -> Iterator[Eigenvoices]:
    """The extractor after each iteration of the schedule; the blocks are read once for each."""
    for rank in schedule:
        if rank > extractor.dim:
            extractor = grow(gmm, extractor, rank, options.seed)
        sums = accumulate(gmm, extractor, blocks, mapper)
        extractor = update(gmm, extractor, sums, options.prior_count, mapper)
        del sums  # or two sets would be alive during the next E step
        yield extractor
