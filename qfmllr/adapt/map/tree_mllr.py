"""MLLR of means and diagonal variances at every node of a regression tree, from the root down.

Each node corrects what its parent did, under two priors that favour no correction. One is `tau`
frames that the node's Gaussians would emit, as its parent left them. The other shrinks each
principal component of the correction by lambda / (lambda + tau), as WPC-MLLR does. So a node needs
no minimum count: with little speech it keeps its parent's transform, and with much it has its own.
"""

from typing import NamedTuple

import numpy as np

from qfmllr.adapt.map.tuning import TUNING
from qfmllr.adapt.mllr.accumulation import weighted_scatter
from qfmllr.adapt.mllr.means import pseudo_inverses
from qfmllr.arrays import Array, stacked_matvec
from qfmllr.model.gmm import Gmm
from qfmllr.model.regtree import RegressionTree


class _Gaussians(NamedTuple):
    """The original model's parameters beside the speech's statistics, all in float32."""

    weights: Array  # (n,)
    means: Array  # (n, d)
    variances: Array  # (n, d)
    counts: Array  # (n,)
    averages: Array  # (n, d) of each one's frames
    spreads: Array  # (n, d) their variances

    @classmethod
    def of(cls, gmm: Gmm, sums: Array) -> "_Gaussians":
        averages, squares = np.split(sums[:, 1:] / np.maximum(sums[:, :1], 1e-10), 2, axis=1)
        spreads = np.maximum(squares - averages**2, 0)
        columns = gmm.weights + 1e-10, gmm.means, gmm.variances, sums[:, 0], averages, spreads
        return cls(*(np.ascontiguousarray(column, np.float32) for column in columns))


def _members(tree: RegressionTree) -> list[Array]:
    """The Gaussians below each node."""
    below = [[np.flatnonzero(tree.base_of == base)] for base in range(tree.num_bases)]
    below += [[] for _ in range(len(tree.parents) - tree.num_bases)]
    members = []
    for node, parent in enumerate(tree.parents.tolist()):
        members.append(np.concatenate(below[node]))
        if parent != node:
            below[parent].append(members[node])
    return members


def _mean_correction(own: _Gaussians, means: Array, tau: float) -> Array:
    """(n, d): the affine function of the original means that is most probable, by Gales's (10)."""
    shares, diagonal = own.weights / own.weights.sum(), np.arange(means.shape[1])
    usual_variances = shares @ own.variances
    centre = own.counts @ own.means / own.counts.sum()
    extended = np.ones((len(means), len(diagonal) + 1), np.float32)
    extended[:, :-1] = (own.means - centre) / np.sqrt(usual_variances)
    g = weighted_scatter(extended[:, :-1], (own.counts + tau * shares)[:, None] / own.variances)
    g[:, diagonal, diagonal] += tau / usual_variances[:, None]
    pulls = own.counts[:, None] * (own.averages - means) / own.variances
    correction = stacked_matvec(pseudo_inverses(g), (pulls.T @ extended).astype(np.float64))
    return extended @ correction.T.astype(np.float32)


def tree_mllr(
    gmm: Gmm, sums: Array, tree: RegressionTree, tau: float, variances_too: bool, least_count: float
) -> Gmm:
    """The transformed model, from (M, 1 + 2d) sums of gamma [1, x, x^2].

    Nodes with fewer frames than `least_count` are passed over, which only saves time.
    """
    below = _members(tree)
    order = below[-1]  # in the root's order, each node's Gaussians are neighbours
    places = np.argsort(order)
    gaussians = _Gaussians(*(column[order] for column in _Gaussians.of(gmm, sums)))
    means, variances = gaussians.means.copy(), gaussians.variances.copy()
    for node in filter(len, reversed(below)):
        members = slice(places[node[0]], places[node[0]] + len(node))
        if not (count := gaussians.counts[members].sum()) >= least_count:
            continue
        own = _Gaussians(*(column[members] for column in gaussians))
        means[members] = moved = (earlier := means[members]) + _mean_correction(own, earlier, tau)
        if variances_too:  # Gales's (17), for a diagonal H
            ratios = own.counts @ ((own.spreads + (own.averages - moved) ** 2) / variances[members])
            prior = TUNING.variance_tau_share * tau
            scaled = variances[members] * ((ratios + prior) / (count + prior))
            variances[members] = np.maximum(scaled, TUNING.least_variance * own.variances)
    return gmm.with_means(means[places], variances[places])
