"""The M step, as in Kaldi's ivector-extractor-est: projections, covariances, and then the prior."""

import numpy as np

from qfmllr.adapt.online_ivector.accumulation import in_pieces
from qfmllr.adapt.online_ivector.options import UpdateOptions
from qfmllr.adapt.online_ivector.ubm import Map
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.kernels.online_ivector import solve_packed
from qfmllr.model.gmm import Gmm
from qfmllr.model.methods.online_ivector import IvectorModel, IvectorModelStats, pack, unpack
from qfmllr.settings import option_name

_FIRST_PRIOR_OFFSET = 100.0
_MOST_CONDITION = 1e4  # of a Gaussian's moments, and of the covariances' floor
_LEAST_PRIOR_VARIANCE = 1e-7


def random_model(ubm: Gmm, ivector_dim: int, seed: int) -> IvectorModel:
    """The UBM, with random directions."""
    shape = ubm.num_gaussians, ubm.dim, ivector_dim
    projections = np.random.default_rng(seed).standard_normal(shape)
    projections *= np.sqrt(ubm.weights @ ubm.variances)[:, None]
    projections[:, :, 0] = ubm.means / _FIRST_PRIOR_OFFSET
    precisions = ubm.precisions[:, :, None] * np.eye(ubm.dim)
    return IvectorModel(ubm.weights.astype(float), projections, precisions, _FIRST_PRIOR_OFFSET)


def _transposed(matrices: Array) -> Array:
    return np.swapaxes(matrices, -1, -2)


def _solve_projections(old: Array, y: Array, r: Array) -> tuple[Array, Array]:
    """Each Gaussian's M from M R = Y, and the product M R.

    Like Kaldi, scale R to a unit diagonal, floor its eigenvalues, and solve for the change in M.
    The eigenvalues are computed only where a bound on their ratio shows that it may matter.
    """
    is_diagonal = pack(np.eye(old.shape[2])) == 1
    scales = np.maximum(r[:, is_diagonal], 1e-300) ** -0.5
    scaled = r * pack(scales[:, :, None] * scales[:, None])
    inverses, solved, log_dets = scaled.copy(), y * scales[:, None], np.empty(len(r))
    solve_packed(inverses, solved, log_dets)
    new, products = solved * scales[:, None], y.copy()
    bounds = 2 * np.linalg.norm(scaled, axis=1) * np.linalg.norm(inverses, axis=1)
    for g in np.flatnonzero(np.isnan(log_dets) | (bounds > _MOST_CONDITION)):
        values, axes = np.linalg.eigh(unpack(scaled[g]))
        values = np.maximum(values, max(values[-1] / _MOST_CONDITION, 1e-40))
        full, axes = unpack(r[g]), scales[g, :, None] * axes
        new[g] = old[g] + (y[g] - old[g] @ full) @ (axes / values) @ axes.T
        products[g] = new[g] @ full
    return new, products


def _floored_precisions(covariances: Array, floor: Array) -> Array:
    """The inverses of the covariances, once none is below the floor in any direction."""
    count, d = covariances.shape[:2]
    packed, log_dets, no_vectors = pack(covariances), np.empty(count), np.empty((count, 0, d))
    solve_packed(packed - pack(floor), no_vectors, log_dets)
    low = np.isnan(log_dets)
    solve_packed(packed, no_vectors, log_dets)
    precisions, whitening = unpack(packed), np.linalg.inv(np.linalg.cholesky(floor))
    values, axes = np.linalg.eigh(whitening @ covariances[low] @ whitening.T)
    axes = whitening.T @ axes
    precisions[low] = axes / np.maximum(values, 1)[:, None] @ _transposed(axes)
    return precisions


def _variance_floor(average: Array, factor: float) -> Array:
    values, axes = np.linalg.eigh(factor * average)
    if not values[-1] > 0:
        raise QfmllrError("the features do not vary, or the statistics are damaged")
    floor: Array = axes * np.maximum(values, values[-1] / _MOST_CONDITION) @ axes.T
    return floor


def _standardising_transform(stats: IvectorModelStats, quadratic: Array | None) -> Array:
    """Gives the i-vectors unit variance, and a mean that lies on the first axis.

    The other axes are turned to make `quadratic`, the average M' Sigma^-1 M, diagonal and falling.
    """
    mean = stats.ivector_sum / stats.num_ivectors
    covariance = unpack(stats.ivector_scatter) / stats.num_ivectors - np.outer(mean, mean)
    values, axes = np.linalg.eigh(covariance)
    whitening = (axes / np.sqrt(np.maximum(values, _LEAST_PRIOR_VARIANCE))).T
    rotation, length = np.linalg.qr((whitening @ mean)[:, None], mode="complete")
    transform: Array = np.copysign(1, length[0]) * rotation.T @ whitening
    if quadratic is not None:
        inverse = np.linalg.inv(transform[1:, 1:])
        axes = np.linalg.eigh(inverse.T @ quadratic[1:, 1:] @ inverse)[1]
        transform[1:] = axes.T[::-1] @ transform[1:]
    return transform


def update(
    model: IvectorModel, stats: IvectorModelStats, options: UpdateOptions, map_function: Map = map
) -> IvectorModel:
    """The next model. Gaussians below the minimum count are only moved to the new axes."""
    g, d, s = model.projections.shape
    updated = np.flatnonzero((stats.counts >= options.gaussian_min_count) & (stats.counts > 0))
    if not (len(updated) and stats.num_ivectors > 0):
        raise QfmllrError(
            f"no Gaussian has the count of {options.gaussian_min_count:g} that "
            f"{option_name('gaussian_min_count')} asks for; the largest is "
            f"{stats.counts.max():.3g}. Train on more speech, or with fewer Gaussians"
        )
    projections, precisions = model.projections.copy(), model.precisions.copy()
    residuals = np.zeros((g, d, d))  # the frames' scatter around their adapted means

    def update_projections(piece: slice) -> None:
        own = updated[piece]
        y = stats.cross[own]
        m, mr = _solve_projections(projections[own], y, stats.moments[own])
        projections[own] = m
        if len(stats.scatters):
            half = (y - mr / 2) @ _transposed(m)
            residuals[own] = unpack(stats.scatters[own]) - half - _transposed(half)

    list(map_function(update_projections, in_pieces(len(updated), s * s)))
    if len(stats.scatters):
        average = residuals.sum(axis=0) / stats.counts[updated].sum()
        floor = _variance_floor(average, options.variance_floor_factor)

        def update_precisions(piece: slice) -> None:
            own = updated[piece]
            covariances = residuals[own] / stats.counts[own, None, None]
            precisions[own] = _floored_precisions(covariances, floor)

        list(map_function(update_precisions, in_pieces(len(updated), 4 * d * d)))

    def quadratic(piece: slice) -> Array:
        weighted = (model.weights[piece, None, None] * precisions[piece]) @ projections[piece]
        return np.tensordot(projections[piece], weighted, ([0, 1], [0, 1]))

    pieces = in_pieces(g, d * s)
    average_quadratic = (
        sum(map_function(quadratic, pieces), np.zeros(1)) if options.diagonalize else None
    )
    transform = _standardising_transform(stats, average_quadratic)
    inverse = np.linalg.inv(transform)

    def move_axes(piece: slice) -> None:
        projections[piece] = projections[piece] @ inverse

    list(map_function(move_axes, pieces))
    offset = float(transform[0] @ stats.ivector_sum / stats.num_ivectors)
    return IvectorModel(model.weights, projections, precisions, offset)
