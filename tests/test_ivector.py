"""The mathematics of i-vectors, against dense textbook computations."""

import numpy as np
import pytest
from scipy.linalg import subspace_angles
from scipy.stats import multivariate_normal
from synthetic import draw, random_gmm, random_posteriors

from qfmllr import kernels
from qfmllr.adapt import ivector
from qfmllr.adapt.ivector import TrainingOptions
from qfmllr.adapt.ivector.accumulation import CountsBlock, blocks
from qfmllr.adapt.ivector.estimator import Inference
from qfmllr.adapt.ivector.growth import START_LENGTH, grow
from qfmllr.adapt.ivector.training import accumulate, train, update
from qfmllr.adapt.speech import Batch
from qfmllr.kernels import estimation as compiled
from qfmllr.kernels import twins
from qfmllr.model.methods.eigenvoices import Eigenvoices
from qfmllr.model.posteriors import Posteriors


def planted(rng, gmm, rank, size=0.3):
    basis = size * rng.normal(size=(gmm.num_gaussians, gmm.dim, rank))
    return Eigenvoices((basis * np.sqrt(gmm.variances)[:, :, None]).astype(np.float32), gmm.sizes)


def speak(rng, gmm, extractor, utterances, frames):
    models = (extractor.adapted(gmm, rng.normal(size=extractor.dim)) for _ in range(utterances))
    return [Batch(*draw(rng, model, frames)) for model in models]


def blocks_of(gmm, speech):
    return list(blocks(gmm, (ivector.accumulate(gmm, [batch], 0) for batch in speech)))


def dense_counts(gmm, batch):
    """Equations (2) and (3), as supervectors."""
    feats, post, _ = batch
    residuals = feats[:, None] - gmm.means
    scores = np.log(gmm.weights) - 0.5 * (residuals**2 / gmm.variances).sum(axis=2)
    scores -= 0.5 * np.log(gmm.variances).sum(axis=1)
    gamma = np.zeros(scores.shape)
    for t, pdf, weight in zip(post.frames(), post.ids, post.weights, strict=True):
        own = gmm.pdf_of == pdf
        gamma[t, own] += weight * np.exp(scores[t, own] - np.logaddexp.reduce(scores[t, own]))
    return np.repeat(gamma.sum(axis=0), gmm.dim), np.einsum("tm,tmd->md", gamma, residuals).ravel()


def dense_posterior(gmm, basis, batch):
    (n, s), v = dense_counts(gmm, batch), basis.reshape(-1, basis.shape[2]).astype(np.float64)
    precision = np.diag(1 / gmm.variances.ravel())
    covariance = np.linalg.inv(np.eye(v.shape[1]) + v.T @ precision @ np.diag(n) @ v)
    return covariance @ v.T @ precision @ s, covariance


@pytest.mark.parametrize(("dim", "rank"), [(1, 1), (3, 7), (13, 4), (8, 33)])
def test_the_posterior_is_the_dense_one(dim, rank):
    rng = np.random.default_rng(dim)
    gmm = random_gmm(rng, dim, sizes=[1, 4, 2, 7, 3], spread=0.7)
    basis = planted(rng, gmm, rank).basis
    speech = [
        Batch(rng.normal(size=(n, dim)).astype(np.float32), random_posteriors(rng, n, 5))
        for n in (40, 1, 9)
    ]
    means, covariances, _ = Inference(gmm, basis).expectations(*blocks_of(gmm, speech))
    for batch, *got in zip(speech, means, covariances, strict=True):
        for ours, dense in zip(got, dense_posterior(gmm, basis, batch), strict=True):
            np.testing.assert_allclose(ours, dense, rtol=0, atol=2e-5)


def test_the_likelihood_is_that_of_all_frames_as_one_gaussian():
    rng = np.random.default_rng(1)
    gmm = random_gmm(rng, 4, sizes=[1] * 6)
    extractor = planted(rng, gmm, 3)
    speech, want = speak(rng, gmm, extractor, 3, 20), 0
    for feats, post, _ in speech:
        v = extractor.basis[post.ids].reshape(-1, 3)
        covariance = np.diag(gmm.variances[post.ids].ravel()) + v @ v.T
        want += multivariate_normal.logpdf(feats.ravel(), gmm.means[post.ids].ravel(), covariance)
    sums = accumulate(gmm, extractor, blocks_of(gmm, speech))
    logged = update(gmm, extractor, sums, 0).history[0].log_likelihood
    assert 60 * logged == pytest.approx(want, rel=1e-5)


