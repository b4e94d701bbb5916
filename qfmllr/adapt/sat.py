"""Speaker adaptive training with unconstrained transforms: Gales's (33) to (40).

Speaker s sees the mean mu as A mu + b, and frames through B, the inverse of its efficient-full
variance transform (the identity if it has none). So in the space of B x the mean is
W [mu, 1] with W = B [A b], as in (39) and (40), and the variances are the model's own.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from qfmllr.adapt.mllr_stats import NEGLIGIBLE
from qfmllr.adapt.speech import Batch
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.model.gmm import Gmm
from qfmllr.model.mllr_scorer import unconstrained
from qfmllr.model.regtree import ClassTransforms, RegressionTree
from qfmllr.model.transforms import apply_transform

_PIECE = 2048  # Gaussians at a time in the d x d systems


class View(NamedTuple):
    """What one class of one speaker saw."""

    w: Array  # (d, d + 1)
    gaussians: Array  # (S,)
    sums: Array  # (S, 1 + 2d): sums of gamma [1, B x, (B x)^2]


def _frame_maps(transforms: ClassTransforms) -> Array:
    hs, (classes, d, _) = transforms.variance_matrices, transforms.matrices.shape
    if hs is None:
        return np.tile(np.eye(d), (classes, 1, 1))
    if transforms.variance == "normalized-full":
        raise QfmllrError("adaptive training takes diag or efficient-full variance transforms")
    return np.linalg.inv(np.sqrt(hs) if transforms.variance == "diag" else hs)


def speaker_views(
    gmm: Gmm, tree: RegressionTree, transforms: ClassTransforms, batches: Iterable[Batch]
) -> tuple[list[View], float]:
    """One speaker's statistics, and the log-likelihood of the speech before the update."""
    maps, class_of = _frame_maps(transforms), transforms.class_of[tree.base_of]
    scorer, sums, total = (
        unconstrained(gmm, tree, transforms),
        np.zeros((gmm.num_gaussians, 1 + 2 * gmm.dim)),
        0.0,
    )
    for batch in batches:
        shares, score = batch.shares(scorer)
        classes = np.where(shares.weights > NEGLIGIBLE, class_of[shares.ids], -1)
        total += score
        for index, frame_map in enumerate(maps):
            frames, own = shares.only(classes == index)
            part = gmm.gaussian_sums(
                apply_transform(frame_map, batch.feats[frames]), own, squares=True
            )
            sums[part.gaussians] += part.sums
    members = [np.flatnonzero((class_of == index) & (sums[:, 0] > 0)) for index in range(len(maps))]
    ws = maps @ transforms.matrices
    return [View(w, chosen, sums[chosen]) for w, chosen in zip(ws, members, strict=True)], total


def _residuals(view: View, means: Array) -> tuple[Array, Array, Array]:
    """(S, 1) counts, and the sums of gamma r and gamma r^2 for r = B x - W [mu, 1]."""
    counts, (firsts, seconds) = view.sums[:, :1], np.split(view.sums[:, 1:], 2, axis=1)
    seen = means[view.gaussians] @ view.w[:, :-1].T + view.w[:, -1]
    return counts, firsts - counts * seen, seconds - seen * (2 * firsts - counts * seen)


def _within(views: Iterable[View], start: int, stop: int) -> Iterator[View]:
    for w, gaussians, sums in views:
        part = slice(*np.searchsorted(gaussians, [start, stop]))
        yield View(w, gaussians[part], sums[part])


def _mean_steps(gmm: Gmm, views: Iterable[View], start: int, stop: int) -> Array:
    """Equation (37) for some Gaussians, as a step from their present means."""
    d = gmm.dim
    systems, pulls = np.zeros((stop - start, d * d)), np.zeros((stop - start, d))
    for view in _within(views, start, stop):
        (counts, firsts, _), a = _residuals(view, gmm.means), view.w[:, :-1]
        precisions, rows = gmm.precisions[view.gaussians], view.gaussians - start
        systems[rows] += (counts * precisions) @ (a[:, :, None] * a[:, None, :]).reshape(d, -1)
        pulls[rows] += (precisions * firsts) @ a
    systems[:, :: d + 1] += 1e-8 * gmm.precisions[start:stop]  # for Gaussians that saw nothing
    return np.linalg.solve(systems.reshape(-1, d, d), pulls[:, :, None])[:, :, 0]


def reestimate(gmm: Gmm, views: Iterable[View], min_count: float, variance_floor: float) -> Gmm:
    """New means, then variances (38) and weights. The views are read several times.

    A Gaussian with under `min_count` frames keeps its mean and variance. No variance falls below
    `variance_floor` times the model's average in its dimension, unless it was lower already.
    """
    size = gmm.num_gaussians
    steps = [_mean_steps(gmm, views, at, min(at + _PIECE, size)) for at in range(0, size, _PIECE)]
    means, counts, squares = (
        gmm.means + np.concatenate(steps),
        np.zeros(size),
        np.zeros((size, gmm.dim)),
    )
    for view in views:
        counts[view.gaussians] += view.sums[:, 0]
        squares[view.gaussians] += _residuals(view, means)[2]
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
