"""Kaldi's online i-vectors: the kernels, the mathematics, the files and the library."""

import contextlib
import io
import os
from dataclasses import replace

import numpy as np
import online_speech
import pytest
from online_speech import DIM, OPTIONS, speaker_of, utterances

import qfmllr
from qfmllr import QfmllrError, kernels
from qfmllr.adapt.online_ivector import estimator
from qfmllr.adapt.online_ivector.accumulation import FrameTotals, Inference, Sums, frame_scatters
from qfmllr.adapt.online_ivector.options import UpdateOptions
from qfmllr.adapt.online_ivector.ubm import Selector
from qfmllr.arrays import round_up
from qfmllr.frontend.features import cmvn_stats
from qfmllr.io.files import put_object, read_object
from qfmllr.io.kaldi.online_ivector.objects import IVECTOR_MODEL, IVECTOR_MODEL_STATS
from qfmllr.kernels.online_ivector import native
from qfmllr.kernels.twins import online_ivector as twins
from qfmllr.model.gmm import Gmm
from qfmllr.model.methods.online_ivector import pack, unpack


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def floats(rng, *shape):
    return rng.normal(size=shape).astype(np.float32)


def random_ubm(rng, g, d):
    weights = rng.dirichlet(np.ones(g))
    return Gmm.from_moments(weights, 0.7 * floats(rng, g, d), rng.uniform(0.5, 1.5, (g, d)))


@pytest.mark.skipif(not native, reason="the kernels are not compiled")
class TestKernels:
    @pytest.fixture(autouse=True, params=["avx512", "avx2", "plain"])
    def instruction_set(self, request):
        if not native.select(request.param):
            pytest.skip(f"this processor has no {request.param}")
        yield
        native.select(kernels.level)

    @pytest.mark.parametrize(("d", "first", "own"), [(1, 0, 0), (13, 7, 25), (40, 90, 8.5)])
    @pytest.mark.parametrize("variances", [False, True])
    def test_normalisation(self, rng, d, first, own, variances):
        x = 5 + floats(rng, 120, d + 2)[:, :d]
        priors = np.array([cmvn_stats(floats(rng, n, d)) for n in (30, 50)])
        got, want = np.empty((2, 120 - first, d), np.float32)
        native.online_cmvn(x, 40, priors, (own, 10), variances, got)
        twins.online_cmvn(x, 40, priors, (own, 10), variances, want)
        np.testing.assert_allclose(got, want, atol=1e-5)

    @pytest.mark.parametrize(
        ("g", "d", "most", "min_post"), [(1, 1, 5, 0.1), (17, 9, 17, 0), (150, 40, 5, 0.025)]
    )
    @pytest.mark.parametrize("is_weighted", [False, True])
    def test_selection(self, rng, monkeypatch, g, d, most, min_post, is_weighted):
        select, x = Selector(random_ubm(rng, g, d), most, min_post, 0.1), floats(rng, 101, d)
        weights = rng.choice(np.float32([0, 0.01, 0.3, 1, 2, -1]), 101) if is_weighted else None
        got, got_total = select(x, weights)
        monkeypatch.setattr(
            "qfmllr.adapt.online_ivector.ubm.select_gaussians", twins.select_gaussians
        )
        want, want_total = select(x, weights)
        assert got.offsets.tolist() == want.offsets.tolist()
        assert got.ids.tolist() == want.ids.tolist()
        np.testing.assert_allclose(got.weights, want.weights, atol=1e-5)
        assert got_total == pytest.approx(want_total, rel=1e-5)

    @pytest.mark.parametrize(("d", "n"), [(1, 1), (5, 3), (7, 16), (20, 37), (40, 100)])
    @pytest.mark.parametrize("max_count", [0, 4])
    def test_online_ivectors(self, rng, d, n, max_count):
        mask = twins.triangle_mask(n)
        m = np.pad(
            floats(rng, 9, d, n) / np.float32(np.arange(n) + 1), ((0, 0), (0, 0), (0, -n % 16))
        )
        quadratic = (m.transpose(0, 2, 1) @ m)[:, : len(mask)][:, mask]
        tables = floats(rng, 9, d), twins.compact(m.reshape(9, -1)), twins.compact(quadratic)
        x, weights = floats(rng, 150, d), np.float32(np.arange(150) > 3)
        post, _ = Selector(random_ubm(rng, 9, d), 3, 0.05, 0.1)(x, weights)
        bounds, results = np.int32([0, 1, 1, *range(11, 150, 10), 150]), []
        for kernel in (native, twins):
            speaker = [np.zeros(size, np.float32) for size in (mask.sum(), *[round_up(n, 16)] * 2)]
            rows = np.empty((len(bounds) - 1, n), np.float32)
            count = kernel.online_ivectors(tables, x, post, bounds, speaker, 0.0, max_count, rows)
            results.append((rows, *speaker, count))
        for got, want in zip(*results, strict=True):
            np.testing.assert_allclose(got, want, atol=5e-4 * np.abs(want).max())
        assert not rows[:2].any() and rows[2].any()

    @pytest.mark.parametrize("n", [1, 6, 8, 37])
    def test_solving(self, rng, n):
        a, b = rng.normal(size=(3, n, n + 2)), rng.normal(size=(3, 2, n))
        matrices = a @ a.transpose(0, 2, 1) * np.array([1, -1, 1])[:, None, None]
        results = [(pack(matrices), b.copy(), np.empty(3)) for _ in range(2)]
        native.solve_packed(*results[0])
        twins.solve_packed(*results[1])
        for got, want in zip(*results, strict=True):
            np.testing.assert_allclose(got, want, rtol=1e-7)
        np.testing.assert_allclose(results[0][1][0] @ matrices[0], b[0], atol=1e-9)
        assert np.isnan(results[0][2]).tolist() == [False, True, False]


