"""Features that are surely not the model's are an error; speech that is only difficult is not."""

from pathlib import Path

import numpy as np
import pytest
import soundfile
from conftest import shared
from synthetic import load
from test_adapt import MODEL, samples_of, template, truth  # noqa: F401

from qfmllr import Adapter, QfmllrError, adapt_corpus, write_table

MISFIT = "DO NOT FIT THE MODEL"


def native_speech():
    """Five seconds of LibriSpeech, twice."""
    path = next(
        path
        for path in sorted(shared("cases/inputs/ignored-srt").rglob("*"))
        if path.suffix in (".wav", ".flac")
    )
    return np.tile(soundfile.read(path)[0], 2)


@pytest.fixture
def tri3b(tmp_path, monkeypatch):
    """A 16 kHz model in its recipe; and the same in bare/, where nothing names its front end."""
    model = shared("kaldi-reference/mini-librispeech/exp/tri3b")
    monkeypatch.chdir(tmp_path)
    Path("bare").mkdir()
    for path in model.iterdir():
        Path("bare", path.name).symlink_to(path)
    for rate in 8000, 16000:
        Path(f"{rate}.conf").write_text(f"--use-energy=false\n--sample-frequency={rate}\n")
    return model


def test_a_wrong_rate_is_refused_with_or_without_the_models_own_config(tri3b):
    for model, remedy in (tri3b, "leave out mfcc_config"), ("bare", "--sample-frequency"):
        adapter = Adapter(model, mfcc_config="8000.conf", graph=tri3b / "graph")
        with pytest.raises(QfmllrError, match=f"{MISFIT}.*16000 Hz.*8000 Hz.*{remedy}"):
            adapter.adapt(native_speech(), 16000)


def test_a_lower_rate_than_an_mfa_models_is_refused_whatever_the_speech(tri3b):
    folder = shared("mfa/trained")
    adapter = Adapter(folder / "so762.zip", lexicon=folder / "so762.dict", mfcc_config="8000.conf")
    with pytest.raises(QfmllrError, match=f"{MISFIT}.*16000 Hz.*8000 Hz"):
        adapter.adapt(native_speech()[:8000], 16000, "the")


def test_the_right_rate_passes_for_noise_the_telephone_and_learners(tri3b):
    clean = native_speech()[: 6 * 16000]
    noisy = clean + np.random.default_rng(0).normal(0, 0.5 * clean.std(), len(clean))
    hertz = np.fft.rfftfreq(len(clean), 1 / 16000)
    telephone = np.fft.irfft(np.fft.rfft(clean) * ((hertz > 300) & (hertz < 3400)))
    learner = soundfile.read(next(shared("cases/recordings/unspoken-text").rglob("*.wav")))[0]
    search = {"graph": tri3b / "graph", "passes": 0, "max_active": 200}
    for samples in noisy, telephone, np.resize(learner, len(clean)):
        assert Adapter("bare", mfcc_config="16000.conf", **search).adapt(samples, 16000).words


def test_cepstra_that_keep_their_mean_are_refused(tri3b):
    Path("bare/cmvn_opts").unlink()
    Path("bare/cmvn_opts").write_text("--norm-means=false\n")
    Path("16000.conf").rename("bare/mfcc.conf")
    with pytest.raises(QfmllrError, match=f"{MISFIT}.*mean may not have been removed"):
        Adapter("bare", graph=tri3b / "graph").adapt(native_speech(), 16000)


@pytest.mark.usefixtures("truth")
def test_decode_keeps_its_earlier_output_if_most_features_are_foreign(run):
    adapt_corpus(MODEL, "audio", "out", passes=0)
    feats = load("out/feats.ark")
    words = "decode", f"{MODEL}/final.mdl", f"{MODEL}/graph", "ark:feats", "text"
    write_table("ark:feats", feats | {"ann-0": 40 * feats["ann-0"]})
    run(*words)
    earlier = Path("text").read_text()
    write_table("ark:feats", {key: 40 * value for key, value in feats.items()})
    assert MISFIT in run(*words, fails=True).error
    assert Path("text").read_text() == earlier


def test_a_wrong_rate_leaves_the_earlier_results_alone(tri3b, run):
    soundfile.write("clip.wav", native_speech(), 16000)
    words = "--passes=0", f"--graph={tri3b}/graph", tri3b, "clip.wav", "out"
    run("adapt", "--mfcc-config=16000.conf", *words)
    earlier, beside = Path("out/feats.ark").read_bytes(), sorted(Path().iterdir())
    assert MISFIT in run("adapt", "--mfcc-config=8000.conf", *words, fails=True).error
    assert Path("out/feats.ark").read_bytes() == earlier and sorted(Path().iterdir()) == beside


@pytest.mark.usefixtures("truth")
def test_one_speaker_of_foreign_features_does_not_stop_a_corpus(run):
    adapt_corpus(MODEL, "audio", "data/test", passes=0)
    Path("data/test/adapted").unlink()
    run("compute-mfcc-feats", "--config=conf/mfcc.conf", "scp:data/test/wav.scp", "ark:raw")
    feats = {key: value * (40 if "ann" in key else 1) for key, value in load("raw").items()}
    Path("data/test/cmvn.scp").unlink(missing_ok=True)
    write_table("ark,scp:feats.ark,data/test/feats.scp", feats)
    report = adapt_corpus(MODEL, "data/test", "out", graph=f"{MODEL}/graph")
    assert [row.speaker for row in report.speakers] == ["ann", "bob", "cy"]
