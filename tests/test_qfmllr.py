"""Quick fMLLR against exact fMLLR and the paper's equations."""

from dataclasses import replace

import numpy as np
import pytest
from synthetic import draw, numerical_gradient, random_gmm, random_transform
from test_fmllr import DIM, auxiliary, speaker

import qfmllr
from qfmllr import kernels
from qfmllr.adapt.fmllr import Fmllr, FmllrOptions
from qfmllr.adapt.fmllr.update import SINGULAR, update_rows
from qfmllr.adapt.qfmllr import Qfmllr, QuickOptions
from qfmllr.adapt.qfmllr.subspace import precision_subspace
from qfmllr.adapt.speech import Batch
from qfmllr.adapt.structure import blocks_of
from qfmllr.model.gmm import Gmm
from qfmllr.model.methods.transforms import identity
from qfmllr.model.stats.fmllr import ClassStats


def lopsided_speaker():
    """The speaker uses only Gaussians that are far sharper in one dimension than the rest."""
    rng = np.random.default_rng(3)
    gmm = random_gmm(rng, DIM, (1,) * 300)
    variances = gmm.variances.copy()
    variances[:9, 0] /= 12
    gmm = Gmm.from_moments(gmm.weights, gmm.means, variances, gmm.offsets)
    used = Gmm.from_moments(gmm.weights[:9], gmm.means[:9], variances[:9], gmm.offsets[:10])
    return gmm, *draw(rng, used, 3000, random_transform(rng, DIM))


def test_the_subspace_is_the_papers():
    gmm = random_gmm(np.random.default_rng(0), DIM)
    s = np.average(gmm.variances, axis=0, weights=gmm.weights)
    scaled = s / gmm.variances
    v = gmm.weights * (DIM / scaled.sum(axis=1)) ** 2
    vectors = np.linalg.eigh((scaled.T * v) @ scaled / v.sum())[1][:, -2:]
    projection, basis, _ = precision_subspace(gmm, 2)
    np.testing.assert_allclose(
        basis @ projection, vectors / s[:, None] @ (vectors.T * s), atol=1e-4
    )
    assert projection[0].min() > 0 and basis[:, 0].min() > 0


@pytest.mark.parametrize(
    "options", [{}, {"refine": 0}, {"safe": True}, {"num_em_iters": 3}, {"prior_count": 50}]
)
def test_full_rank_equals_fmllr(options):
    shared = {name: value for name, value in options.items() if name not in ("refine", "safe")}
    quick = qfmllr.estimate_qfmllr(*speaker(), rank=DIM, **options)
    np.testing.assert_allclose(quick, qfmllr.estimate_fmllr(*speaker(), **shared), atol=2e-5)


@pytest.mark.parametrize("rank", [1, 2, 4])
def test_the_safe_variant_overstates_precisions_and_never_loses(rank):
    gmm, feats, post = data = lopsided_speaker()
    _, basis, rows = precision_subspace(gmm, rank, safe=True)
    margins = rows[:, :rank] @ basis.T / gmm.precisions
    np.testing.assert_allclose(margins.min(axis=1), 1, atol=1e-4)
    scores = [qfmllr.log_likelihood(gmm, feats, post)]
    for rounds in range(1, 7):
        w = qfmllr.estimate_qfmllr(*data, rank=rank, safe=True, refine=0, num_em_iters=rounds)
        scores.append(qfmllr.log_likelihood(*data, w))
    assert np.diff(scores).min() > 0


@pytest.mark.parametrize("mirrored", [False, True])
def test_the_closed_form_equals_the_converged_row_update(mirrored):
    gmm, feats, post = speaker()
    estimator = Qfmllr(gmm, FmllrOptions(), QuickOptions(rank=1))
    flipped = feats * np.where(np.arange(DIM) == 0, -1 if mirrored else 1, 1).astype(np.float32)
    (stats,) = estimator.accumulate([Batch(flipped, post)], estimator.start())
    start, scales = (stats.point, stats.gradient), stats.basis[:, 0].copy()
    w, gain = kernels.closed_form(*start, stats.scatters[0], scales, stats.count, SINGULAR)
    assert gain == pytest.approx(stats.gain(w), rel=1e-9)
    assert np.linalg.det(w[:, :-1]) > 0
    assert np.abs(numerical_gradient(stats.gain, w)).max() < 1e-6 * stats.count
    if not mirrored:
        swept = update_rows(*start, stats.matrices(), stats.count, blocks_of("full", "", DIM), 2000)
        np.testing.assert_allclose(w, swept, atol=1e-8)