@pytest.fixture
def planted(rng):
    """A UBM, and speech with its posteriors from a model in which three directions vary."""
    ubm, projections, speech = random_ubm(rng, 4, 5), floats(rng, 4, 5, 3), []
    for _ in range(200):
        ids = rng.integers(4, size=30)
        feats = (ubm.means + projections @ rng.normal(size=3))[ids] + floats(rng, 30, 5)
        speech.append((feats.astype(np.float32), qfmllr.Posteriors.from_alignment(ids)))
    return ubm, projections, speech


def e_step(model, speech):
    sums, totals = [Sums.of([each], 4, 5) for each in speech], FrameTotals(4, 5)
    totals.add(sums, frame_scatters(speech, 4))
    totals.complete(stats := Inference(model).stats(sums), model)
    return stats


def test_the_log_likelihood_is_that_of_the_joint_gaussian(planted):
    from scipy.linalg import block_diag
    from scipy.stats import multivariate_normal

    ubm, _, [(feats, post), *_] = planted
    model = estimator.random_model(ubm, 4, seed=0)
    m = model.projections[post.ids].reshape(-1, 4)
    covariance = m @ m.T + block_diag(*np.linalg.inv(model.precisions)[post.ids])
    want = multivariate_normal(model.means[post.ids].ravel(), covariance).logpdf(feats.ravel())
    want += np.log(model.weights[post.ids]).sum()
    assert e_step(model, [(feats, post)]).log_likelihood == pytest.approx(want, rel=1e-5)


def test_em_climbs_and_finds_a_planted_subspace(planted):
    from scipy.linalg import subspace_angles

    ubm, projections, speech = planted
    model, history = estimator.random_model(ubm, 4, seed=0), []
    for _ in range(8):
        history.append((stats := e_step(model, speech)).log_likelihood)
        model = estimator.update(model, stats, UpdateOptions())
    assert np.diff(history).min() > -0.01 and history[-1] > history[0] + 1000
    angles = subspace_angles(projections.reshape(-1, 3), model.projections.reshape(-1, 4))
    assert angles.max() < 0.1
    np.testing.assert_allclose(model.precisions, np.tile(np.eye(5), (4, 1, 1)), atol=0.2)
    second_moment = unpack(stats.ivector_scatter) / stats.num_ivectors
    np.testing.assert_allclose(second_moment[1:, 1:], np.eye(3), atol=0.05)


@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.parametrize("codec", [IVECTOR_MODEL, IVECTOR_MODEL_STATS], ids=["model", "stats"])
def test_files_come_back_whole_and_damage_gives_an_error(planted, rng, tmp_path, codec, binary):
    model, path = estimator.random_model(planted[0], 2, seed=0), tmp_path / "file"
    value = model if codec is IVECTOR_MODEL else e_step(model, planted[2][:9])

    def read(data):
        path.unlink(missing_ok=True)
        path.write_bytes(data)
        return read_object(str(path), codec)

    put_object(file := io.BytesIO(), codec, value, binary)
    data = file.getvalue()
    for name, got in vars(read(data)).items():
        np.testing.assert_allclose(got, vars(value)[name], rtol=1e-7 if name == "moments" else 0)
    for length in rng.integers(len(data) - 2, size=30):
        with pytest.raises(QfmllrError, match="file'"):
            read(data[:length])
    patches = [b"\xff", b"\x7f", b"\0", b" ", b"-", b"9999999999", b"]", b"\n", b"nan", b""]
    for _ in range(int(os.environ.get("QFMLLR_FUZZ_CASES", 100))):
        damaged = bytearray(data)
        for at in rng.integers(len(data), size=rng.integers(1, 4)):
            damaged[at : at + 1] = patches[rng.integers(10)] if rng.random() < 0.7 else rng.bytes(1)
        with contextlib.suppress(QfmllrError), np.errstate(all="ignore"):  # no other exception
            got = read(damaged)
            if codec is IVECTOR_MODEL and got.means.shape == (4, 5):
                e_step(got, planted[2][:1])
            elif codec is IVECTOR_MODEL_STATS and got.cross.shape == model.projections.shape:
                estimator.update(model, got, replace(UpdateOptions(), gaussian_min_count=1))


