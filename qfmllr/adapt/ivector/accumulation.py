"""An utterance's statistics for its i-vector: equations (2) and (3) of Bacchiani's paper."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from qfmllr import kernels
from qfmllr.adapt.ivector.options import CountOptions
from qfmllr.adapt.speech import Batch
from qfmllr.arrays import Array, offsets_of
from qfmllr.model.gmm import Gmm
from qfmllr.model.methods.eigenvoices import Totals
from qfmllr.model.posteriors import Posteriors

_BLOCK_UTTERANCES, _BLOCK_NUMBERS = 512, 1 << 23  # a block ends at the first of these limits
_FARTHEST = 100  # standard deviations from the model: root mean square over frames and dimensions

FAR_FROM_MODEL = (
    f"the features are over {_FARTHEST} standard deviations from the model; are they from another "
    "front end?"
)


@dataclass(frozen=True, eq=False)
class Counts:
    """The statistics of an utterance or a speaker, for the S Gaussians that it touches."""

    gaussians: Array  # (S,) ascending
    occupancies: Array  # (S,) float32: N of equation (2)
    deviations: Array  # (S, d) float32: S of equation (3)
    frames: float
    log_likelihood: float  # under the unadapted model

    def is_near_model(self) -> bool:
        """False for wild features, of which one utterance would take over a basis in training."""
        dim = self.deviations.shape[1]
        return self.log_likelihood >= -0.5 * _FARTHEST**2 * dim * self.frames

    def __add__(self, other: "Counts") -> "Counts":
        gaussians = np.union1d(self.gaussians, other.gaussians)
        occupancies = np.zeros(len(gaussians), np.float32)
        deviations = np.zeros((len(gaussians), self.deviations.shape[1]), np.float32)
        for part in self, other:
            rows = np.searchsorted(gaussians, part.gaussians)
            occupancies[rows] += part.occupancies
            deviations[rows] += part.deviations
        likelihood = self.log_likelihood + other.log_likelihood
        return Counts(gaussians, occupancies, deviations, self.frames + other.frames, likelihood)


class CountsBlock(NamedTuple):
    """B utterances, whose E entries are sorted by Gaussian so that the basis is read in order."""

    occupancies: Posteriors  # sparse M x B: a row for each Gaussian, whose ids are utterances
    deviations: Array  # (E, d) float32, a row for each entry
    totals: Totals

    @classmethod
    def of(cls, gmm: Gmm, utterances: Sequence[Counts]) -> "CountsBlock":
        gaussians = np.concatenate([u.gaussians for u in utterances])
        sizes = [len(u.gaussians) for u in utterances]
        order = np.argsort(gaussians.astype(np.min_scalar_type(gmm.num_gaussians)), kind="stable")
        occupancies = Posteriors(
            offsets_of(np.bincount(gaussians, minlength=gmm.num_gaussians)),
            np.repeat(np.arange(len(sizes), dtype=np.int32), sizes).take(order),
            np.concatenate([u.occupancies for u in utterances]).take(order),
        )
        places, deviations = np.empty_like(order), np.empty((len(order), gmm.dim), np.float32)
        places[order] = np.arange(len(order))
        for u, rows in zip(utterances, np.split(places, np.cumsum(sizes)[:-1]), strict=True):
            deviations[rows] = u.deviations
        frames = sum(u.frames for u in utterances)
        totals = Totals(len(sizes), frames, sum(u.log_likelihood for u in utterances))
        return cls(occupancies, deviations, totals)


def _count_batch(gmm: Gmm, batch: Batch, min_post: float) -> Counts:
    shares, likelihood = batch.shares(gmm)
    if batch.by_gaussian:
        likelihood = batch.score(gmm, gmm)
    # Most Gaussians of a frame's state get next to nothing, and their sums are never formed.
    ids = shares.ids.astype(np.intp)
    kept = np.bincount(ids, shares.weights, gmm.num_gaussians) > max(min_post, 1e-20)
    gaussians, slots = np.flatnonzero(kept), np.zeros(gmm.num_gaussians, np.int32)
    slots[gaussians] = np.arange(len(gaussians))
    sums = np.zeros((len(gaussians), 1 + gmm.dim))
    if len(gaussians):
        weights = shares.weights * kept.take(ids)
        kernels.sum_by_id(batch.feats, (shares.offsets, slots.take(ids), weights), sums)
    deviations = gmm.means.take(gaussians, axis=0)
    deviations *= -sums[:, :1]
    deviations += sums[:, 1:]
    occupancies, frames = sums[:, 0].astype(np.float32), batch.post.total()
    return Counts(gaussians, occupancies, deviations.astype(np.float32), frames, likelihood)


def accumulate(
    gmm: Gmm, batches: Iterable[Batch], min_post: float = CountOptions.min_post
) -> Counts:
    """Equations (2) and (3), over the frames of one utterance or speaker."""
    parts = (_count_batch(gmm, batch, min_post) for batch in batches)
    if (first := next(parts, None)) is None:
        nothing = np.zeros((0, gmm.dim), np.float32)
        return Counts(np.zeros(0, np.intp), nothing[:, 0], nothing, 0.0, 0.0)
    return reduce(add, parts, first)


def blocks(gmm: Gmm, utterances: Iterable[Counts]) -> Iterator[CountsBlock]:
    """Utterances in blocks of some hundreds. No result depends on where the blocks end."""
    held, numbers = [], 0
    for counts in utterances:
        held.append(counts)
        numbers += counts.deviations.size
        if len(held) == _BLOCK_UTTERANCES or numbers >= _BLOCK_NUMBERS:
            yield CountsBlock.of(gmm, held)
            held, numbers = [], 0
    if held:
        yield CountsBlock.of(gmm, held)
