"""Training an i-vector extractor, and extracting i-vectors."""

import warnings
from typing import Any

import numpy as np

from qfmllr.adapt import ivector
from qfmllr.adapt.ivector import CountOptions, TrainingOptions, training
from qfmllr.adapt.ivector.accumulation import FAR_FROM_MODEL, blocks
from qfmllr.adapt.speech import rebatched
from qfmllr.api.inputs import (
    Features,
    Integers,
    ModelLike,
    PathLike,
    Post,
    Weights,
    as_batches,
    as_extractor,
    as_model,
)
from qfmllr.api.results import Ivector
from qfmllr.errors import QfmllrError
from qfmllr.io.methods.eigenvoices import check_storable
from qfmllr.model.methods.eigenvoices import Eigenvoices


def train_ivector(
    model: ModelLike,
    feats: Features,
    post: Post = None,
    *,
    weights: Weights = None,
    silence_phones: Integers | None = None,
    silence_weight: float = 0.0,
    ivector_dim: int = 32,
    dim_step: int = 4,
    num_iters: int = 4,
    prior_count: float = 30.0,
    min_post: float = 0.001,
    seed: int = 0,
) -> Eigenvoices:
    """Eigenvoices: a basis in which the model's means move from speaker to speaker.

    For the i-vectors of Kaldi's neural models, see `train_online_ivector` instead.

    feats: a list or a dict of utterances, each of which counts as a speaker of its own. The other
        parameters of the speech are `estimate_fmllr`'s.
    ivector_dim: the dimension of the subspace.
    dim_step, num_iters: each stage adds this many dimensions, and runs this many EM iterations.
    prior_count: frames of evidence that a Gaussian moves with its state; 0 is the paper's update.
    min_post: leave out a Gaussian that has no more than this of an utterance's frames.
    seed: seeds the new directions.
    """
    options = TrainingOptions(ivector_dim, dim_step, num_iters, prior_count, seed)
    counting, model = CountOptions(min_post), as_model(model)
    gmm = model.gmm
    check_storable(gmm, ivector_dim)
    batches = as_batches(model, feats, post, weights, silence_phones, silence_weight)
    if len(batches) < 2:
        raise QfmllrError("feats is one utterance; training needs a list or a dict of many")
    with np.errstate(all="ignore"):
        counts = [ivector.accumulate(gmm, rebatched([own]), counting.min_post) for own in batches]
        for position, own_counts in enumerate(counts):
            if not own_counts.is_near_model():
                raise QfmllrError(f"feats, utterance {position}: {FAR_FROM_MODEL}")
        extractor, store = Eigenvoices.empty(gmm), list(blocks(gmm, counts))
        for improved in training.train(gmm, extractor, store, options.schedule(), options):
            extractor = improved
    return extractor


def extract_ivector(
    model: ModelLike,
    extractor: Eigenvoices | PathLike,
    feats: Features,
    post: Post = None,
    *,
    weights: Weights = None,
    silence_phones: Integers | None = None,
    silence_weight: float = 0.0,
    min_post: float = 0.001,
    per_utterance: bool = False,
) -> Any:
    """The Ivector, (R,), of one speaker's speech, whose parameters are `estimate_fmllr`'s.

    extractor: what `train_ivector` returned for this model, or its file.
    min_post: leave out a Gaussian that has no more than this of the frames.
    per_utterance: give a list, with an Ivector for each utterance. That is much quicker than a
        call for each, since the extractor is prepared only once.
    """
    counting, model = CountOptions(min_post), as_model(model)
    gmm, basis = model.gmm, as_extractor(extractor, model.gmm)
    batches = as_batches(model, feats, post, weights, silence_phones, silence_weight)
    groups = [[batch] for batch in batches] if per_utterance else [batches]
    with np.errstate(all="ignore"):
        counts = [ivector.accumulate(gmm, rebatched(own), counting.min_post) for own in groups]
        estimates = list(ivector.estimate(gmm, basis, counts))
    if not all(len(own.gaussians) for own in counts):
        warnings.warn("where no frame has any weight, the i-vector is 0", stacklevel=2)
    results = []
    for (vector, gain), own in zip(estimates, counts, strict=True):
        results.append(result := Ivector(vector))
        result.extractor, result.gain = basis, gain / (own.frames or 1)
    return results if per_utterance else results[0]