def test_the_update_solves_equation_8():
    rng = np.random.default_rng(2)
    gmm = random_gmm(rng, 3, sizes=[2] * 6, spread=0.5)
    old = planted(rng, gmm, 2)
    speech = speak(rng, gmm, old, 12, 30)
    new = update(gmm, old, accumulate(gmm, old, blocks_of(gmm, speech)), 0).basis.reshape(-1, 2)
    left = right = 0
    for batch in speech:
        (n, s), (y, covariance) = dense_counts(gmm, batch), dense_posterior(gmm, old.basis, batch)
        left += np.diag(n) @ new @ (np.outer(y, y) + covariance)
        right += np.outer(s, y)
    np.testing.assert_allclose(left, right, rtol=0, atol=1e-4 * np.abs(right).max())


@pytest.mark.parametrize("prior", [0.0, 30.0, 3000.0])
@pytest.mark.parametrize("sizes", [[3] * 30, [12]], ids=["states", "ubm"])
def test_em_never_lowers_the_likelihood(prior, sizes):
    """From the true basis, a prior left to itself would lower it."""
    rng = np.random.default_rng(3)
    gmm = random_gmm(rng, 5, sizes)
    truth = planted(rng, gmm, 3)
    data, options = (
        blocks_of(gmm, speak(rng, gmm, truth, 25, 24)),
        TrainingOptions(prior_count=prior),
    )
    for start in truth, Eigenvoices.empty(gmm):
        *_, last = train(gmm, start, data, [3] * 12, options)
        rises = np.diff([step.log_likelihood for step in last.history])
        assert rises.min() > -1e-6 and rises.sum() > 1e-4


@pytest.mark.parametrize(("dim", "rank", "sizes"), [(6, 3, [2] * 9), (2, 5, [1] * 18), (3, 5, [8])])
def test_a_planted_subspace_is_recovered(dim, rank, sizes):
    rng = np.random.default_rng(4)
    gmm = random_gmm(rng, dim, sizes, spread=12)
    truth = planted(rng, gmm, rank, 0.4)
    data = blocks_of(gmm, speak(rng, gmm, truth, 600, 150))
    options = TrainingOptions(ivector_dim=rank, dim_step=2, num_iters=6)
    *_, found = train(gmm, Eigenvoices.empty(gmm), data, options.schedule(), options)
    angles = subspace_angles(found.basis.reshape(-1, rank), truth.basis.reshape(-1, rank))
    assert len(angles) == rank and np.degrees(angles.max()) < 6


def test_new_directions_are_orthogonal_and_then_permutations():
    rng = np.random.default_rng(5)
    gmm = random_gmm(rng, 5)
    old = planted(rng, gmm, 2)
    new = grow(gmm, old, 8, seed=1).basis
    assert np.array_equal(new[:, :, :2], old.basis)
    assert np.array_equal(new, grow(gmm, old, 8, seed=1).basis)
    assert not np.allclose(new, grow(gmm, old, 8, seed=2).basis)
    white = new / np.sqrt(gmm.variances)[:, :, None]
    unit = white / np.linalg.norm(white, axis=1, keepdims=True)
    cosines = unit[:, :, :5].transpose(0, 2, 1) @ unit[:, :, 2:5]
    assert np.abs(cosines - np.eye(5)[:, 2:]).max() < 1e-5
    np.testing.assert_allclose(np.linalg.norm(white[:, :, 2:], axis=1), START_LENGTH, rtol=1e-5)
    elements = np.sort(np.abs(unit), axis=1)
    distances = np.abs(elements[:, :, 5:, None] - elements[:, :, None, :5]).max(axis=1)
    assert distances.min(axis=2).max() < 1e-5
    assert np.linalg.matrix_rank(new.reshape(-1, 8)) == 8


