"""Exact fMLLR's mathematics, and the prior."""

import numpy as np
import pytest
from synthetic import draw, numerical_gradient, random_gmm, random_transform

import qfmllr
from qfmllr.adapt.fmllr import Fmllr, FmllrOptions
from qfmllr.adapt.fmllr.prior import expected_stats
from qfmllr.adapt.speech import Batch, rebatched
from qfmllr.adapt.structure import blocks_of, free_entries
from qfmllr.model.methods.transforms import identity, log_det

DIM = 6
FORMS = [{"update_type": kind, "blocks": "2:4"} for kind in ("full", "block", "diag", "offset")]


def speaker(frames=3000, planted=None, seed=0):
    rng = np.random.default_rng(seed)
    gmm = random_gmm(rng, DIM)
    planted = random_transform(rng, DIM) if planted is None else planted
    return gmm, *draw(rng, gmm, frames, planted)


def free_in(form):
    return free_entries(form["update_type"], blocks_of(form["update_type"], "2:4", DIM), DIM)


def auxiliary(gmm, feats, post):
    """Gales's (25), written out frame by frame."""
    shares = gmm.posteriors(feats, post)[0]
    frames = feats[shares.frames()].astype(np.float64)

    def function(w):
        misses = frames @ w[:, :-1].T + w[:, -1] - gmm.means[shares.ids]
        squares = (misses**2 / gmm.variances[shares.ids]).sum(axis=1)
        return (shares.total() * log_det(w) - 0.5 * shares.weights @ squares) / shares.total()

    return function


@pytest.mark.parametrize(
    "form", [*FORMS, {**FORMS[0], "elementwise": True}, {**FORMS[1], "elementwise": True}]
)
def test_gradient_vanishes_in_the_free_entries(form):
    gmm, feats, post = speaker()
    w = qfmllr.estimate_fmllr(gmm, feats, post, num_iters=200, **form)
    function, free = auxiliary(gmm, feats, post), free_in(form)
    assert np.abs(numerical_gradient(function, identity(DIM))[free]).max() > 0.05
    assert np.abs(numerical_gradient(function, w.astype(np.float64))[free]).max() < 2e-5
    np.testing.assert_array_equal(w[~free], identity(DIM)[~free])


@pytest.mark.parametrize("form", FORMS)
def test_a_planted_transform_is_recovered(form):
    planted = np.where(
        free_in(form), random_transform(np.random.default_rng(1), DIM), identity(DIM)
    )
    w = qfmllr.estimate_fmllr(*speaker(40000, planted), num_em_iters=4, **form)
    np.testing.assert_allclose(w, planted, atol=0.02)


@pytest.mark.parametrize("form", [*FORMS, {"elementwise": True, "num_iters": 1}, {"num_iters": 1}])
def test_likelihood_never_falls(form):
    data = speaker()
    scores = [qfmllr.log_likelihood(*data)]
    for rounds in range(1, 5):
        w = qfmllr.estimate_fmllr(*data, num_em_iters=rounds, **form)
        scores.append(qfmllr.log_likelihood(*data, w))
    assert scores[1] > scores[0] + 10
    assert np.diff(scores).min() > -0.01


def test_the_reported_gain_is_the_auxiliary_functions():
    gmm, feats, post = speaker(9000)
    for prior in (0.0, 2000.0):
        estimate = Fmllr(gmm, FmllrOptions(prior_count=prior)).estimate(
            rebatched([Batch(feats, post)])
        )
        function = auxiliary(gmm, feats, post)
        gain = function(estimate.transforms.matrices[0]) - function(identity(DIM))
        assert estimate.count == 9000
        assert estimate.gain / 9000 == pytest.approx(gain, rel=1e-5)


def test_the_prior_is_the_models_own_expected_statistics():
    gmm, feats, post = speaker(300000, identity(DIM))
    estimator = Fmllr(gmm, FmllrOptions())
    (drawn,) = estimator.accumulate([Batch(feats, post)], estimator.start())
    expected = expected_stats(gmm, np.arange(gmm.num_gaussians), len(feats))
    for name in ("gradient", "scatters"):
        want = getattr(expected, name)
        np.testing.assert_allclose(getattr(drawn, name), want, atol=0.02 * np.abs(want).max())


@pytest.mark.parametrize("estimate", [qfmllr.estimate_fmllr, qfmllr.estimate_qfmllr])
def test_the_prior_gains_on_other_speech_where_plain_fmllr_loses(estimate):
    gmm, feats, post = speaker(3000)
    little, rest = (gmm, feats[:12], post.cut(0, 12)), (gmm, feats[12:], post.cut(12, 3000))
    plain, held = estimate(*little, min_count=0), estimate(*little, prior_count=30)
    assert qfmllr.log_likelihood(*rest, plain) < qfmllr.log_likelihood(*rest)
    assert qfmllr.log_likelihood(*rest, held) > qfmllr.log_likelihood(*rest)


@pytest.mark.parametrize(
    ("frames", "options", "cause"),
    [
        (500, {}, "not above the minimum"),
        (5, {"min_count": 0}, "singular"),
        (900, {"det_window": "5:9"}, "window"),
    ],
)
def test_weak_evidence_keeps_the_start(frames, options, cause):
    with pytest.warns(UserWarning, match=cause):
        w = qfmllr.estimate_fmllr(*speaker(frames), **options)
    np.testing.assert_array_equal(w, identity(DIM))


def test_the_library_refuses_what_does_not_fit():
    gmm, feats, post = speaker(600)
    for arguments, cause in [
        ((feats[:, 1:], post), r"needs \(T, 6\)"),
        ((feats[1:], post), "599 frames"),
        ((feats, post.ids + 100), "pdfs 0 to 29"),
        ((feats * np.nan, post), "NaN"),
        ((feats,), "single GMM"),
    ]:
        with pytest.raises(qfmllr.QfmllrError, match=cause):
            qfmllr.estimate_fmllr(gmm, *arguments)
