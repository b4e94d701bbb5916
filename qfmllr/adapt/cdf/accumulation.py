"""From frames to the histograms of CDF matching, which model/stats/cdf.py defines."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from qfmllr.arrays import Array
from qfmllr.model.posteriors import Posteriors
from qfmllr.model.stats.cdf import ALL, CdfStats

_BLOCK_VALUES = 1 << 19  # frames are counted in blocks, to spread the cost of merging bins


class Frames(NamedTuple):
    """An utterance. Weights and posteriors are not negative."""

    feats: Array  # (T, d) float32
    weights: Array | None = None  # (T,) float32
    post: Posteriors | None = None  # ids are classes


def accumulate(utterances: Iterable[Frames], dim: int, num_bins: int = 10_000) -> CdfStats:
    """Count a stream of utterances. All have weights or none has, and likewise posteriors."""
    stats = CdfStats(dim, num_bins)
    block, size = [], 0
    for utterance in utterances:
        block.append(utterance)
        size += utterance.feats.size
        if size >= _BLOCK_VALUES:
            _count(block, stats)
            block, size = [], 0
    if block:
        _count(block, stats)
    return stats


def _count(block: Sequence[Frames], stats: CdfStats) -> None:
    feats = block[0].feats if len(block) == 1 else np.concatenate([part.feats for part in block])
    given_weights = [part.weights for part in block if part.weights is not None]
    weights = np.concatenate(given_weights) if given_weights else None
    stats.histogram(ALL).accumulate(feats, weights)
    if posts := [part.post for part in block if part.post is not None]:
        for name, frames, shares in Posteriors.concatenate(posts).by_id():
            if weights is not None:
                shares = shares * weights[frames]
            if shares.any():
                stats.histogram(name).accumulate(feats[frames], shares)
