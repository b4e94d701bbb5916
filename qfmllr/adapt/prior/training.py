"""From the training speakers' transforms to a prior."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qfmllr.adapt.prior.whitening import Whitening
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.model.gmm import Gmm
from qfmllr.model.methods.fmllr_prior import FmllrPrior, ModelMoments
from qfmllr.model.methods.transforms import identity
from qfmllr.settings import Settings, setting

LEAST_SPEAKERS = 5
_ENOUGH_SPEAKERS = 100  # for the prior to have its full strength
_OUTLIER = 5.0  # times the median speaker's distance from the median transform
_OVERSAMPLING, _POWER_ITERATIONS = 16, 3  # of the randomised search for principal directions


@dataclass(frozen=True)
class PriorOptions(Settings):
    data_weight: float = setting(0.03, "The weight of a frame against the prior.", low=1e-6)
    growth_count: float = setting(500.0, "With this many frames, that weight is doubled.", low=1)
    floor_count: float = setting(
        300.0, "Weighted frames of evidence against changes that no speaker showed.", low=1e-3
    )
    max_count: float = setting(3000.0, "With more frames than this, the prior is not used.", low=1)
    max_rank: int = setting(128, "Maximum number of directions of variation.", low=1)


class TrainedPrior(NamedTuple):
    prior: FmllrPrior
    left_out: dict[str, str]  # the cause, by speaker


def train_prior(gmm: Gmm, transforms: Mapping[str, Array], options: PriorOptions) -> TrainedPrior:
    """`transforms` has each speaker's finite (d, d + 1) matrix, estimated for this model."""
    moments = ModelMoments.of(gmm)
    keys = np.array(list(transforms), object)
    stack = np.array(list(transforms.values()), np.float64).reshape(-1, gmm.dim, gmm.dim + 1)
    causes = _unusable(stack, moments)
    usable = causes == ""
    if usable.sum() < LEAST_SPEAKERS:
        found = f"{len(stack)}"
        if not usable.all():
            first = np.argmin(usable)
            found = f"{usable.sum()} of {len(stack)} (for '{keys[first]}', {causes[first]})"
        raise QfmllrError(
            f"a prior needs usable transforms of at least {LEAST_SPEAKERS} speakers, "
            f"but there are {found}"
        )
    count = int(usable.sum())
    # A few speakers show little of how others differ, and their mean is largely chance. So it is
    # drawn toward the identity, the way to it becomes one more direction, and the floor is looser.
    trust = min(1.0, count / _ENOUGH_SPEAKERS)
    average, start = stack[usable].mean(axis=0), identity(gmm.dim)
    mean = average - (1 - trust) * (average - start)
    if np.linalg.det(mean[:, :-1]) <= 0:
        raise QfmllrError(
            "the transforms have little in common: their mean is singular or a reflection"
        )
    # A new speaker differs from the sample's average by that average's own error too.
    deviations = (stack[usable] - average) * np.sqrt((1 + 1 / count) / (count - 1))
    if trust < 1:
        deviations = np.concatenate([deviations, [np.sqrt(1 - trust) * (average - start)]])
    if len(deviations) > options.max_rank:
        white = Whitening(moments, mean).white(deviations)
        deviations = np.tensordot(_principal_mixtures(white, options.max_rank), deviations, 1)
    settings = trust * options.floor_count, options.data_weight, options.growth_count
    prior = FmllrPrior(
        mean, deviations.astype(np.float32), *settings, options.max_count, moments, count
    )
    return TrainedPrior(prior, dict(zip(keys[~usable], causes[~usable].tolist(), strict=True)))


def _unusable(stack: Array, moments: ModelMoments) -> Array:
    """For each transform, why it says nothing true of speakers; empty if it does."""
    causes = np.full(len(stack), "", object)
    start = identity(stack.shape[1])
    causes[np.linalg.slogdet(stack[:, :, :-1])[0] <= 0] = (
        "the transform is singular or a reflection"
    )
    unchanged = np.abs(stack - start).max(axis=(1, 2)) < 1e-6
    causes[unchanged] = "the transform is the identity, as after too little speech"
    if len(rest := np.flatnonzero(causes == "")):
        # Medians come from sorting, since np.median imports numpy.ma, which is slow to load.
        white = Whitening(moments, start).white(stack[rest])
        distances = np.linalg.norm(white - np.sort(white, axis=0)[len(rest) // 2], axis=1)
        if (typical := np.sort(distances)[len(rest) // 2]) > 0:
            causes[rest[distances > _OUTLIER * typical]] = "the transform is far from all others"
        else:
            causes[rest] = "most speakers have the very same transform"
    return causes


def _principal_mixtures(rows: Array, rank: int) -> Array:
    """(rank, N) orthonormal weights, whose sums of the (N, D) rows keep most of their scatter.

    These are the leading left singular vectors, by subspace iteration from a fixed random start,
    which takes time linear in N.
    """
    size = min(rank + _OVERSAMPLING, *rows.shape)
    basis = np.random.default_rng(0).standard_normal((len(rows), size))
    for _ in range(_POWER_ITERATIONS):
        basis = np.linalg.qr(rows @ (rows.T @ basis))[0]
    projected = basis.T @ rows
    mixtures: Array = (basis @ np.linalg.eigh(projected @ projected.T)[1][:, ::-1][:, :rank]).T
    return mixtures
