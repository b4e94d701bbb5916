"""Backing off from context: each pdf gets one Gaussian that stands for its phone's state anywhere.

A model of fluent speech expects each phone to blend with its neighbours. Children and learners
speak slowly, pause between words, and often say another neighbour than the lexicon's. Their right
words then score so badly that several wrong ones win. Fluent speakers lose by backing off, in noise
too, so it is done only as far as the speech is both slower and less shaped by context.
"""

import numpy as np

from qfmllr.adapt.map.tuning import TUNING
from qfmllr.arrays import Array
from qfmllr.model.gmm import Gmm


def _group_means(values: Array, counts: Array, group_of: Array) -> Array:
    """(n, d): for each row of `values`, the weighted mean of its group."""
    sums = np.zeros((group_of.max() + 1, values.shape[1]))
    np.add.at(sums, group_of, counts[:, None] * values)
    means: Array = sums[group_of] / np.maximum(np.bincount(group_of, counts), 1e-10)[group_of, None]
    return means


def context_share(gmm: Gmm, sums: Array, state_of: Array, is_speech: Array) -> float:
    """How much of the model's effects of context the speech shows; about 1 for its own speakers.

    The speech's mean in each pdf is regressed on the model's. The result is the slope within the
    states, over the slope between them. `sums` is (M, 1 + 2d), and the other arrays are (pdfs,).
    """
    starts, deviation = gmm.offsets[:-1], np.sqrt(gmm.variances.mean(axis=0))
    totals = np.add.reduceat(sums[:, : 1 + gmm.dim], starts) * is_speech[:, None]
    counts = totals[:, 0]
    heard = totals[:, 1:] / np.maximum(counts, 1e-10)[:, None] / deviation
    expected = np.add.reduceat(gmm.weights[:, None] * gmm.means, starts) / deviation
    of_state = _group_means(expected, counts, state_of)
    slopes = []
    for effect in (expected - of_state, of_state - _group_means(expected, counts, 0 * state_of)):
        if (variance := counts @ np.sum(effect**2, axis=1)) <= 1e-6 * counts.sum():
            return 1.0  # as for monophones, which have no context
        slopes.append(counts @ np.sum(effect * heard, axis=1) / variance)
    return float(slopes[0] / slopes[1]) if slopes[1] > 0 else 1.0


def back_off_weight(share: float, slowness: float, num_frames: float) -> float:
    """From `context_share`, the phones' length over the model's, and the frames of speech."""
    limits = TUNING.context_shares, TUNING.slowness, TUNING.speech_frames
    signs = zip((share, slowness, num_frames), limits, strict=True)
    strength = min((value - none) / (full - none) for value, (none, full) in signs)
    return TUNING.back_off_weight * float(np.clip(strength, 0, 1))


def weakest_gaussians(gmm: Gmm, counts: Array, is_speech: Array) -> Array:
    """The Gaussian with the fewest frames in each pdf of speech that has one to spare."""
    support = counts + TUNING.back_off_prior_frames * gmm.sizes[gmm.pdf_of] * gmm.weights
    weakest = np.lexsort((support, gmm.pdf_of))[gmm.offsets[:-1]]
    return weakest[is_speech & (gmm.sizes > 1)]


def backed_off(gmm: Gmm, counts: Array, state_of: Array, replaced: Array, weight: float) -> Gmm:
    """The `replaced` Gaussians take this weight, and the moments of all those of their state."""
    support, group_of = counts + TUNING.back_off_prior_frames * gmm.weights, state_of[gmm.pdf_of]
    moments = _group_means(np.hstack([gmm.means, gmm.means**2 + gmm.variances]), support, group_of)
    centres, squares = np.split(moments[replaced], 2, axis=1)
    weights, means, variances = gmm.weights + 1e-10, gmm.means.copy(), gmm.variances.copy()
    means[replaced], weights[replaced] = centres, 0
    variances[replaced] = TUNING.back_off_variance_scale * (squares - centres**2)
    others = np.add.reduceat(weights, gmm.offsets[:-1])[gmm.pdf_of[replaced]]
    weights[replaced] = others * weight / (1 - weight)
    weights /= np.add.reduceat(weights, gmm.offsets[:-1])[gmm.pdf_of]
    return Gmm.from_moments(weights, means, variances, gmm.offsets)
