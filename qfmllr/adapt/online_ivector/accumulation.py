"""The E step: each utterance's i-vector given all its frames, and the statistics for the M step.

An utterance gives Gaussian g the count n_g and the sum of frames f_g. With m_g the Gaussian's mean
at the prior's mean, the posterior of its i-vector, less the prior's mean, is Gaussian with

    precision  Q = I + sum of n_g M_g' Sigma_g^-1 M_g
    mean       Q^-1 b,  where b = sum of M_g' Sigma_g^-1 (f_g - n_g m_g).

For a batch of utterances, each of these sums is one matrix product.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from qfmllr import kernels
from qfmllr.adapt.online_ivector.ubm import Map
from qfmllr.arrays import Array, Triple, aligned, offsets_of
from qfmllr.errors import QfmllrError
from qfmllr.kernels.online_ivector import solve_packed
from qfmllr.model.methods.online_ivector import (
    IvectorModel,
    IvectorModelStats,
    lower_triangle,
    pack,
)
from qfmllr.model.posteriors import Posteriors

T = TypeVar("T")

_NUMBERS_A_BATCH, _MOST_UTTERANCES = 1 << 22, 192
_NUMBERS_IN_CACHE = 1 << 17


def in_pieces(length: int, numbers_each: int) -> list[slice]:
    """Ranges of items, each of which fits the cache."""
    step = max(_NUMBERS_IN_CACHE // numbers_each, 1)
    return [slice(at, at + step) for at in range(0, length, step)]


def gaussian_terms(
    model: IvectorModel, width: int, places: Array, map_function: Map = map
) -> Triple:
    """Each Gaussian's m, Sigma^-1 M and M' Sigma^-1 M, as float32.

    M is padded with zeros to `width` columns. Of the last matrix, only `places` are kept.
    """
    g, d, s = model.projections.shape
    linear, quadratic = aligned((g, d, width), np.float32), aligned((g, len(places)), np.float32)

    def fill(piece: slice) -> None:
        m = np.zeros_like(linear[piece])
        m[:, :, :s] = model.projections[piece]
        np.matmul(model.precisions[piece].astype(np.float32), m, out=linear[piece])
        products = (m.transpose(0, 2, 1) @ linear[piece]).reshape(len(m), -1)
        products.take(places, axis=1, out=quadratic[piece], mode="clip")

    list(map_function(fill, in_pieces(g, width * width)))
    return model.means.astype(np.float32), linear, quadratic


class Sums(NamedTuple):
    """What an utterance, or a speaker, gives to the Gaussians that it touches."""

    gaussians: Array
    counts: Array
    frames: Array  # (len(gaussians), D)

    @classmethod
    def of(cls, utterances: Iterable[tuple[Array, Posteriors]], g: int, d: int) -> "Sums":
        sums = np.zeros((g, 1 + d))
        for feats, post in utterances:
            kernels.sum_by_id(feats, post, sums)
        touched = sums[gaussians := np.flatnonzero(sums[:, 0])]
        return cls(gaussians, touched[:, 0].astype(np.float32), touched[:, 1:].astype(np.float32))

    def scaled(self, scale: float) -> "Sums":
        return Sums(self.gaussians, scale * self.counts, scale * self.frames)

    def as_frames(self) -> tuple[Array, Posteriors]:
        """The same sums from one frame for each Gaussian: its average."""
        post = Posteriors.from_alignment(self.gaussians, self.counts)
        return self.frames / self.counts[:, None], post


def frame_scatters(utterances: Sequence[tuple[Array, Posteriors]], g: int) -> Array:
    """(G, packed D): each Gaussian's weighted sum of x x'."""
    feats = np.concatenate([feats for feats, _ in utterances])
    post = Posteriors.concatenate([post for _, post in utterances])
    order = np.argsort(post.ids.astype(np.min_scalar_type(g)), kind="stable")
    x = feats.take(post.frames()[order], axis=0)
    weighted = (x * post.weights[order, None]).T
    scatters = np.empty((g, x.shape[1], x.shape[1]), np.float32)
    bounds = offsets_of(np.bincount(post.ids, minlength=g)).tolist()
    for scatter, (start, stop) in zip(scatters, pairwise(bounds), strict=True):
        np.matmul(weighted[:, start:stop], x[start:stop], out=scatter)
    return pack(scatters)


def batches(items: Iterable[T], model: IvectorModel) -> Iterator[list[T]]:
    """As many utterances at a time as make matrix products fast, in bounded memory."""
    (g, d, s), remaining = model.projections.shape, iter(items)
    size = min(max(_NUMBERS_A_BATCH // max(g * d, s * s), 8), _MOST_UTTERANCES)
    return iter(lambda: list(islice(remaining, size)), [])


class _Posterior(NamedTuple):
    """Of a batch of U utterances."""

    counts: Array  # (U, G)
    centred: Array  # (U, G * D): f - n m
    means: Array  # (U, S), less the prior's mean
    covariances: Array  # (U, packed S)
    gain: float  # in log-likelihood, over that at the prior's mean


class Inference:
    """A model made ready for the E step. Threads may share one."""

    def __init__(self, model: IvectorModel, map_function: Map = map):
        self.model, s = model, model.ivector_dim
        self._means, linear, self._quadratic = gaussian_terms(
            model, s, lower_triangle(s), map_function
        )
        self._linear = linear.reshape(-1, s)

    def _posterior(self, batch: Sequence[Sums]) -> _Posterior:
        g, d, s = self.model.projections.shape
        counts = np.zeros((len(batch), g), np.float32)
        centred = np.zeros((len(batch), g, d), np.float32)
        for u, (gaussians, own_counts, frames) in enumerate(batch):
            counts[u, gaussians] = own_counts
            centred[u, gaussians] = frames - own_counts[:, None] * self._means[gaussians]
        b = (centred.reshape(-1, g * d) @ self._linear).astype(np.float64)
        matrices = counts @ self._quadratic
        means, log_dets, identity = b.copy(), np.empty(len(b)), pack(np.eye(s))
        for piece in in_pieces(len(b), s * s):
            precisions = matrices[piece] + identity
            solve_packed(precisions, means[piece, None], log_dets[piece])
            matrices[piece] = precisions
        if not np.isfinite(gain := (np.sum(means * b) - log_dets.sum()) / 2):
            raise QfmllrError("an i-vector has no solution; are the posteriors negative, or huge?")
        return _Posterior(counts, centred.reshape(-1, g * d), means, matrices, gain)

    def ivectors(self, batch: Sequence[Sums]) -> Array:
        """(U, S), less the prior's mean, as Kaldi writes them."""
        return self._posterior(batch).means.astype(np.float32)

    def _batch_stats(self, batch: Sequence[Sums]) -> IvectorModelStats:
        """Without scatters, and with only the gain for a log-likelihood."""
        counts, centred, means, moments, gain = self._posterior(batch)
        (g, d, s), x = self.model.projections.shape, means.astype(np.float32)
        x[:, 0] += self.model.prior_offset
        # The prior's update subtracts sums that are nearly equal, so those stay in float64.
        means[:, 0] += self.model.prior_offset
        scatter = moments.sum(axis=0, dtype=np.float64) + pack(means.T @ means)
        for piece in in_pieces(len(x), s * s):
            moments[piece] += pack(x[piece, :, None] * x[piece, None])
        cross, weighted_x = (centred.T @ x).reshape(g, d, s), counts.T @ x
        for piece in in_pieces(g, d * s):
            cross[piece] += self._means[piece, :, None] * weighted_x[piece, None]
        total_counts = counts.sum(axis=0, dtype=np.float64)
        return IvectorModelStats(
            gain,
            total_counts,
            cross,
            counts.T @ moments,
            np.zeros(0),
            len(x),
            means.sum(0),
            scatter,
        )

    def stats(self, utterances: Iterable[Sums], map_function: Map = map) -> IvectorModelStats:
        """The statistics that depend on the model. `FrameTotals` completes them."""
        g, d, s = self.model.projections.shape
        size, zeros = s * (s + 1) // 2, np.zeros
        total = IvectorModelStats(
            0, zeros(g), zeros((g, d, s)), zeros((g, size)), zeros(0), 0, zeros(s), zeros(size)
        )
        for stats in map_function(self._batch_stats, batches(utterances, self.model)):
            total.add(stats)
        return total


class FrameTotals:
    """What all the frames give to each Gaussian, whatever the model is."""

    def __init__(self, g: int, d: int):
        self._frames, self._scatters = np.zeros((g, d)), np.zeros((g, d * (d + 1) // 2))

    def add(self, utterances: Iterable[Sums], scatters: Array) -> None:
        self._scatters += scatters
        for sums in utterances:
            self._frames[sums.gaussians] += sums.frames

    def complete(self, stats: IvectorModelStats, model: IvectorModel) -> None:
        """Give the statistics their scatters, and add the log-likelihood at the prior's mean."""
        m, n, (g, d) = model.means, stats.counts, model.means.shape
        precisions, log_dets = pack(model.precisions), np.empty(g)
        squares = np.vdot(precisions * pack(2 - np.eye(d)), self._scatters)
        squares += np.vdot(model.precisions @ m[:, :, None], n[:, None] * m - 2 * self._frames)
        solve_packed(precisions, np.empty((g, 0, d)), log_dets)
        log_weights = np.log(np.maximum(model.weights, 1e-300))
        constants = log_weights + (log_dets - d * np.log(2 * np.pi)) / 2
        stats.log_likelihood += float(n @ constants - squares / 2)
        stats.scatters = self._scatters
