"""The learned fMLLR prior: its mathematics, its file, and its ways into the estimators."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from synthetic import (
    BY_SPEAKER,
    assert_same_tables,
    draw,
    load,
    numerical_gradient,
    random_gmm,
    random_transform,
)

import qfmllr
from qfmllr import QfmllrError, kernels
from qfmllr.adapt.fmllr.prior import expected_stats
from qfmllr.adapt.prior.update import LearnedPrior
from qfmllr.adapt.prior.whitening import Whitening
from qfmllr.kernels import prior as kernel
from qfmllr.kernels.twins import prior as twin
from qfmllr.model.methods.fmllr_prior import ModelMoments
from qfmllr.model.methods.transforms import compose, identity

DATA = Path(__file__).parent / "data"


class Population:
    """Speakers who differ from a typical one mostly in three directions."""

    def __init__(self, dim, gmm=None):
        self.rng = np.random.default_rng(dim)
        self.gmm = gmm or random_gmm(self.rng, dim)
        size = 0.3 / np.sqrt(dim)
        self._typical = random_transform(self.rng, dim, size / 2)
        self._directions = size / 3 * self.rng.normal(size=(3, dim, dim + 1))

    def voice(self):
        own = 0.002 * self.rng.normal(size=self._typical.shape)
        return self._typical + np.tensordot(self.rng.normal(size=3), self._directions, 1) + own

    def voices(self, count):
        return {f"speaker{n}": self.voice() for n in range(count)}

    def prior(self, count=20, **options):
        return qfmllr.train_fmllr_prior(self.gmm, self.voices(count), **options)

    def speech(self, frames, voice=None):
        return draw(self.rng, self.gmm, frames, self.voice() if voice is None else voice)


def dense_h(moments, origin):
    """H as a matrix over the entries of a transform, from the whitening."""
    d = len(origin)
    white = Whitening(moments, origin).white(np.eye(d * (d + 1)).reshape(-1, d, d + 1))
    return white @ white.T


def test_h_is_the_expected_curvature_where_gaussians_share_their_variances():
    rng = np.random.default_rng(0)
    gmm, origin = random_gmm(rng, 4), random_transform(rng, 4)
    gmm = gmm.with_means(gmm.means + 1, np.broadcast_to(gmm.variances[0], gmm.means.shape))
    frame = expected_stats(gmm, np.arange(gmm.num_gaussians), 1.0)
    h = dense_h(ModelMoments.of(gmm), origin)
    for change in 1e-4 * rng.normal(size=(5, 4, 5)):
        step = (compose(identity(4) + change, origin) - origin).ravel()
        assert -2 * frame.gain(identity(4) + change) == pytest.approx(step @ h @ step, rel=1e-3)


@pytest.mark.parametrize("frames", [6, 200, 5000])
def test_the_estimate_maximises_the_posterior_written_out_in_full(frames):
    people = Population(4)
    prior = people.prior(8)
    stats = qfmllr.accumulate_stats(people.gmm, *people.speech(frames))[0]
    rows = prior.deviations.reshape(-1, 20).astype(np.float64)
    floor = np.linalg.inv(prior.floor_count * dense_h(prior.moments, prior.mean))
    precision = np.linalg.inv(rows.T @ rows + floor)

    def posterior(w):
        away = (w - prior.mean).ravel()
        return prior.weight_of(stats.count) * stats.gain(w) - away @ precision @ away / 2

    update = LearnedPrior(prior).maximise(stats, tolerance=1e-12)
    before, after = (numerical_gradient(posterior, w) for w in (prior.mean, update.matrix))
    assert np.abs(after).max() < 1e-3 * np.abs(before).max()
    assert update.gain == pytest.approx(stats.gain(update.matrix))
    usual = LearnedPrior(prior).maximise(stats).matrix
    possible = posterior(update.matrix) - posterior(prior.mean)
    assert posterior(update.matrix) - posterior(usual) < 0.02 * possible


@pytest.mark.parametrize("level", ["avx512", "avx2", "plain"])
@pytest.mark.parametrize("dim", [1, 2, 7, 8, 15, 39, 40])
def test_the_kernel_agrees_with_its_twin(dim, level, monkeypatch):
    if not (kernel.native and kernel.native.select(level)):
        pytest.skip(f"there are no {level} kernels here")
    try:
        people = Population(dim)
        learned = LearnedPrior(people.prior())
        stats = qfmllr.accumulate_stats(people.gmm, *people.speech(300))[0]
        got = learned.maximise(stats)
        monkeypatch.setattr("qfmllr.adapt.prior.update.most_probable", twin.most_probable)
        np.testing.assert_allclose(got.matrix, learned.maximise(stats).matrix, atol=1e-5)
    finally:
        kernel.native.select(kernels.level)


def test_a_second_of_speech_helps_other_speech_more_than_with_a_count_prior():
    people = Population(13)
    prior, gains = people.prior(), np.zeros(3)
    for voice in people.voices(5).values():
        heard, later = people.speech(100, voice), people.speech(1000, voice)
        by_count = qfmllr.estimate_qfmllr(people.gmm, *heard, prior_count=300)
        learned = qfmllr.estimate_qfmllr(people.gmm, *heard, prior=prior)
        scores = [qfmllr.log_likelihood(people.gmm, *later, w) for w in (by_count, learned, voice)]
        gains += np.array(scores) - qfmllr.log_likelihood(people.gmm, *later)
    assert gains[0] < 0.8 * gains[2] < gains[1]


def test_much_speech_outweighs_the_prior_even_for_a_stranger():
    people = Population(13)
    speech = people.speech(30_000, random_transform(people.rng, 13, 0.05))
    plain = qfmllr.estimate_fmllr(people.gmm, *speech)
    for estimate in (qfmllr.estimate_fmllr, qfmllr.estimate_qfmllr):
        learned = estimate(people.gmm, *speech, prior=people.prior(max_count=1e6))
        assert learned.gain == pytest.approx(plain.gain, rel=0.01)
        beyond = estimate(people.gmm, *speech, prior=people.prior())
        np.testing.assert_array_equal(beyond, estimate(people.gmm, *speech))


def test_every_route_gives_the_same_transform():
    people = Population(8)
    gmm, prior, (feats, post) = people.gmm, people.prior(), people.speech(240)
    exact = qfmllr.estimate_fmllr(gmm, feats, post, prior=prior)
    moved = np.abs(exact - prior.mean).max()
    quick = qfmllr.estimate_qfmllr(gmm, feats, post, prior=prior)
    np.testing.assert_allclose(quick, exact, atol=1e-3 * moved)
    stats = qfmllr.accumulate_stats(gmm, feats, post)
    np.testing.assert_allclose(qfmllr.estimate_fmllr(gmm, stats, prior=prior), exact, atol=1e-6)
    stats = qfmllr.accumulate_stats(gmm, feats, post, kind="qfmllr")
    approximate = qfmllr.estimate_qfmllr(gmm, stats, prior=prior)
    np.testing.assert_allclose(approximate, exact, atol=0.1 * moved)
    for kind in ("fmllr", "qfmllr"):
        adapter = qfmllr.IncrementalAdapter(gmm, kind, prior=prior)
        for at in range(0, 240, 4):  # fewer frames than dimensions, at first
            assert adapter.update(feats[at : at + 4], post.cut(at, at + 4)).updated
        np.testing.assert_allclose(adapter.transform, exact, atol=0.15 * moved)


def test_classes_share_the_prior():
    people = Population(5)
    tree, voice = qfmllr.make_regtree(people.gmm, 2), people.voice()
    speech = people.speech(8000, voice)
    found = qfmllr.estimate_qfmllr(
        people.gmm, *speech, regtree=tree, prior=people.prior(max_count=1e6)
    )
    np.testing.assert_allclose(found, [voice, voice], atol=0.1)


def test_a_few_unlike_speakers_make_a_prior_that_does_not_hold_a_stranger_back():
    rng = np.random.default_rng(0)
    gmm, voices = random_gmm(rng, 13), [random_transform(rng, 13) for _ in range(6)]
    prior = qfmllr.train_fmllr_prior(gmm, voices[1:])
    heard, later = draw(rng, gmm, 300, voices[0]), draw(rng, gmm, 2000, voices[0])
    by_count, learned = (
        qfmllr.log_likelihood(gmm, *later, qfmllr.estimate_qfmllr(gmm, *heard, **options))
        - qfmllr.log_likelihood(gmm, *later)
        for options in ({"prior_count": 300}, {"prior": prior})
    )
    assert learned > 0.9 * by_count > 0


def test_many_speakers_are_reduced_to_their_main_directions():
    people = Population(6)
    voices = people.voices(300)
    whole, small = (qfmllr.train_fmllr_prior(people.gmm, voices, max_rank=n) for n in (300, 3))
    assert len(small.deviations) == 3
    want, got = (np.tensordot(p.deviations, p.deviations, (0, 0)) for p in (whole, small))
    np.testing.assert_allclose(got, want, atol=0.01 * want.max())


@pytest.mark.parametrize(
    ("odd", "cause"),
    [
        (identity(5), "is the identity"),
        (np.zeros((5, 6)), "is singular"),
        (np.diag([-1, 1, 1, 1, 1]), "a reflection"),
        (30 * identity(5), "far from all others"),
    ],
)
def test_transforms_that_describe_no_speaker_are_left_out(odd, cause):
    people = Population(5)
    voices = people.voices(6)
    with pytest.warns(UserWarning, match=f"'odd' is left out: .*{cause}"):
        prior = qfmllr.train_fmllr_prior(people.gmm, {"odd": odd, **voices})
    np.testing.assert_array_equal(prior.mean, qfmllr.train_fmllr_prior(people.gmm, voices).mean)


def test_what_cannot_work_is_named():
    people = Population(5)
    gmm, prior, speech = people.gmm, people.prior(), people.speech(50)
    for transforms, message in [
        (people.voices(4), "at least 5 speakers, but there are 4"),
        ([], "there are 0"),
        ([identity(5)] * 9, "0 of 9 .*identity"),
        ([people.voice()] * 9, "very same transform"),
        ([identity(6)] * 9, r"transforms\[0\]: the transform is 6 x 7"),
        ("ark:trans.1", "read_table"),
    ]:
        with pytest.raises(QfmllrError, match=message):
            qfmllr.train_fmllr_prior(gmm, transforms)
    other = gmm.with_means(gmm.means * 1.01)
    for options, message in [
        ({"prior": Population(5, other).prior()}, "another model"),
        ({"prior": Population(6).prior()}, "dimension 6, but the model 5"),
        ({"prior": 300}, "prior_count"),
        ({"prior": prior, "prior_count": 9}, "two priors"),
        ({"prior": prior, "update_type": "diag"}, "leave out update_type"),
        ({"prior": prior, "init_transform": identity(5)}, "leave out init_transform"),
    ]:
        with pytest.raises(QfmllrError, match=message):
            qfmllr.estimate_qfmllr(gmm, *speech, **options)


@pytest.mark.parametrize("form", ["bin", "txt"])
def test_a_stored_prior_gives_the_stored_transform(form):
    system, path = DATA / "transforms-v1", DATA / f"fmllr-prior-v1.{form}"
    stats = load(system / "fmllr-stats.ark", "stats")["ann"]
    tree, prior = qfmllr.load(system / "regtree"), qfmllr.load(path)
    assert (prior.num_speakers, prior.floor_count, prior.growth_count) == (6, 18, 500)
    found = qfmllr.estimate_fmllr(system / "final.mdl", stats, regtree=tree, prior=path)
    np.testing.assert_allclose(found[0], qfmllr.load(DATA / "fmllr-prior-v1.expected"), atol=0.01)


def test_a_damaged_prior_is_refused(tmp_path):
    prior, path = qfmllr.load(DATA / "fmllr-prior-v1.bin"), tmp_path / "prior"
    for damage, message in [
        ({"mean": prior.mean[1:]}, "do not fit together"),
        ({"mean": prior.mean * 0}, "singular"),
        ({"deviations": prior.deviations * np.nan}, "NaN"),
        ({"floor_count": 0.0}, "not positive"),
    ]:
        qfmllr.save(path, replace(prior, **damage))
        with pytest.raises(QfmllrError, match=message):
            qfmllr.load(path)
    text = (DATA / "fmllr-prior-v1.txt").read_text()
    path.write_text(text.replace("<Version> 1", "<Version> 2"))
    with pytest.raises(QfmllrError, match="version 2; upgrade"):
        qfmllr.load(path)
    whole = (DATA / "fmllr-prior-v1.bin").read_bytes()
    for length in range(0, len(whole) - 1, 23):
        path.write_bytes(whole[:length])
        with pytest.raises(QfmllrError):
            qfmllr.load(path)


def test_the_programs(run, corpus):
    voices = Population(5, corpus.model.gmm).voices(8)
    qfmllr.write_table("ark:trans", {**voices, "quiet": identity(5)})
    log = run("train-fmllr-prior", "final.mdl", "ark:trans", "prior").log
    assert "key 'quiet': the transform is the identity" in log and "from 8 speakers" in log

    run("est-fmllr", "--prior=prior", *BY_SPEAKER, "ark:exact")
    ann = [
        [table[key] for key in corpus.groups["ann"]] for table in (corpus.feats, corpus.posteriors)
    ]
    want = qfmllr.estimate_fmllr(corpus.model, *ann, prior="prior")
    np.testing.assert_allclose(load("exact")["ann"], want, atol=1e-5)
    assert np.abs(want - qfmllr.estimate_fmllr(corpus.model, *ann)).max() > 0.01
    run("est-qfmllr", "--prior=prior", *BY_SPEAKER, "ark:quick")
    assert_same_tables(load("quick"), load("exact"), 1e-4)
    run("acc-stats", *BY_SPEAKER, "ark:stats")
    run("est-fmllr", "--prior=prior", "--from-stats", "final.mdl", "ark:stats", "ark:later")
    assert_same_tables(load("later"), load("exact"), 1e-4)
    run("est-qfmllr", "--prior=prior", "--incremental", *BY_SPEAKER, "ark:stream")
    first = qfmllr.estimate_fmllr(corpus.model, ann[0][0], ann[1][0], prior="prior")
    np.testing.assert_allclose(load("stream")["ann-1"], first, atol=0.02)

    error = run("est-fmllr", "--prior=trans", *BY_SPEAKER, "ark:out", fails=True).error
    assert "'trans'" in error and "train-fmllr-prior" in error
    start = "--prior=prior", "--init-transform=ark:exact"
    assert "--init-transform" in run("est-fmllr", *start, *BY_SPEAKER, "ark:out", fails=True).error
    assert (
        "there are 3" in run("train-fmllr-prior", "final.mdl", "ark:exact", "p", fails=True).error
    )
