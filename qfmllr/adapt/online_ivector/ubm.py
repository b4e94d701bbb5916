"""The UBM of an i-vector extractor: its pruned posteriors, and its training as Kaldi trains one."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from qfmllr import kernels
from qfmllr.adapt.online_ivector.options import UbmUpdateOptions
from qfmllr.arrays import Array, aligned, round_up
from qfmllr.errors import QfmllrError
from qfmllr.kernels.online_ivector import select_gaussians
from qfmllr.model.gmm import Gmm
from qfmllr.model.posteriors import Posteriors

Map = Callable[..., Iterator[Any]]  # like `map`, and perhaps on threads

_NEVER = -1e30  # the log-likelihood of a column that is only padding
_TRAINING_GAUSSIANS, _TRAINING_MIN_POST = 30, 0.002  # the pruning of a frame in EM
_SPLIT_DISTANCE = 0.1  # in standard deviations
_FRAMES_A_BLOCK = 8192


class Selector:
    """Finds each frame's best Gaussians. Threads may share one."""

    def __init__(self, ubm: Gmm, most: int, min_post: float, scale: float = 1.0):
        self._pruning = min(most, ubm.num_gaussians), min_post, scale
        width = round_up(ubm.num_gaussians, 16)
        # Rows that lay a power of two apart would push each other out of the cache.
        self._columns = aligned((2 * ubm.dim + 1, width | 16), np.float32)[:, :width]
        self._columns[:-1], self._columns[-1] = 0, _NEVER
        constants = np.maximum(ubm.constants, _NEVER)
        rows = np.column_stack([ubm.scaled_means, -0.5 * ubm.precisions, constants])
        self._columns[:, : len(rows)] = rows.T

    def __call__(self, feats: Array, weights: Array | None = None) -> tuple[Posteriors, float]:
        """The posteriors of (T, D) float32 features, and the log-likelihood that those cover."""
        room = len(feats) * self._pruning[0]
        offsets, ids = np.empty(len(feats) + 1, np.int32), np.empty(room, np.int32)
        shares = np.empty(room, np.float32)
        total = select_gaussians(
            self._columns, feats, weights, *self._pruning, (offsets, ids, shares)
        )
        return Posteriors(offsets, ids[: offsets[-1]], shares[: offsets[-1]]), total


def em_step(
    ubm: Gmm, blocks: Iterable[Array], options: UbmUpdateOptions, map_function: Map
) -> tuple[Gmm, float]:
    """The next UBM, without its starved Gaussians, and this one's log-likelihood per frame."""
    select, d = Selector(ubm, _TRAINING_GAUSSIANS, _TRAINING_MIN_POST), ubm.dim

    def accumulate(feats: Array) -> tuple[Array, float]:
        post, log_likelihood = select(feats)
        sums = np.zeros((ubm.num_gaussians, 1 + 2 * d))
        kernels.sum_by_id(feats, post, sums)
        return sums, log_likelihood

    sums, total = np.zeros((ubm.num_gaussians, 1 + 2 * d)), 0.0
    for own_sums, own_total in map_function(accumulate, blocks):
        sums += own_sums
        total += own_total
    num_frames = sums[:, 0].sum()
    kept = sums[:, 0] > max(
        options.min_gaussian_occupancy, options.min_gaussian_weight * num_frames
    )
    kept[np.argmax(sums[:, 0])] = True
    counts, first, second = np.hsplit(sums[kept], [1, 1 + d])
    means = first / counts
    variances = np.maximum(second / counts - means * means, options.min_variance)
    return Gmm.from_moments(counts[:, 0] / counts.sum(), means, variances), total / num_frames


def _split(ubm: Gmm, size: int, rng: np.random.Generator) -> Gmm:
    """Split the heaviest Gaussian until there are `size`."""
    weights, means, variances = (
        np.resize(part, (size, *part.shape[1:])) for part in (ubm.weights, ubm.means, ubm.variances)
    )
    for new in range(ubm.num_gaussians, size):
        old = int(np.argmax(weights[:new]))
        step = _SPLIT_DISTANCE * np.sqrt(variances[old]) * rng.standard_normal(ubm.dim)
        weights[[old, new]], variances[new] = weights[old] / 2, variances[old]
        means[[old, new]] = means[old] - step, means[old] + step
    return Gmm.from_moments(weights, means, variances)


def grow(
    feats: Array,
    sizes: tuple[int, int],
    num_iters: int,
    options: UbmUpdateOptions,
    seed: int,
    map_function: Map,
) -> Iterator[tuple[Gmm, float]]:
    """Each `em_step` from random frames. The first half grows from one size to the other."""
    (first_size, last_size), rng = sizes, np.random.default_rng(seed)
    if len(feats) < 10 * first_size:
        raise QfmllrError(f"{len(feats)} frames are too few for {first_size} Gaussians")
    means = feats[rng.choice(len(feats), first_size, replace=False)]
    variance = np.maximum(feats[:: 1 + len(feats) // 20_000].var(axis=0), options.min_variance)
    weights = np.full(first_size, 1 / first_size)
    ubm = Gmm.from_moments(weights, means, np.broadcast_to(variance, means.shape))
    blocks = np.array_split(feats, math.ceil(len(feats) / _FRAMES_A_BLOCK))
    for iteration in range(num_iters):
        growth = min(iteration / max(num_iters // 2, 1), 1)
        ubm = _split(ubm, round(first_size + growth * (last_size - first_size)), rng)
        ubm, log_likelihood = em_step(ubm, blocks, options, map_function)
        yield ubm, log_likelihood
