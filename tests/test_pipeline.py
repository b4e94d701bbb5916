"""From static cepstra to a model's features, and what is said when they do not belong together."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from conftest import shared
from synthetic import add_deltas

from qfmllr import Gmm, QfmllrError, read_model, read_table, write_table
from qfmllr.frontend import features, online_cmvn
from qfmllr.frontend.mfcc import KaldiMfcc, KaldiMfccOptions
from qfmllr.frontend.pipeline import CmvnOptions, Deltas, Pipeline, Splicing
from qfmllr.frontend.samples import read_audio
from qfmllr.io.files import read_object, write_object
from qfmllr.io.kaldi.models import write_model
from qfmllr.io.kaldi.objects import DOUBLE_MATRIX, MATRIX
from qfmllr.model import fit
from qfmllr.model.transitions import Model


@pytest.fixture
def rng(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("m").mkdir()
    return np.random.default_rng(0)


def utterances(rng, dim, lengths=(30, 1, 200)):
    return [rng.normal(3, 2, (length, dim)).astype("f") for length in lengths]


def standard_model(dim):
    return Gmm.from_moments(np.ones(1), np.zeros((1, dim)), np.ones((1, dim)))


def model_feats(run, feats, *options, fails=False):
    write_table("ark:in", {f"u{at}": own for at, own in enumerate(feats)})
    result = run(
        "model-feats", "--print-args=false", *options, "m", "ark:in", "ark:out", fails=fails
    )
    result.feats = [] if fails else [own for _, own in read_table("ark:out")]
    return result


@pytest.mark.parametrize("variances", [False, True])
@pytest.mark.parametrize("kind", ["deltas", "spliced", "linear", "affine"])
def test_a_speakers_cepstra_are_normalised_but_not_the_pitch(rng, kind, variances):
    static, matrix = utterances(rng, 16, (30, 0, 1, 200)), rng.normal(size=(20, 65))
    context = Deltas(2, 3) if kind == "deltas" else Splicing(1, 2)
    own = {"linear": matrix[:, :64], "affine": matrix}.get(kind)
    pipeline = Pipeline(context, own, CmvnOptions(norm_vars=variances), num_pitch=3)
    cepstra = np.vstack(static)[:, :13]
    for feats, found in zip(static, pipeline.apply_to_speaker(static), strict=True):
        x = feats.copy()
        x[:, :13] = (x[:, :13] - cepstra.mean(0)) / (cepstra.std(0) if variances else 1)
        expected = add_deltas(x, 2, 3) if kind == "deltas" else features.splice(x, 1, 2)
        if own is not None:
            expected = expected @ matrix[:, :64].T + (kind == "affine") * matrix[:, 64]
        assert (found.dtype, found.shape) == ("f", (len(x), pipeline.output_dim(16)))
        np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_long_utterance_takes_little_more_than_its_result(rng):
    pipeline = Pipeline(Splicing(3, 3), rng.normal(size=(40, 91)))
    static = utterances(rng, 13, [50000])
    tracemalloc.start()
    (result,) = pipeline.apply_to_speaker(static)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < result.nbytes + 1e6


@pytest.mark.parametrize("folder", ["m", "m/conf"])
def test_an_ivector_extractors_directory(run, rng, monkeypatch, folder):
    static, matrix = utterances(rng, 40), rng.normal(size=(40, 281))
    Path(folder).mkdir(exist_ok=True)
    Path(folder, "splice.conf").write_text("--left-context=3\n--right-context=3\n")
    Path(folder, "online_cmvn.conf").write_text(
        "# for apply-cmvn-online\n--cmn-window=50\n--speaker-frames=25\n--global-frames=10\n"
    )
    write_object("m/final.mat", MATRIX, matrix)
    write_object("m/global_cmvn.stats", DOUBLE_MATRIX, features.cmvn_stats(np.full((99, 40), 7.0)))
    Path("utt2spk").write_text("u0 s\nu1 s\nu2 s\n")
    written = model_feats(run, static, "--utt2spk=ark:utt2spk").feats
    monkeypatch.setattr(online_cmvn, "_FRAMES_A_BLOCK", 60)
    in_memory = Pipeline.read("m").apply_to_speaker(static)

    for at, feats in enumerate(static):
        speaker_mean, means = np.vstack(static[:at]).mean(0) if at else 0, []
        for t in range(len(feats)):
            window = feats[max(0, t - 49) : t + 1]
            from_speaker = min(50 - len(window), 25 if at else 0)
            from_global = min(50 - len(window) - from_speaker, 10)
            total = window.sum(0) + from_speaker * speaker_mean + from_global * 7
            means.append(total / (len(window) + from_speaker + from_global))
        expected = features.splice(feats - means, 3, 3) @ matrix[:, :-1].T + matrix[:, -1]
        np.testing.assert_allclose(written[at], expected, atol=1e-3)
        np.testing.assert_allclose(in_memory[at], expected, atol=1e-3)

    Path("m/global_cmvn.stats").unlink()
    with pytest.raises(QfmllrError, match=r"global_cmvn\.stats"):
        Pipeline.read("m")


@pytest.mark.parametrize(
    "name, text, cause",
    [
        ("cmvn_opts", "--norm-means=false --norm-vars=true", "needs --norm-means"),
        ("delta_opts", "--delta-window=0", "at least 1"),
        ("delta_opts", "--delta-order=99999", "over 200 frames"),
        ("splice_opts", "--left-context=-1", "at least 0"),
        ("splice_opts", "3 3", "expected --option=value"),
    ],
)
def test_wrong_option_files_are_named(rng, name, text, cause):
    Path("m", name).write_text(text)
    with pytest.raises(QfmllrError, match=f"{name}.*{cause}"):
        Pipeline.read("m")


def test_one_file_of_statistics_serves_all(run, rng):
    static = utterances(rng, 4)
    Path("m/delta_opts").write_text("--delta-order=0")
    write_object("cmvn.ark", DOUBLE_MATRIX, features.cmvn_stats(np.full((9, 4), 2.0)))
    found = model_feats(run, static, "--cmvn-stats=cmvn.ark").feats
    np.testing.assert_allclose(np.vstack(found), np.vstack(static) - 2)
    error = model_feats(run, utterances(rng, 5), "--cmvn-stats=cmvn.ark", fails=True).error
    assert "'cmvn.ark' holds no statistics of dimension 5" in error


def test_the_width_alone_does_not_make_features_final(run, rng):
    Path("m/splice_opts").write_text("--left-context=3 --right-context=3\n")
    write_object("m/final.mat", MATRIX, rng.normal(size=(40, 91)))
    final = [rng.normal(size=(50, 40)).astype("f")]
    assert "no model there" in model_feats(run, final).log

    write_model("m/final.mdl", Model(standard_model(40)))
    result = model_feats(run, final, "--strict")
    assert (result.feats[0] == final[0]).all() and "taken for final.mat's output" in result.log
    cepstra = [10 * final[0]]
    assert "high-resolution cepstra" in model_feats(run, cepstra, fails=True).error
    assert "DO NOT FIT THE MODEL" in model_feats(run, cepstra, "--as-is", fails=True).error
    Path("hires.conf").write_text("--num-mel-bins=40\n--num_ceps=40 # all of them\n")
    error = model_feats(run, final, "--mfcc-config=hires.conf", fails=True).error
    assert "'hires.conf' says they are cepstra" in error


def test_a_directory_with_no_pipeline_says_so(run, rng):
    static = utterances(rng, 4)
    result = model_feats(run, static)
    assert "WARNING (model-feats) no feature pipeline was found in 'm'" in result.log
    assert (np.vstack(result.feats) == np.vstack(static)).all()
    write_model("m/final.mdl", Model(standard_model(12)))
    result = model_feats(run, static)
    assert "Kaldi's default is applied" in result.log and result.feats[0].shape == (30, 12)


def test_the_expected_likelihood_is_that_of_the_models_own_data(rng):
    means, deviations = 30 * rng.normal(size=(3, 8)), rng.uniform(0.5, 4, (3, 8))
    weights = np.array([0.7, 0.2, 0.1])
    gmm, drawn = Gmm.from_moments(weights, means, deviations**2), rng.choice(3, 20000, p=weights)
    feats = rng.normal(means[drawn], deviations[drawn]).astype("f")
    own = gmm.log_likelihoods(feats).mean()
    assert fit.expected_log_likelihood(gmm) == pytest.approx(own, abs=0.1)
    assert fit.likelihood_misfit(gmm, own) is None
    assert "mean may not have been removed" in fit.likelihood_misfit(gmm, own - 2 * 8)
    assert "filterbanks" in fit.likelihood_misfit(gmm, own - 30 * 8)
    assert fit.features_misfit(gmm, np.r_[feats[:50], np.full((500, 8), -99, "f")]) is None
    assert fit.gain_misfit(40, 15.0) is None and "gained 2500" in fit.gain_misfit(40, 2500.0)


def test_real_speech_fits_a_real_model_in_noise_too_but_other_features_do_not(rng, reference):
    gmm = read_model(reference / "an4/sat.mdl").gmm
    pipeline = Pipeline(Splicing(4, 4), read_object(f"{reference}/an4/lda.mat", MATRIX))
    samples = read_audio(str(shared("mfa/acoustic_corpus.flac")), 16000).samples
    mfcc = KaldiMfcc(KaldiMfccOptions(use_energy=False)).compute
    for audio in samples, samples + rng.normal(0, samples.std(), len(samples)):
        assert fit.features_misfit(gmm, pipeline.apply_to_speaker([mfcc(audio)])[0]) is None
    assert "mean may not" in fit.features_misfit(gmm, pipeline.apply(mfcc(samples), None))
    hires = KaldiMfcc(KaldiMfccOptions(num_mel_bins=40, num_ceps=40)).compute(samples)
    assert "filterbanks" in fit.features_misfit(gmm, hires - hires.mean(0))