def test_gaussians_with_little_data():
    rng = np.random.default_rng(6)
    gmm = random_gmm(rng, 4, sizes=[3, 1])
    old = planted(rng, gmm, 2)
    ids = np.r_[np.zeros(50, int), 1]  # Gaussian 1 gets one frame; 2 and 3 get none
    speech = []
    for length in [51] + [50] * 39:
        feats = (gmm.means[ids] + rng.normal(size=4))[:length].astype(np.float32)
        speech.append(Batch(feats, Posteriors.from_alignment(ids[:length]), True))
    sums = accumulate(gmm, old, blocks_of(gmm, speech))
    plain, shrunk = (update(gmm, old, sums, prior).basis for prior in (0, 30))
    assert plain[:2].all() and not plain[2:].any() and not shrunk[3].any()
    white = shrunk / np.sqrt(gmm.variances)[:, :, None]
    assert np.linalg.norm(white[2] - white[0]) < 0.05 * np.linalg.norm(white[0])


def test_the_prior_helps_on_new_speech():
    rng = np.random.default_rng(7)
    gmm = random_gmm(rng, 6, sizes=[6] * 30)
    truth = planted(rng, gmm, 2)
    seen, new = (blocks_of(gmm, speak(rng, gmm, truth, 40, 30)) for _ in range(2))
    gains = []
    for prior in 0.0, 30.0:
        *_, found = train(
            gmm, Eigenvoices.empty(gmm), seen, [2] * 6, TrainingOptions(prior_count=prior)
        )
        gains.append(accumulate(gmm, found, new).totals.gain)
    assert gains[1] > gains[0] + 10


def test_counts_are_sparse_and_do_not_depend_on_the_batches():
    rng = np.random.default_rng(8)
    gmm = random_gmm(rng, 10, sizes=[8] * 300)
    feats, post = draw(rng, gmm, 60)
    pruned, whole = (ivector.accumulate(gmm, [Batch(feats, post)], least) for least in (0.001, 0))
    parts = ivector.accumulate(
        gmm, [Batch(feats[a:b], post.cut(a, b)) for a, b in [(0, 25), (25, 60)]], 0
    )
    assert len(pruned.gaussians) < 90 and pruned.occupancies.sum() == pytest.approx(60, abs=0.05)
    for a, b in zip(vars(whole).values(), vars(parts).values(), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-6)


@pytest.mark.skipif(not compiled.native, reason="the kernels are not compiled")
@pytest.mark.parametrize("level", ["avx512", "avx2", "plain"])
@pytest.mark.parametrize(("dim", "rank"), [(1, 1), (2, 5), (13, 12), (39, 32), (40, 23)])
def test_the_kernels_equal_their_twins(level, dim, rank):
    rng, size = np.random.default_rng(rank), rank * (rank + 1) // 2
    gmm = random_gmm(rng, dim)
    truth = planted(rng, gmm, rank)
    block = CountsBlock.of(
        gmm, [ivector.accumulate(gmm, [batch]) for batch in speak(rng, gmm, truth, 7, 20)]
    )
    grams, squares = rng.standard_normal((90, size), np.float32), rng.normal(size=(7, size))
    means, results = rng.normal(size=(7, rank)), []
    try:
        if not compiled.native.select(level):
            pytest.skip(f"this processor has no {level}")
        for each in compiled, twins:
            linear, quadratic = np.ones((7, rank)), np.ones((7, size), np.float32)
            left, right = np.ones((90, size)), np.ones((90, dim, rank))
            each.project(*block[:2], gmm.precisions, truth.basis, grams, linear, quadratic)
            each.spread(*block[:2], means, squares, left, right)
            results.append((linear, quadratic, left, right))
    finally:
        compiled.native.select(kernels.level)
    for got, want in zip(*results, strict=True):
        np.testing.assert_allclose(got, want, rtol=0, atol=1e-5 * np.abs(want).max())
    with pytest.raises(ValueError, match="range"):
        compiled.spread(*block[:2], means[:6], squares[:6], left, right)
    with pytest.raises(ValueError, match="shapes"):
        compiled.project(
            block[0], block[1][1:], gmm.precisions, truth.basis, grams, linear, quadratic
        )
