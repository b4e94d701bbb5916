"""Q-fMLLR's subspace of precisions: Varadarajan, Povey and Chu, section 3.1."""

from typing import NamedTuple

import numpy as np

from qfmllr.arrays import Array, padded_rows
from qfmllr.model.gmm import Gmm

_PIECE = 4096  # Gaussians at a time, so that a large model needs no large temporaries


class Subspace(NamedTuple):
    """Precisions p are stored as projection @ p, and come back as basis @ that."""

    projection: Array  # (n, d) float32, the paper's P
    basis: Array  # (d, n), the paper's Q
    safe_rows: Array | None  # (M, n and padding): each Gaussian's coordinates in the safe variant


def precision_subspace(gmm: Gmm, rank: int, safe: bool = False) -> Subspace:
    """The `rank` directions in which the model's precisions vary most; pdfs count equally."""
    pieces = [slice(at, at + _PIECE) for at in range(0, gmm.num_gaussians, _PIECE)]
    weights, precisions = gmm.weights / gmm.weights.sum(), gmm.precisions
    s = np.sum([weights[m] @ (1 / precisions[m]) for m in pieces], axis=0)  # average variances
    scatter = np.zeros((gmm.dim, gmm.dim))
    for m in pieces:  # (7) and (8), up to a constant factor
        scaled = precisions[m] * (np.sqrt(weights[m]) / (precisions[m] @ s))[:, None] * s
        scatter += scaled.T @ scaled
    _, eigenvectors = np.linalg.eigh(scatter)
    directions = eigenvectors[:, ::-1][:, :rank]
    directions *= np.where(directions.sum(axis=0) < 0, -1, 1)  # makes the first one positive
    projection, basis = directions.T * s, directions / s[:, None]  # (9)
    safe_rows = _safe_coordinates(precisions, projection, basis, pieces) if safe else None
    return Subspace(np.ascontiguousarray(projection, np.float32), basis, safe_rows)


def _safe_coordinates(
    precisions: Array, projection: Array, basis: Array, pieces: list[slice]
) -> Array:
    """Section 3.2: add the least of the first direction that covers every true precision."""
    coordinates = precisions @ projection.T
    for m in pieces:
        shortfall = (precisions[m] - coordinates[m] @ basis.T) / basis[:, 0]
        coordinates[m, 0] += np.maximum(shortfall.max(axis=1), 0)
    return padded_rows(coordinates)