@pytest.fixture
def folder(tmp_path):
    online_speech.extractor().save(tmp_path / "extractor")
    return tmp_path / "extractor"


def test_ivectors_tell_new_speakers_apart():
    feats = utterances(8, 3, seed=1)
    last = np.array([online_speech.extractor().extract(each)[-1] for each in feats.values()])
    distances = np.linalg.norm(last[:, None] - last, axis=2) + 1e9 * np.eye(len(last))
    speakers = np.array(list(map(speaker_of, feats)))
    assert np.mean(speakers[distances.argmin(axis=1)] == speakers) > 0.75  # chance is 0.09


@pytest.mark.parametrize("period", [1, 10, 700])
def test_chunks_give_the_rows_of_the_whole(folder, rng, period):
    extractor = qfmllr.OnlineIvectorExtractor(folder, ivector_period=period, max_count=50)
    long = np.concatenate(list(utterances().values())[:11])
    assert len(long) > 4096
    for feats in (long[:1], long, long[:0], long[:31]):
        weights = rng.choice([0, 0.5, 1], len(feats))
        whole = extractor.extract(feats, "whole", weights)
        assert whole.shape == (-(-len(feats) // period), 5)
        stream, cuts = extractor.stream("chunks"), np.sort(rng.integers(len(feats) + 1, size=200))
        chunks = zip(np.split(feats, cuts), np.split(weights, cuts), strict=True)
        rows = [stream.accept(*chunk) for chunk in chunks]
        np.testing.assert_array_equal(np.concatenate([*rows, stream.finish()]), whole)


def test_each_speaker_has_a_state(folder):
    extractor, (first, second, *_) = qfmllr.OnlineIvectorExtractor(folder), utterances().values()
    fresh = extractor.extract(second)
    settled = extractor.extract(first, "ann")[-1]
    extractor.stream("bob").accept(first)  # never finished
    np.testing.assert_array_equal(extractor.extract(second, "bob"), fresh)
    start = extractor.extract(second, "ann")[0]
    assert np.linalg.norm(start - settled) < 0.2 * np.linalg.norm(fresh[0] - settled)
    extractor.forget("ann")
    np.testing.assert_array_equal(extractor.extract(second, "ann"), fresh)


def test_a_row_comes_as_soon_as_its_right_context_has():
    stream, feats = online_speech.extractor().stream(), utterances()["s00-0"]
    assert [t for t in range(25) if len(stream.accept(feats[t]))] == [1, 11, 21]
    stream.finish()
    with pytest.raises(QfmllrError, match="is finished"):
        stream.accept(feats)


def test_the_library_names_what_is_wrong(tmp_path):
    extract, feats = online_speech.extractor().extract, utterances()
    train, one = qfmllr.train_online_ivector, feats["s00-0"]
    for call, message in [
        (lambda: extract(one[:, 1:]), f"dimension {DIM - 1}, but the extractor takes {DIM}"),
        (lambda: extract(one * np.nan), "NaN"),
        (lambda: extract(one, weights=[1, 2]), f"weights must be {len(one)}"),
        (lambda: qfmllr.OnlineIvectorExtractor(tmp_path), "has no final.ie"),
        (lambda: train(feats, gaussians=3), "no option gaussians"),
        (lambda: train(feats, ["ann"], **OPTIONS), "each of the 60 utterances"),
        (lambda: train(feats), "support at most num_gaussians=\\d+ and ivector_dim=59"),
        (lambda: train(feats, **OPTIONS | {"pca_dim": 25}), "only 24 directions"),
    ]:
        with pytest.raises(QfmllrError, match=message):
            call()
    with pytest.warns(UserWarning, match="Gaussians, not 512"):
        train(feats, **OPTIONS | {"num_gaussians": 512, "num_iters": 1})
