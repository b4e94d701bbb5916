"""Building a regression class tree: Gaussians that lie close in acoustic space share a class."""

import heapq
from typing import NamedTuple

import numpy as np

from qfmllr.arrays import Array
from qfmllr.model.gmm import Gmm
from qfmllr.model.regtree import RegressionTree

_ROUNDS = 10  # of reassignment, for each split


class _Fit(NamedTuple):
    """Some Gaussians taken as one."""

    mean: Array
    variance: Array
    log_likelihood: float  # of the members under that one, less a constant


class _Split(NamedTuple):
    gain: float  # in log-likelihood
    halves: tuple[Array, Array]


class _Points(NamedTuple):
    """Some Gaussians, each with its occupancy and its moments [E x, E x^2]."""

    weights: Array  # (n,)
    moments: Array  # (n, 2d)

    @classmethod
    def of(cls, gmm: Gmm, occupancies: Array) -> "_Points":
        weights = np.maximum(occupancies[gmm.pdf_of] * gmm.weights.astype(np.float64), 1e-10)
        return cls(weights, np.hstack([gmm.means, gmm.means**2 + gmm.variances]))

    def _merged(self, weights: Array) -> _Fit:
        """Of the points with these weights, which may be 0."""
        total, d = weights.sum(), self.moments.shape[1] // 2
        moments = weights @ self.moments / total
        mean, square = moments[:d], moments[d:]
        variance = np.maximum(square - mean**2, 1e-12 * square)
        return _Fit(mean, variance, -0.5 * total * np.log(variance).sum())

    def _sides_of_main_axis(self, whole: _Fit) -> Array:
        """A mask that cuts the means across their main axis, in units of the Gaussians' widths."""
        offsets = self.moments[:, : len(whole.mean)] - whole.mean
        within = whole.variance - self.weights @ offsets**2 / self.weights.sum()
        offsets /= np.sqrt(within + 1e-12 * whole.variance)
        axis = np.linalg.eigh((offsets.T * self.weights) @ offsets)[1][:, -1]
        axis = axis * np.sign(axis[np.argmax(np.abs(axis))])  # LAPACK's choice of sign may vary
        return offsets @ axis > 0

    def _costs(self, fit: _Fit) -> Array:
        """Minus twice each point's expected log-likelihood under a fit, less a constant."""
        mean, variance, _ = fit
        constant = (mean * mean / variance + np.log(variance)).sum()
        return self.moments @ np.concatenate([-2 * mean / variance, 1 / variance]) + constant

    def split(self, members: Array) -> _Split | None:
        """Two halves, by 2-means from a cut across the main axis; None if all are alike."""
        own = _Points(self.weights[members], self.moments[members])
        whole, best = own._merged(own.weights), None
        side = own._sides_of_main_axis(whole)
        for _ in range(_ROUNDS):
            if side.all() or not side.any():
                break
            left, right = own._merged(own.weights * ~side), own._merged(own.weights * side)
            gain = left.log_likelihood + right.log_likelihood - whole.log_likelihood
            best = _Split(gain, (members[~side], members[side]))
            earlier, side = side, own._costs(right) < own._costs(left)
            if np.array_equal(side, earlier):
                break
        return best


def build_tree(
    gmm: Gmm, max_leaves: int, occupancies: Array, silence_pdfs: Array
) -> RegressionTree:
    """Split top down, always the leaf that gains most. Silence gets a leaf under the root."""
    points, silent = _Points.of(gmm, occupancies), np.isin(gmm.pdf_of, silence_pdfs)
    members, parents = [np.arange(gmm.num_gaussians)], [0]  # by node, in order of creation
    candidates: list[tuple[float, int, Array, Array]] = []  # a heap of leaves, best split first

    def add(parent: int, chosen: Array, may_split: bool = True) -> None:
        if may_split and (split := points.split(chosen)):
            heapq.heappush(candidates, (-split.gain, len(members), *split.halves))
        members.append(chosen)
        parents.append(parent)

    if max_leaves > 1 and silent.any() and not silent.all():
        add(0, np.flatnonzero(silent), may_split=False)
        add(0, np.flatnonzero(~silent))
    elif split := points.split(members[0]):
        candidates.append((-split.gain, 0, *split.halves))
    while candidates and (len(members) + 1) // 2 < max_leaves:  # n leaves make 2n - 1 nodes
        _, node, *halves = heapq.heappop(candidates)
        for half in halves:
            add(node, half)
    inner = sorted(set(parents[1:]), reverse=True)  # so that parents follow their children
    leaves = sorted(set(range(len(members))) - set(inner))
    number = np.argsort(leaves + inner).astype(np.int32)
    base_of = np.empty(gmm.num_gaussians, np.int32)
    for leaf in leaves:
        base_of[members[leaf]] = number[leaf]
    return RegressionTree(number[np.array(parents)[leaves + inner]], base_of, gmm.sizes)
