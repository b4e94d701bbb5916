"""MAP, and the MLLR down a regression tree that may come before it."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from synthetic import draw, random_gmm, random_model, random_transform
from test_kaldi_programs import kaldi

from qfmllr import QfmllrError, accumulate_stats, estimate_map, read_model, write_table
from qfmllr.adapt.map import ModelAdapter, ModelOptions
from qfmllr.adapt.map.accumulation import add_for_both_models, of_each_model
from qfmllr.adapt.map.tuning import TUNING
from qfmllr.adapt.speech import Batch

DIM = 5
POPULATION = replace(TUNING.update, mllr_leaves=8)


def expected_sums(counts, means, variances):
    """The sums of gamma [1, x, x^2] that such Gaussians give on average."""
    return counts[:, None] * np.hstack([np.ones((len(counts), 1)), means, variances + means**2])


def shares_by_gaussian(gmm, feats, pdfs):
    """(T, M) posteriors within each frame's pdf, by their definition."""
    distances = (feats[:, None].astype(float) - gmm.means) ** 2 / gmm.variances
    scores = np.log(gmm.weights) - 0.5 * (distances + np.log(gmm.variances)).sum(axis=2)
    scores[gmm.pdf_of != pdfs[:, None]] = -np.inf
    shares = np.exp(scores - scores.max(axis=1, keepdims=True))
    return shares / shares.sum(axis=1, keepdims=True)


def whole(corpus):
    return [np.concatenate(list(table.values())) for table in (corpus.feats, corpus.alignments)]


def test_a_known_transform_moves_even_the_gaussians_without_speech():
    rng = np.random.default_rng(0)
    gmm, transform = random_gmm(rng, DIM), random_transform(rng, DIM, 0.2)
    means, variances = gmm.means @ transform[:, :-1].T + transform[:, -1], 1.5 * gmm.variances
    heard = np.arange(gmm.num_gaussians) % 3 > 0
    sums = expected_sums(2000.0 * heard, means, variances)

    new = ModelAdapter(gmm, POPULATION).adapted(gmm, sums)
    np.testing.assert_allclose(new.means, means, atol=0.02)
    np.testing.assert_allclose(new.variances, variances, rtol=0.02)
    map_alone = ModelAdapter(gmm, ModelOptions()).adapted(gmm, sums)
    np.testing.assert_allclose(map_alone.means[heard], means[heard], atol=0.1)
    np.testing.assert_allclose(map_alone.means[~heard], gmm.means[~heard], atol=1e-5)


def test_a_known_transform_is_recovered_from_frames():
    rng = np.random.default_rng(1)
    model, transform = random_model(rng, DIM), random_transform(rng, DIM)
    means = model.gmm.means @ transform[:, :-1].T + transform[:, -1]
    feats, post = draw(rng, model.gmm.with_means(means, model.gmm.variances), 3000)

    def error(**options):
        new = estimate_map(model, feats, 2 * post.ids + 1, **options)
        return np.abs(new.gmm.means - means).mean()

    assert error(mllr_leaves=4) < 0.7 * error() < 0.5 * np.abs(model.gmm.means - means).mean()


def test_the_change_grows_with_the_speech_and_the_models_own_speech_changes_nothing():
    gmm = random_gmm(np.random.default_rng(2), DIM)
    adapter = ModelAdapter(gmm, POPULATION)
    same = adapter.adapted(gmm, expected_sums(500.0 * gmm.weights, gmm.means, gmm.variances))
    for name in ("weights", "means", "variances"):
        np.testing.assert_allclose(getattr(same, name), getattr(gmm, name), atol=1e-3)
    shifted = expected_sums(gmm.weights, gmm.means + 1, gmm.variances)
    moves = [(adapter.adapted(gmm, n * shifted).means - gmm.means).mean() for n in (0.1, 10, 1000)]
    assert 0 < moves[0] < 0.05 < moves[1] < 0.99 < moves[2] < 1.001


def test_repeated_frames_do_not_collapse_a_variance():
    gmm = random_gmm(np.random.default_rng(3), DIM)
    sums = expected_sums(1e6 * gmm.weights, gmm.means, 0)
    adapter = ModelAdapter(gmm, POPULATION)
    assert (adapter.adapted(gmm, sums).variances > 0.05 * gmm.variances).all()
    with pytest.raises(QfmllrError, match="NaN"):
        adapter.adapted(gmm, np.nan * sums)


