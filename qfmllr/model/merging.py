"""Smaller models made from a model, by replacing groups of its Gaussians with one Gaussian each."""

import numpy as np

from qfmllr.arrays import Array
from qfmllr.model.gmm import Gmm

_PDFS_PER_PIECE = 256  # so that a large model needs no large temporaries


def _merged_runs(gmm: Gmm, members: Array, starts: Array) -> tuple[Array, Array, Array]:
    """Weights (G,), means and variances (G, d) with the moments of each run of `members`."""
    weights = gmm.weights[members, None] + np.float32(1e-20)
    variances = 1 / gmm.precisions[members]
    means = gmm.scaled_means[members] * variances
    totals = np.add.reduceat(weights, starts)
    centres = np.add.reduceat(weights * means, starts) / totals
    means -= centres.repeat(np.diff(starts, append=len(members)), axis=0)
    spreads = np.add.reduceat(weights * (variances + means * means), starts) / totals
    return totals[:, 0], centres, spreads


def merged_by_group(gmm: Gmm, group_of: Array) -> Gmm:
    """A single GMM with a Gaussian for each group. `group_of` is (M,)."""
    members = np.argsort(group_of, kind="stable")
    starts = np.flatnonzero(np.diff(group_of[members], prepend=-1))
    weights, means, variances = _merged_runs(gmm, members, starts)
    return Gmm.from_moments(weights / weights.sum(), means, variances)


def one_gaussian_per_pdf(gmm: Gmm) -> Gmm:
    """The same pdfs, each with the mean and variance of its mixture."""
    pieces = []
    for first in range(0, gmm.num_pdfs, _PDFS_PER_PIECE):
        bounds = gmm.offsets[first : first + _PDFS_PER_PIECE + 1]
        pieces.append(_merged_runs(gmm, np.arange(bounds[0], bounds[-1]), bounds[:-1] - bounds[0]))
    _, means, variances = map(np.concatenate, zip(*pieces, strict=True))
    return Gmm.from_moments(np.ones(len(means)), means, variances, np.arange(len(means) + 1))


def with_another_pdf(gmm: Gmm, single: Gmm) -> Gmm:
    """`gmm`, with the GMM `single` as a last pdf."""
    return Gmm(
        np.concatenate([gmm.weights, single.weights]),
        np.concatenate([gmm.scaled_means, single.scaled_means]),
        np.concatenate([gmm.precisions, single.precisions]),
        np.append(gmm.offsets, gmm.num_gaussians + single.num_gaussians),
    )
