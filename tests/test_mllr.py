"""Mean and variance transforms and principal components, against dense textbook computations."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal
from synthetic import draw, numerical_gradient, random_gmm, random_transform
from test_fmllr import DIM, FORMS, free_in

import qfmllr
from qfmllr.adapt.mllr import Mllr, MllrOptions
from qfmllr.adapt.speech import Batch, log_likelihood
from qfmllr.model.gmm import Gmm
from qfmllr.model.methods.results import VARIANCE_TYPES, ModelTransforms
from qfmllr.model.methods.transforms import identity
from qfmllr.model.regtree import RegressionTree


def covariances(kind, gmm, h):
    roots = np.sqrt(gmm.variances)[:, :, None] * np.eye(gmm.dim)
    return h @ roots @ roots @ h.T if kind == "efficient-full" else roots @ h @ roots


def speaker(frames=3000, w=None, kind="diag", h=None, seed=0):
    rng = np.random.default_rng(seed)
    gmm = random_gmm(rng, DIM)
    w = random_transform(rng, DIM) if w is None else w
    post = draw(rng, gmm, frames)[1]
    chosen = np.searchsorted(np.cumsum(gmm.weights), post.ids + 0.001 + 0.998 * rng.random(frames))
    roots = np.linalg.cholesky(covariances(kind, gmm, np.eye(DIM) if h is None else h))
    noise = np.einsum("tij,tj->ti", roots[chosen], rng.normal(size=(frames, DIM)))
    return gmm, (gmm.means[chosen] @ w[:, :-1].T + w[:, -1] + noise).astype(np.float32), post


def planted_variance(kind):
    h = random_transform(np.random.default_rng(2), DIM)[:, :-1]
    return {"diag": np.diag(np.diag(h) ** 2), "normalized-full": h @ h.T, "efficient-full": h}[kind]


def auxiliary(gmm, feats, post):
    """Gales's (1), written out with dense covariances."""
    shares = gmm.posteriors(feats, post)[0]

    def function(w, kind="diag", h=None):
        full = covariances(kind, gmm, np.eye(DIM) if h is None else h)
        misses = feats[shares.frames()] - (gmm.means @ w[:, :-1].T + w[:, -1])[shares.ids]
        squares = np.einsum("ei,eij,ej->e", misses, np.linalg.inv(full)[shares.ids], misses)
        return (
            -0.5 * shares.weights @ (squares + np.linalg.slogdet(full)[1][shares.ids]) / len(feats)
        )

    return function


def estimate(gmm, feats, post, **options):
    result = Mllr(gmm, MllrOptions(**options)).estimate([Batch(feats, post)])
    assert not result.warnings
    return result


def likelihood(gmm, feats, post, transforms):
    scorer = transforms.scorer(gmm, RegressionTree.single(gmm))
    return log_likelihood(gmm, scorer, [Batch(feats, post)])


