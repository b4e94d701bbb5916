"""Finding a model's front end and companions, and what a data directory says of its features."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import tones
from conftest import ROOT
from synthetic import load
from test_adapt import MODEL, ctm, samples_of, table, template, truth, write_data  # noqa: F401

import qfmllr
from qfmllr import QfmllrError, adapt_corpus, read_table
from qfmllr.asr import anchors
from qfmllr.frontend.features import cmvn_stats
from qfmllr.frontend.mfcc import KaldiMfcc, KaldiMfccOptions, dither_seed
from qfmllr.io.files import write_object
from qfmllr.io.kaldi.models import read_model, write_model
from qfmllr.io.kaldi.objects import DOUBLE_MATRIX
from qfmllr.workflow.system import find_system, open_system

pytestmark = pytest.mark.usefixtures("truth")
KEYS = [f"ann-{number}" for number in range(4)]


def write_anns_data(folder="data/ann", **tables):
    audio = {key: f"audio/ann/{key[-1]}.wav" for key in KEYS}
    text = {key: Path(f"audio/ann/{key[-1]}.txt").read_text().strip() for key in KEYS}
    write_data(folder, wav_scp=audio, text=text, utt2spk=dict.fromkeys(KEYS, "ann"), **tables)


def test_the_config_of_a_clone_is_not_taken_for_the_models():
    shutil.copy(ROOT / "conf/mfcc.conf", "conf/mfcc.conf")
    with pytest.raises(QfmllrError, match=r"there is no mfcc\.conf"):
        adapt_corpus(MODEL, "audio", "out")


def test_the_place_of_the_config_does_not_choose_the_cepstra():
    adapt_corpus(MODEL, "audio", "out")
    shutil.copytree(MODEL, "moved")
    shutil.copytree("data/lang", "moved/lang")
    shutil.copy("conf/mfcc.conf", "moved")
    for options in ({}, {"mfcc_config": "conf/mfcc.conf"}):
        adapt_corpus("moved", "audio", "again", **options)
        assert Path("again/feats.ark").read_bytes() == Path("out/feats.ark").read_bytes()


def test_a_record_names_the_front_end_and_only_our_older_directories_are_guessed():
    Path("old/lang").mkdir(parents=True)
    for name in ("final.mdl", "mfcc.conf", "cmvn_opts", "lang/lexicon.txt"):
        Path("old", name).touch()
    assert find_system("old").front_end_kind == "compute-mfcc"
    Path("old/front_end").write_text("<QfmllrFrontEnd> <Version> 1 <Kind> kaldi\r\n")
    assert find_system("old").front_end_kind == "kaldi"
    shutil.copy(ROOT / "tests/data/front_end.v1", f"{MODEL}/front_end")
    assert find_system(MODEL).front_end_kind == "compute-mfcc"
    Path("old/front_end").write_text("<QfmllrFrontEnd> <Version> 2 <Kind> kaldi\n")
    with pytest.raises(QfmllrError, match=r"old/front_end.*upgrade"):
        find_system("old")


def test_times_follow_the_frame_shift_of_stored_features(run):
    write_anns_data()
    words = "--config=conf/mfcc.conf", "--frame-shift=15", "scp:data/ann/wav.scp"
    run("compute-mfcc-feats", *words, "ark,scp:feats.ark,data/ann/feats.scp")
    adapt_corpus(MODEL, "audio", "usual")
    Path("data/ann/frame_shift").write_text("0.015\n")
    assert "frame_shift' is 0.015 s" in run("adapt", MODEL, "data/ann", "out").log
    for key in KEYS:
        got, want = ctm("out/words.ctm")[key], ctm("usual/words.ctm")[key]
        np.testing.assert_allclose([w[1:] for w in got], [w[1:] for w in want], atol=0.05)
    assert Path("out/frame_shift").read_text() == "0.015\n"
    Path("data/ann/frame_shift").write_text("fast\n")
    assert "frame_shift': expected" in run("adapt", MODEL, "data/ann", "out", fails=True).error


@pytest.mark.parametrize("name", ["spk2warp", "utt2warp"])
def test_vtln_warps_are_applied_to_audio_and_carried_over(name):
    warps = {"ann": "0.9"} if name == "spk2warp" else dict.fromkeys(KEYS, "0.9")
    write_anns_data(**{name: warps, "vad_scp": dict.fromkeys(KEYS, "vad.ark:1")})
    adapt_corpus(MODEL, "data/ann", "out", passes=0)
    mfcc = KaldiMfcc(KaldiMfccOptions(sample_frequency=8000.0, num_ceps=8, vtln_warp=0.9))
    cepstra = [mfcc.compute(samples_of(f"audio/ann/{k[-1]}.wav"), dither_seed(k)) for k in KEYS]
    want = open_system(MODEL).pipeline.apply_to_speaker(cepstra)
    got = [feats for _, feats in read_table("scp:out/feats.scp")]
    np.testing.assert_allclose(np.vstack(got), np.vstack(want), atol=1e-3)
    assert table(f"out/{name}") == warps and list(table("out/vad.scp")) == KEYS
    Path("data/ann", name).write_text("someone 1.1\n")
    with pytest.raises(QfmllrError, match=f"{name}', key 'ann"):
        adapt_corpus(MODEL, "data/ann", "out")


def test_an_online_directory_starts_from_its_online_alignment_model():
    shutil.copytree(MODEL, "exp/online")
    model = read_model(f"{MODEL}/final.mdl")
    wider = model.gmm.with_means(model.gmm.means, 2 * model.gmm.variances)
    write_model("exp/online/final.oalimdl", model._replace(gmm=wider))
    Path("exp/online/conf").mkdir()
    for name in ("cmvn_opts", "conf/online_cmvn.conf"):
        Path("exp/online", name).touch()
    cepstra = open_system(MODEL).checked_front_end().cepstra(samples_of("audio/cy/0.wav"), 0)
    write_object("exp/online/global_cmvn.stats", DOUBLE_MATRIX, cmvn_stats(cepstra))
    assert open_system("exp/online").pipeline.online

    row = adapt_corpus("exp/online", "audio/cy/0.wav", "out", passes=0).total
    (feats,), (ids,) = load("out/feats.ark").values(), load("out/ali.ark", "int-vector").values()
    want = qfmllr.log_likelihood(qfmllr.read_model("exp/online/final.oalimdl"), feats, ids)
    assert row.loglike_before == pytest.approx(want / len(ids), abs=0.01)


def test_the_fallback_prior_is_gone_for_whole_speakers():
    def transform(speaker, **options):
        adapt_corpus(MODEL, speaker, "out", method="fmllr", **options)
        return load("out/trans.ark")["dee"]

    tones.write_speakers(Path("much"), {"dee": 1.08}, utterances=30)
    np.testing.assert_array_equal(transform("much"), transform("much", prior_count=0))
    assert np.abs(transform("much", prior_count=300) - transform("much")).max() > 0.01
    tones.write_speakers(Path("little"), {"dee": 1.08}, utterances=1)
    faded, full = transform("little"), transform("little", prior_count=300)
    assert 0 < np.abs(faded - full).max() < 0.2 * np.abs(full - np.eye(*full.shape)).max()


def test_an_adapter_warns_of_a_low_sample_rate():
    samples, _, _ = tones.speak(np.random.default_rng(0), ["ONE", "TWO"], rate=7000)
    with pytest.warns(UserWarning, match="sample rate of 7000 Hz"):
        qfmllr.Adapter(MODEL).adapt(samples, 7000, "one two")


def test_the_align_program_handles_long_audio_as_adapt_does(run):
    rng = np.random.default_rng(4)
    samples, _, times = tones.speak(rng, words := tones.sentence(rng, 260))
    start, stop = (round(times[index][1] * tones.RATE) for index in (30, 33))
    samples[start:stop] = rng.normal(0, 300, stop - start)  # three words are not heard
    tones.write_wav("long/a.wav", samples)
    Path("long/a.txt").write_text(" ".join(words))
    adapt_corpus(MODEL, "long", "out", method="fmllr", passes=0, repair=False)
    run("align", f"{MODEL}/final.mdl", "data/lang", "scp:out/feats.scp", "out/text", "ark:ali")
    got, want = load("ali", "int-vector")["a"], load("out/ali.ark", "int-vector")["a"]
    assert len(want) > anchors.LONG_FRAMES and np.mean(got == want) > 0.98