@pytest.mark.parametrize("data", [speaker(), lopsided_speaker()])
@pytest.mark.parametrize(
    "options", [{}, {"prior_count": 500}, {"update_type": "block", "blocks": "2"}]
)
def test_refinement_reaches_the_exact_optimum(data, options):
    exact = qfmllr.estimate_fmllr(*data, num_iters=500, **options)
    refined = qfmllr.estimate_qfmllr(*data, rank=1, refine=40, refine_tolerance=0, **options)
    np.testing.assert_allclose(refined, exact, atol=2e-4)


@pytest.mark.parametrize("data", [speaker(), lopsided_speaker()])
def test_the_defaults_reach_the_exact_gain(data):
    function = auxiliary(*data)
    quick, exact = function(qfmllr.estimate_qfmllr(*data)), function(qfmllr.estimate_fmllr(*data))
    assert quick - function(identity(DIM)) > 0.99 * (exact - function(identity(DIM)))


@pytest.mark.parametrize(
    "options", [{"num_em_iters": 4}, {"rank": 1, "refine": 0, "num_em_iters": 12}]
)
def test_a_planted_transform_is_recovered(options):
    planted = random_transform(np.random.default_rng(1), DIM)
    w = qfmllr.estimate_qfmllr(*speaker(40000, planted), **options)
    np.testing.assert_allclose(w, planted, atol=0.02)


def test_an_overshoot_is_refused_and_the_doubling_factor_cures_it():
    data = lopsided_speaker()
    with pytest.warns(UserWarning, match="likelihood fell"):
        np.testing.assert_array_equal(
            qfmllr.estimate_qfmllr(*data, rank=1, refine=0), identity(DIM)
        )
    patient = qfmllr.estimate_qfmllr(*data, rank=1, refine=0, num_em_iters=40)
    start, exact = (
        qfmllr.log_likelihood(*data),
        qfmllr.log_likelihood(*data, qfmllr.estimate_fmllr(*data)),
    )
    assert qfmllr.log_likelihood(*data, patient) - start > 0.8 * (exact - start)


@pytest.mark.parametrize("left", [-1, 0.01])
def test_a_row_whose_g_is_indefinite_or_nearly_so_falls_back_to_rank_one(left):
    gmm, feats, post = speaker()
    two, one = (Qfmllr(gmm, FmllrOptions(), QuickOptions(rank=rank)) for rank in (2, 1))
    (stats,) = two.accumulate([Batch(feats, post)], two.start())
    stats.scatters[1] = stats.scatters[0]
    stats.basis = stats.basis[:, :1] * [1, 0]
    stats.basis[2, 1] = (left - 1) * stats.basis[2, 0]  # row 2 keeps `left` of its rank-1 G
    estimate = two.update(ClassStats([stats]), two.start())
    wanted = one.update(one.accumulate([Batch(feats, post)], one.start()), one.start())
    assert "not positive definite, or barely, in 1 of 6 rows" in estimate.warnings[0]
    np.testing.assert_allclose(estimate.transforms.matrices, wanted.transforms.matrices, atol=1e-4)


def test_the_gradient_is_exact_at_any_rank():
    gmm, feats, post = speaker()
    exact, quick = Fmllr(gmm, FmllrOptions()), Qfmllr(gmm, FmllrOptions(), QuickOptions(rank=1))
    point = replace(exact.start(), matrices=random_transform(np.random.default_rng(5), DIM)[None])
    (want,), (got,) = (
        estimator.accumulate([Batch(feats, post)], point) for estimator in (exact, quick)
    )
    np.testing.assert_array_equal(got.gradient, want.gradient)
    np.testing.assert_allclose(got.precisions, want.scatters[:, -1, -1], rtol=1e-5)
