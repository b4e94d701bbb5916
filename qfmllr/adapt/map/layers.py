"""A model that keeps the old Gaussians of each pdf beside the adapted ones.

A model that is adapted to few voices learns those, and forgets others. With both sets of Gaussians,
each frame is scored by the set that suits it.

Such a set is a layer: a whole model, whose Gaussians take a fixed share of every pdf's weight.
Those shares show the layers again, after any program has copied the model or changed its means.
"""

from collections.abc import Sequence

import numpy as np

from qfmllr.adapt.map.tuning import TUNING
from qfmllr.arrays import Array
from qfmllr.model.gmm import Gmm

_SHARES = {len(shares): shares for shares in TUNING.layer_shares}


def _with_weight(gmm: Gmm, total: float) -> Array:
    """The weights, scaled to this sum in each pdf."""
    weights: Array = (
        total * gmm.weights / np.add.reduceat(gmm.weights, gmm.offsets[:-1])[gmm.pdf_of]
    )
    return weights


def layered(layers: Sequence[Gmm]) -> Gmm:
    """One model from two or more. Of too many, the original and the latest ones stay."""
    layers = [layers[0], *layers[1:][1 - max(_SHARES) :]]
    order = np.argsort(np.concatenate([gmm.pdf_of for gmm in layers]), kind="stable")
    return Gmm(
        np.concatenate(list(map(_with_weight, layers, _SHARES[len(layers)])))[order],
        np.concatenate([gmm.scaled_means for gmm in layers])[order],
        np.concatenate([gmm.precisions for gmm in layers])[order],
        len(layers) * layers[0].offsets,
    )


def _layer_of(gmm: Gmm, count: int) -> Array:
    """(M,) the layer of each Gaussian, if there are so many."""
    return np.repeat(np.tile(np.arange(count), gmm.num_pdfs), np.repeat(gmm.sizes // count, count))


def count_layers(gmm: Gmm) -> int:
    """1, unless `layered` made the model."""
    for count, shares in _SHARES.items():
        if not (gmm.sizes % count).any():
            totals = np.bincount(count * gmm.pdf_of + _layer_of(gmm, count), gmm.weights)
            if np.allclose(totals.reshape(-1, count), shares, atol=1e-4):
                return count
    return 1


def split_layers(gmm: Gmm, count: int) -> list[Gmm]:
    if count == 1:
        return [gmm]
    layers, offsets = [], gmm.offsets // count
    for own in _layer_of(gmm, count) == np.arange(count)[:, None]:
        part = Gmm(gmm.weights[own], gmm.scaled_means[own], gmm.precisions[own], offsets)
        layers.append(Gmm(_with_weight(part, 1), part.scaled_means, part.precisions, offsets))
    return layers


def best_step(old: Gmm, new: Gmm, held_out: Array) -> float:
    """The a for which the means old + a (new - old) make the held-out speech most likely.

    `held_out` has its (M, 1 + 2d) sums of gamma [1, x, x^2]. At a best step of 0.5, the whole
    change is exactly as likely as none: the rest of it suits only the voices that were heard.
    """
    counts, firsts, _ = np.split(held_out, [1, 1 + old.dim], axis=1)
    change = new.means - old.means
    slope = np.sum((firsts - counts * old.means) * change / old.variances)
    curvature = np.sum(counts * change**2 / old.variances)
    return float(slope / curvature) if curvature > 0 else 0.0
