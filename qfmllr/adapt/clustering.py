"""Building a regression class tree: Gaussians that lie close in acoustic space share a class."""

import heapq

import numpy as np

from qfmllr.arrays import Array
from qfmllr.model.gmm import Gmm
from qfmllr.model.regtree import RegressionTree

_ROUNDS = 10  # of reassignment, for each split


class _Points:
    """Each Gaussian's occupancy (M,) and moments [E x, E x^2], (M, 2d)."""

    def __init__(self, gmm: Gmm, occupancies: Array):
        self.weights = np.maximum(occupancies[gmm.pdf_of] * gmm.weights.astype(np.float64), 1e-10)
        self.moments = np.hstack([gmm.means, gmm.means**2 + gmm.variances])

    def merged(self, members: Array) -> tuple[Array, Array, float]:
        """The mean and variance of the members taken as one Gaussian, and its log-likelihood."""
        weights = self.weights[members]
        mean, square = np.split(weights @ self.moments[members] / weights.sum(), 2)
        variance = np.maximum(square - mean**2, 1e-12 * square)
        return mean, variance, -0.5 * weights.sum() * np.log(variance).sum()

    def split(self, members: Array) -> tuple[float, Array, Array] | None:
        """The likelihood gained and two halves: cut across the main axis, then reassigned."""
        mean, variance, before = self.merged(members)
        moments = self.moments[members]
        offsets = moments[:, : len(mean)] - mean
        offsets /= np.sqrt(
            variance - np.average(offsets**2, 0, self.weights[members]) + 1e-12 * variance
        )
        axis = np.linalg.eigh((offsets.T * self.weights[members]) @ offsets)[1][:, -1]
        side, best = offsets @ (axis * np.sign(axis[np.argmax(np.abs(axis))])) > 0, None
        for _ in range(_ROUNDS):
            if side.all() or not side.any():
                break
            halves = members[~side], members[side]
            fits = [self.merged(half) for half in halves]
            best = fits[0][2] + fits[1][2] - before, *halves
            costs = [
                moments @ np.r_[-2 * m / v, 1 / v] + np.sum(m * m / v + np.log(v))
                for m, v, _ in fits
            ]
            side, earlier = costs[1] < costs[0], side
            if np.array_equal(side, earlier):
                break
        return best


def build_tree(
    gmm: Gmm, max_leaves: int, occupancies: Array, silence_pdfs: Array
) -> RegressionTree:
    """Split top down, always the leaf that gains most. Silence gets a leaf under the root."""
    points, silent = _Points(gmm, occupancies), np.isin(gmm.pdf_of, silence_pdfs)
    members, parents = [np.arange(gmm.num_gaussians)], [0]  # by node, in order of creation
    candidates: list[tuple[float, int, Array, Array]] = []

    def add(parent: int, chosen: Array, may_split: bool = True) -> None:
        if may_split and (split := points.split(chosen)):
            heapq.heappush(candidates, (-split[0], len(members), split[1], split[2]))
        members.append(chosen)
        parents.append(parent)

    if max_leaves > 1 and silent.any() and not silent.all():
        add(0, np.flatnonzero(silent), may_split=False)
        add(0, np.flatnonzero(~silent))
    elif split := points.split(members[0]):
        candidates.append((-split[0], 0, split[1], split[2]))
    while candidates and (len(members) + 1) // 2 < max_leaves:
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