@pytest.mark.parametrize("elementwise", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_the_means_gradient_vanishes(form, elementwise):
    data, free = speaker(), free_in(form)
    w = qfmllr.estimate_mllr(*data, elementwise=elementwise, **form)
    assert np.abs(numerical_gradient(auxiliary(*data), identity(DIM))[free]).max() > 0.05
    assert np.abs(numerical_gradient(auxiliary(*data), w.astype(np.float64))[free]).max() < 1e-5
    np.testing.assert_array_equal(w[~free], identity(DIM)[~free])


@pytest.mark.parametrize("form", [*FORMS, {"update_type": "full", "method": "wpc"}])
def test_a_planted_mean_transform_is_recovered(form):
    planted = np.where(
        free_in(form), random_transform(np.random.default_rng(1), DIM), identity(DIM)
    )
    w = qfmllr.estimate_mllr(*speaker(40000, planted), num_em_iters=4, **form)
    np.testing.assert_allclose(w, planted, atol=0.02)


@pytest.mark.parametrize("kind", VARIANCE_TYPES)
def test_the_variances_gradient_vanishes(kind):
    data = speaker(kind=kind, h=planted_variance(kind))
    result, function = estimate(*data, variance=kind, num_iters=500), auxiliary(*data)
    w, h = result.transforms.matrices[0], result.transforms.variance_matrices[0]
    gradient = numerical_gradient(lambda h: function(w, kind, h), h)
    assert np.abs(np.diag(gradient) if kind == "diag" else gradient).max() < 1e-4
    assert result.gain / 3000 == pytest.approx(
        function(w, kind, h) - function(identity(DIM)), rel=1e-4
    )


@pytest.mark.parametrize("kind", VARIANCE_TYPES)
def test_the_means_are_optimal_under_the_current_variance_transform(kind):
    gmm, feats, post = data = speaker(kind=kind, h=planted_variance(kind))
    estimator, h = Mllr(gmm, MllrOptions(variance=kind)), planted_variance(kind)
    stats = estimator.accumulate([Batch(feats, post)], estimator.start())
    w = estimator.update(
        stats, replace(estimator.start(), variance_matrices=h[None])
    ).transforms.matrices[0]
    function = auxiliary(*data)
    assert np.abs(numerical_gradient(lambda w: function(w, kind, h), w)).max() < 1e-5


@pytest.mark.parametrize("kind", VARIANCE_TYPES)
def test_a_planted_variance_transform_is_recovered(kind):
    gmm, feats, post = speaker(40000, kind=kind, h=planted_variance(kind))
    h = estimate(gmm, feats, post, variance=kind, num_em_iters=4).transforms.variance_matrices[0]
    got, want = (covariances(kind, gmm, matrix) for matrix in (h, planted_variance(kind)))
    assert np.linalg.norm(got - want) < 0.03 * np.linalg.norm(want)


@pytest.mark.parametrize("kind", VARIANCE_TYPES)
def test_inequality_15_and_likelihood_never_falls(kind):
    data = speaker(kind=kind, h=planted_variance(kind))
    stages = [ModelTransforms.identity(DIM, 1), estimate(*data).transforms]
    for rounds in (1, 2, 3):
        options = MllrOptions(variance=kind, num_em_iters=rounds)
        stages.append(Mllr(data[0], options).estimate([Batch(*data[1:])]).transforms)
    rises = np.diff([likelihood(*data, stage) for stage in stages])
    assert rises[:2].min() > 10 and rises.min() > -0.05


@pytest.mark.parametrize("kind", VARIANCE_TYPES)
def test_likelihoods_equal_dense_gaussians(kind):
    gmm, feats, post = speaker(20)
    rng = np.random.default_rng(4)
    ws, hs = (
        np.array([random_transform(rng, DIM) for _ in "ab"]),
        planted_variance(kind) * np.array([[[1]], [[2]]]),
    )
    tree = RegressionTree(np.array([2, 2, 2]), rng.integers(2, size=gmm.num_gaussians), gmm.sizes)
    scorer = ModelTransforms(ws, np.arange(2), kind, hs).scorer(gmm, tree)
    dense = [
        multivariate_normal.logpdf(
            feats, ws[c] @ np.r_[gmm.means[m], 1], covariances(kind, gmm, hs[c])[m]
        )
        for m, c in enumerate(tree.base_of)
    ]
    want = logsumexp((np.transpose(dense) + np.log(gmm.weights)).reshape(20, -1, 3), axis=2)
    np.testing.assert_allclose(scorer.log_likelihoods(feats), want, atol=1e-3)
    assert scorer.posteriors(feats, post)[1] == pytest.approx(want[np.arange(20), post.ids].sum())


def test_rank_deficient_statistics_are_fitted_and_leave_the_rest_alone():
    rng = np.random.default_rng(0)
    gmm = random_gmm(rng, DIM, (1,) * 30)
    pdfs = np.arange(1500) % 3  # three Gaussians cannot fix seven numbers a row
    feats = gmm.means[pdfs] + [0.5, -0.5, 0.2] @ np.eye(3, DIM) + rng.normal(size=(1500, DIM))
    w = qfmllr.estimate_mllr(gmm, feats, pdfs)
    averages = [feats[pdfs == pdf].mean(axis=0) for pdf in range(3)]
    np.testing.assert_allclose(qfmllr.adapt_model(gmm, w).means[:3], averages, atol=1e-4)
    assert np.abs(w - identity(DIM)).max() < 1


def test_the_full_covariance_solution():
    gmm, feats, post = speaker()
    sums = gmm.gaussian_sums(feats, gmm.posteriors(feats, post)[0]).sums

    def solve(h):
        precisions = np.linalg.inv(covariances("efficient-full", gmm, h))
        return qfmllr.full_covariance_mllr(sums[:, 0], sums[:, 1:], gmm.means, precisions)

    np.testing.assert_allclose(
        solve(np.eye(DIM)), qfmllr.estimate_mllr(gmm, feats, post), atol=1e-5
    )
    h, function = planted_variance("efficient-full"), auxiliary(gmm, feats, post)
    assert (
        np.abs(numerical_gradient(lambda w: function(w, "efficient-full", h), solve(h))).max()
        < 1e-6
    )


@pytest.mark.parametrize("form", FORMS[:2])
@pytest.mark.parametrize("eigenvectors", ["model", "speaker"])
@pytest.mark.parametrize("toward", ["zero", "identity"])
@pytest.mark.parametrize(
    "method", [{"method": "pc", "num_components": DIM}, {"method": "wpc", "wpc_k": 0}]
)
def test_all_components_and_no_weighting_equal_mllr(form, eigenvectors, toward, method):
    w = qfmllr.estimate_mllr(
        *speaker(), eigenvectors=eigenvectors, shrink_toward=toward, **method, **form
    )
    np.testing.assert_allclose(w, qfmllr.estimate_mllr(*speaker(), **form), atol=1e-5)


def test_pc_mllr_is_optimal_within_its_components():
    data = speaker()
    w = qfmllr.estimate_mllr(*data, method="pc", num_components=2, eigenvectors="model").astype(
        np.float64
    )
    _, sizes, directions = np.linalg.svd((w - identity(DIM))[:, :-1])
    gradient = numerical_gradient(auxiliary(*data), w)
    assert sizes[2] < 1e-5 < sizes[1]
    assert np.abs(np.c_[gradient[:, :-1] @ directions[:2].T, gradient[:, -1]]).max() < 1e-4
    assert np.abs(gradient).max() > 0.05


def test_wpc_mllr_with_the_speakers_eigenvectors_is_ridge_regression():
    gmm, feats, _ = data = speaker()
    w = qfmllr.estimate_mllr(
        *data, method="wpc", wpc_k=900, eigenvectors="speaker", shrink_toward="zero"
    )
    units = np.sqrt(np.average(gmm.variances, axis=0, weights=gmm.weights))

    def penalised(w):
        return auxiliary(*data)(w) - 450 / len(feats) * np.sum(
            (w[:, :-1] * units / units[:, None]) ** 2
        )

    assert np.abs(numerical_gradient(penalised, w.astype(np.float64))).max() < 1e-4


def test_unstandardised_components_are_those_of_equation_10():
    gmm, feats, post = speaker()
    scale = np.geomspace(0.1, 10, DIM)
    gmm = gmm.with_means(gmm.means * scale, gmm.variances * scale**2)
    scatter = np.zeros((DIM, DIM))
    for weights in (gmm.weights[:, None] * gmm.precisions).T:
        centred = gmm.means - np.average(gmm.means, axis=0, weights=weights)
        scatter += centred.T @ (weights[:, None] * centred)
    dropped = np.linalg.eigh(scatter)[1][:, :-2]

    def change_along_dropped(standardize):
        options = {"method": "pc", "num_components": 2, "eigenvectors": "model"}
        w = qfmllr.estimate_mllr(gmm, feats * scale, post, standardize=standardize, **options)
        return np.abs((w - identity(DIM))[:, :-1] @ dropped).max()

    assert change_along_dropped(False) < 1e-4 and change_along_dropped(True) > 1e-2


def test_the_default_k_does_not_depend_on_scale_or_model_size():
    gmm, feats, post = speaker(150)
    w, scale = qfmllr.estimate_mllr(gmm, feats, post, method="wpc"), np.geomspace(0.01, 30, DIM)
    moments = np.tile(gmm.means * scale, (2, 1)), np.tile(gmm.variances * scale**2, (2, 1))
    other = Gmm.from_moments(np.tile(gmm.weights, 2), *moments, np.arange(61) * 3)
    scaled = qfmllr.estimate_mllr(other, feats * scale, post, method="wpc")
    assert np.abs(w - identity(DIM)).max() > 0.05
    np.testing.assert_allclose(scaled / scale[:, None] * np.r_[scale, 1], w, atol=1e-3)


@pytest.mark.parametrize(("frames", "k"), [(400, 1000), (2000, 200)])
def test_auto_k_falls_as_the_speech_grows(frames, k):
    auto, same, other = (
        qfmllr.estimate_mllr(*speaker(frames), method="wpc", wpc_k=each)
        for each in ("auto", k, 500)
    )
    np.testing.assert_allclose(auto, same, atol=1e-5)
    assert np.abs(auto - other).max() > 1e-3


def test_the_flag_takes_a_number_or_auto(corpus, run):
    def estimate(k, **options):
        inputs = "--spk2utt=ark:spk2utt", "final.mdl", "scp:feats.scp", "ark:post.ark"
        return run("est-mllr", "--method=wpc", f"--wpc-k={k}", *inputs, "ark,t:-", **options)

    assert len({estimate(k).stdout for k in ("auto", "1000", "2e3")}) == 3
    assert "--wpc-k" in estimate("often", fails=True).error
    with pytest.raises(qfmllr.QfmllrError, match="wpc_k is 'often'; it must be a number or 'auto'"):
        MllrOptions(wpc_k="often")


def in_papers_form(gmm, feats, post, **options):
    form = {"eigenvectors": "model", "shrink_toward": "zero", "standardize": False, "min_count": 0}
    return Mllr(gmm, MllrOptions(**form | options)).estimate([Batch(feats, post)])


def test_fixed_eigenvalues_are_those_of_one_frame():
    data = speaker(500)
    fixed, scaled, other = (
        in_papers_form(
            *data, method="wpc", wpc_k=k, fixed_eigenvalues=fixed, refuse_worse=False
        ).transforms.matrices
        for k, fixed in ((2, True), (2 * 500, False), (2, False))
    )
    np.testing.assert_allclose(fixed, scaled, atol=1e-4)
    assert np.abs(fixed - other).max() > 0.01


def test_feature_scales_give_the_components_of_scaled_features():
    (gmm, feats, post), scale = speaker(), np.geomspace(0.1, 10, DIM)
    options = {"method": "pc", "num_components": 2, "refuse_worse": False}
    other = gmm.with_means(gmm.means * scale, gmm.variances * scale**2)
    scaled = in_papers_form(other, (feats * scale).astype(np.float32), post, **options)
    listed = in_papers_form(gmm, feats, post, feature_scales=":".join(map(str, scale)), **options)
    expected = scaled.transforms.matrices[0] / scale[:, None] * np.r_[scale, 1]
    np.testing.assert_allclose(listed.transforms.matrices[0], expected, atol=1e-3)
    with pytest.raises(qfmllr.QfmllrError, match=f"must be {DIM} positive numbers"):
        in_papers_form(gmm, feats, post, feature_scales="1:2", **options)


def test_only_the_papers_form_takes_an_update_that_loses():
    refused, taken = (
        in_papers_form(*speaker(), method="pc", num_components=1, refuse_worse=refuse)
        for refuse in (True, False)
    )
    assert not refused.updated and taken.updated and taken.gain < 0