def test_both_models_get_their_posteriors_from_the_adapted_frames():
    rng = np.random.default_rng(4)
    gmm = random_gmm(rng, DIM, spread=0.5)
    adapted, post = draw(rng, gmm, 500)
    unadapted = rng.normal(size=adapted.shape).astype(np.float32)
    sums = np.zeros((gmm.num_gaussians, 1 + 4 * DIM))
    add_for_both_models(gmm, Batch(np.hstack([adapted, unadapted]), post), sums)
    shares = shares_by_gaussian(gmm, adapted, post.ids)
    for got, x in zip(of_each_model(sums), (adapted, unadapted), strict=True):
        np.testing.assert_allclose(got, shares.T @ np.c_[np.ones(500), x, x * x], atol=1e-3)


def test_the_defaults_move_only_the_means_with_twenty_frames_of_prior(corpus):
    gmm, (feats, ids) = corpus.model.gmm, whole(corpus)
    shares = shares_by_gaussian(gmm, feats, corpus.model.transitions.pdf_of[ids])
    want = (shares.T @ feats + 20 * gmm.means) / (shares.sum(axis=0)[:, None] + 20)
    new = estimate_map(corpus.model, feats, ids).gmm
    np.testing.assert_allclose(new.means, want, atol=1e-4)
    np.testing.assert_allclose(new.variances, gmm.variances, rtol=1e-5)
    np.testing.assert_allclose(new.weights, gmm.weights, rtol=1e-5)


def test_statistics_add_in_the_programs_and_in_python(corpus, run):
    options = {"update_flags": "mvw", "mllr_leaves": 4}
    feats, ids = whole(corpus)
    want = estimate_map(corpus.model, feats, ids, **options).gmm
    first, second = (
        accumulate_stats(corpus.model, feats[part], ids[part], kind="map")
        for part in (slice(100), slice(100, None))
    )
    from_python = estimate_map(corpus.model, first + second, **options)

    entries, flags = list(corpus.feats.items()), ("--update-flags=mvw", "--mllr-leaves=4")
    for name, own in (("a", entries[:1]), ("b", entries[1:])):
        write_table(f"ark:{name}.ark", own)
        run(
            "acc-stats", "--type=map", "final.mdl", f"ark:{name}.ark", "ark:post.ark", f"ark:{name}"
        )
    run("sum-stats", "ark:a", "ark:b", "ark:sum")
    run("est-map", "--from-stats", *flags, "final.mdl", "ark:sum", "summed.mdl")
    run("est-map", *flags, "final.mdl", "ark:feats.ark", "ark:post.ark", "direct.mdl")
    for model in (from_python, read_model("summed.mdl"), read_model("direct.mdl")):
        for name in ("weights", "means", "variances"):
            np.testing.assert_allclose(getattr(model.gmm, name), getattr(want, name), atol=1e-3)


def test_wrong_statistics_flags_and_names_are_refused(corpus, run):
    model, (feats, ids) = corpus.model, whole(corpus)
    with pytest.raises(QfmllrError, match="another estimator"):
        estimate_map(model, accumulate_stats(model, feats, ids))
    other = random_model(np.random.default_rng(0), DIM, size=2)
    with pytest.raises(QfmllrError, match="the model has 60"):
        estimate_map(other, accumulate_stats(model, feats, ids, kind="map"))
    with pytest.raises(QfmllrError, match="no frame"):
        estimate_map(model, feats, ids, weights=np.zeros(len(ids)))
    with pytest.raises(QfmllrError, match="update_flags"):
        estimate_map(model, feats, ids, update_flags="mt")
    run("est-map", "final.mdl", "ark:feats.ark", "ark:post.ark", "new.zip", fails=True)
    Path("empty").touch()
    run("est-map", "--from-stats", "final.mdl", "ark:empty", "new.mdl", fails=True)
    assert not list(Path().glob("new.*"))


@pytest.mark.skipif("KALDI_ROOT" not in os.environ, reason="KALDI_ROOT is not set")
@pytest.mark.parametrize(("tau", "utterances"), [(20, 12), (20, 1), (5, 2)])
def test_the_model_is_that_of_kaldis_train_map(corpus, run, tau, utterances):
    write_table("ark:some", list(corpus.feats.items())[:utterances])
    kaldi("gmm-acc-stats-ali", "final.mdl", "ark:some", "ark:ali.ark", "acc")
    kaldi("gmm-ismooth-stats", "--smooth-from-model", f"--tau={tau}", "final.mdl", "acc", "smooth")
    flags = "--update-flags=m", "--remove-low-count-gaussians=false"
    kaldi("gmm-est", *flags, "final.mdl", "smooth", "kaldi.mdl")
    run("est-map", f"--tau={tau}", "final.mdl", "ark:some", "ark:post.ark", "ours.mdl")
    ours, theirs = read_model("ours.mdl").gmm, read_model("kaldi.mdl").gmm
    assert np.abs(theirs.means - corpus.model.gmm.means).max() > 0.1
    for name in ("weights", "means", "variances"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-4)
