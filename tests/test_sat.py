"""Speaker adaptive training with unconstrained transforms."""

from dataclasses import replace

import numpy as np
import pytest
from synthetic import numerical_gradient, random_transform
from test_fmllr import DIM
from test_mllr import likelihood, planted_variance, speaker

from qfmllr.adapt.mllr.sat import accumulate, reestimate
from qfmllr.adapt.speech import Batch
from qfmllr.model.methods.results import ModelTransforms
from qfmllr.model.regtree import RegressionTree


def training_set(kind, frames):
    """The true model, a poor one, and three speakers with their true transforms."""
    speakers = []
    for seed in range(3):
        w = random_transform(np.random.default_rng(seed), DIM, 0.2)
        h = None if kind == "none" else planted_variance(kind) * (0.8 + 0.2 * seed)
        truth, feats, post = speaker(frames + seed, w, kind, h)
        transforms = replace(
            ModelTransforms.single(w), variance=kind, variance_matrices=h if h is None else h[None]
        )
        speakers.append((feats, post, transforms))
    noise = 0.3 * np.random.default_rng(9).normal(size=truth.means.shape)
    return truth, truth.with_means(truth.means + noise, truth.variances * 1.5), speakers


def train(gmm, speakers):
    tree = RegressionTree.single(gmm)
    views = [v for x, post, t in speakers for v in accumulate(gmm, tree, t, [Batch(x, post)])[0]]
    return reestimate(gmm, views, 0, 1e-6)


@pytest.mark.parametrize("kind", ["none", "diag", "efficient-full"])
def test_likelihood_rises_and_the_planted_model_is_recovered(kind):
    truth, gmm, speakers = training_set(kind, 20000)
    scores = []
    for _ in range(5):
        scores.append(sum(likelihood(gmm, *own) for own in speakers))
        gmm = train(gmm, speakers)
    assert np.diff(scores).min() > 0
    assert np.abs(gmm.means - truth.means).mean() < 0.05
    assert np.abs(np.log(gmm.variances / truth.variances)).mean() < 0.07


def test_the_gradient_vanishes_in_the_means_and_then_in_the_variances():
    _, gmm, speakers = training_set("efficient-full", 600)
    new, tree = train(gmm, speakers), RegressionTree.single(gmm)
    shares = [t.scorer(gmm, tree).posteriors(x, post)[0] for x, post, t in speakers]

    def auxiliary(mean, variance):
        """The terms of (36) that hold Gaussian 0, with the bias subtracted as (35) implies."""
        total = 0.0
        for (feats, _, transforms), own in zip(speakers, shares, strict=True):
            misses = feats[own.frames()[own.ids == 0]] - transforms.matrices[0] @ np.r_[mean, 1]
            misses = misses @ np.linalg.inv(transforms.variance_matrices[0]).T
            total -= own.weights[own.ids == 0] @ (misses**2 / variance + np.log(variance)).sum(
                axis=1
            )
        return total

    old, mean, variance = gmm.variances[0], new.means[0], new.variances[0]
    assert np.abs(numerical_gradient(lambda m: auxiliary(m, old), gmm.means[0])).max() > 1
    assert np.abs(numerical_gradient(lambda m: auxiliary(m, old), mean)).max() < 1e-3
    assert np.abs(numerical_gradient(lambda v: auxiliary(mean, v), variance)).max() < 1e-3
