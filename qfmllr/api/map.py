"""Adapting a whole model by MAP."""

from typing import Any

import numpy as np

from qfmllr.adapt.map import ModelAdapter, ModelOptions
from qfmllr.adapt.map.accumulation import accumulate
from qfmllr.adapt.speech import rebatched
from qfmllr.api.inputs import Features, Integers, ModelLike, Post, Weights, as_batches, as_model
from qfmllr.errors import QfmllrError, located
from qfmllr.model.stats.fmllr import ClassStats
from qfmllr.model.stats.mllr import MllrStats
from qfmllr.model.transitions import Model


def estimate_map(
    model: ModelLike,
    feats: Features | MllrStats,
    post: Post = None,
    *,
    weights: Weights = None,
    silence_phones: Integers | None = None,
    silence_weight: float = 0.0,
    update_flags: str = "m",
    tau: float = 20.0,
    variance_tau: float = 30.0,
    weight_tau: float = 10.0,
    mllr_leaves: int = 0,
    mllr_tau: float = 300.0,
) -> Model:
    """The model adapted to all the speech. The defaults are those of Kaldi's train_map.sh.

    feats: features, or the statistics of `accumulate_stats(..., kind="map")`.
    update_flags: what changes: any of m for means, v for variances, w for weights.
    tau, variance_tau: the frames that a Gaussian's old mean, and its old variance, are worth.
    weight_tau: the frames per Gaussian that a pdf's old weights are worth.
    mllr_leaves: before MAP, apply MLLR down a regression tree with this many leaves.
    mllr_tau: the frames that the transform of a node's parent is worth, in that tree.

    The other parameters are those of `estimate_fmllr`.
    """
    options = ModelOptions(update_flags, tau, variance_tau, weight_tau, mllr_leaves, mllr_tau)
    model = as_model(model)
    stats: Any = feats
    with np.errstate(all="ignore"):
        if not isinstance(feats, ClassStats | MllrStats):
            batches = as_batches(model, feats, post, weights, silence_phones, silence_weight)
            stats = accumulate(model.gmm, rebatched(batches))
        elif any(value is not None for value in (post, weights, silence_phones)):
            raise QfmllrError("feats holds statistics, so leave out the speech's labels")
        with located("feats"):
            gmm, _ = ModelAdapter(model.gmm, options).from_stats(model.gmm, stats)
    return model._replace(gmm=gmm)
