"""Speaker adaptive training with unconstrained transforms: Gales's (33) to (40).

Speaker s sees the mean mu as A mu + b, and frames through B, the inverse of its efficient-full
variance transform (the identity if it has none). So in the space of B x the mean is
W [mu, 1] with W = B [A b], as in (39) and (40), and the variances are the model's own.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from qfmllr.adapt.mllr.accumulation import NEGLIGIBLE
from qfmllr.adapt.speech import Batch
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.model.gmm import Gmm
from qfmllr.model.methods.results import ModelTransforms
from qfmllr.model.methods.transforms import apply_transform
from qfmllr.model.regtree import RegressionTree

_PIECE = 2048  # Gaussians at a time in the d x d systems


class ClassSums(NamedTuple):
    """One speaker's statistics for the S Gaussians of one regression class that it touched."""

    w: Array  # (d, d + 1): the class's W
    gaussians: Array  # (S,) ascending
    sums: Array  # (S, 1 + 2d): sums of gamma [1, B x, (B x)^2]


def _frame_maps(transforms: ModelTransforms) -> Array:
    """(classes, d, d): each class's B."""
    variance_matrices = transforms.variance_matrices
    if variance_matrices is None:
        num_classes, d, _ = transforms.matrices.shape
        return np.tile(np.eye(d), (num_classes, 1, 1))
    if transforms.variance == "normalized-full":
        raise QfmllrError("adaptive training takes diag or efficient-full variance transforms")
    if transforms.variance == "diag":
        return np.linalg.inv(np.sqrt(variance_matrices))
    return np.linalg.inv(variance_matrices)


def accumulate(
    gmm: Gmm, tree: RegressionTree, transforms: ModelTransforms, batches: Iterable[Batch]
) -> tuple[list[ClassSums], float]:
    """One speaker's statistics, and the log-likelihood of the speech before the update."""
    frame_maps, class_of = _frame_maps(transforms), transforms.class_of[tree.base_of]
    scorer = transforms.scorer(gmm, tree)
    sums, total = np.zeros((gmm.num_gaussians, 1 + 2 * gmm.dim)), 0.0
    for batch in batches:
        shares, log_likelihood = batch.shares(scorer)
        total += log_likelihood
        classes = np.where(shares.weights > NEGLIGIBLE, class_of[shares.ids], -1)
        for index, frame_map in enumerate(frame_maps):
            frames, own_shares = shares.only(classes == index)
            mapped = apply_transform(frame_map, batch.feats[frames])
            part = gmm.gaussian_sums(mapped, own_shares, squares=True)
            sums[part.gaussians] += part.sums
    by_class = []
    for index, w in enumerate(frame_maps @ transforms.matrices):
        members = np.flatnonzero((class_of == index) & (sums[:, 0] > 0))
        by_class.append(ClassSums(w, members, sums[members]))
    return by_class, total


def _residuals(part: ClassSums, means: Array) -> tuple[Array, Array, Array]:
    """(S, 1) counts, and the sums of gamma r and gamma r^2 for r = B x - W [mu, 1]."""
    counts = part.sums[:, :1]
    firsts, seconds = np.split(part.sums[:, 1:], 2, axis=1)
    adapted = means[part.gaussians] @ part.w[:, :-1].T + part.w[:, -1]
    return counts, firsts - counts * adapted, seconds - adapted * (2 * firsts - counts * adapted)


def _within(stats: Iterable[ClassSums], start: int, stop: int) -> Iterator[ClassSums]:
    """The statistics of just the Gaussians from start to stop."""
    for w, gaussians, sums in stats:
        rows = slice(*np.searchsorted(gaussians, [start, stop]))
        yield ClassSums(w, gaussians[rows], sums[rows])


def _mean_steps(gmm: Gmm, stats: Iterable[ClassSums], start: int, stop: int) -> Array:
    """Equation (37) for some Gaussians, as a step from their present means."""
    d = gmm.dim
    systems, pulls = np.zeros((stop - start, d * d)), np.zeros((stop - start, d))
    for part in _within(stats, start, stop):
        counts, firsts, _ = _residuals(part, gmm.means)
        a = part.w[:, :-1]
        precisions, rows = gmm.precisions[part.gaussians], part.gaussians - start
        systems[rows] += (counts * precisions) @ (a[:, :, None] * a[:, None, :]).reshape(d, -1)
        pulls[rows] += (precisions * firsts) @ a
    systems[:, :: d + 1] += 1e-8 * gmm.precisions[start:stop]  # for Gaussians that saw nothing
    return np.linalg.solve(systems.reshape(-1, d, d), pulls[:, :, None])[:, :, 0]


def reestimate(
    gmm: Gmm, stats: Iterable[ClassSums], min_count: float, variance_floor: float
) -> Gmm:
    """New means, then variances (38) and weights. The statistics are read several times.

    A Gaussian with under `min_count` frames keeps its mean and variance. No variance falls below
    `variance_floor` times the model's average in its dimension, unless it was lower already.
    """
    size = gmm.num_gaussians
    steps = [_mean_steps(gmm, stats, at, min(at + _PIECE, size)) for at in range(0, size, _PIECE)]
    means = gmm.means + np.concatenate(steps)
    counts, squares = np.zeros(size), np.zeros((size, gmm.dim))
    for part in stats:
        counts[part.gaussians] += part.sums[:, 0]
        squares[part.gaussians] += _residuals(part, means)[2]
    floor = np.minimum(variance_floor * np.average(gmm.variances, 0, gmm.weights), gmm.variances)
    variances = np.maximum(squares / np.maximum(counts, NEGLIGIBLE)[:, None], floor)
    enough = (counts > min_count)[:, None]
    smoothed = counts + 1e-3 * gmm.weights  # a pdf without frames keeps its weights
    weights = smoothed / np.add.reduceat(smoothed, gmm.offsets[:-1])[gmm.pdf_of]
    return Gmm.from_moments(
        weights,
        np.where(enough, means, gmm.means),
        np.where(enough, variances, gmm.variances),
        gmm.offsets,
    )
