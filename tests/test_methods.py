"""`adapt --method`: each method from audio, alone and stacked."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import tones
from synthetic import load
from test_adapt import MODEL, assert_words_and_times, ctm, samples_of, table

import qfmllr
from qfmllr import QfmllrError, adapt_corpus
from qfmllr.cli import main
from qfmllr.workflow.system import open_system

FILE_OF = {"cdf": "cdf_maps.ark", "ivector": "ivectors.ark", "mllr": "mllr.ark"}
STACKS = ["cdf", "qfmllr", "fmllr", "ivector", "mllr", "cdf,fmllr", "cdf,qfmllr,ivector,mllr"]


def program(*words):
    assert main.run(list(words)) == 0


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    """A recipe, with a reference and an extractor from train/, and other speakers in audio/."""
    root = tmp_path_factory.mktemp("methods")
    tones.write_recipe(root)
    tones.write_speakers(root / "train", {"a": 0.95, "b": 1.0, "c": 1.05})
    truth = tones.write_speakers(root / "audio", {"ann": 1.06, "bob": 0.94})
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(root)
        adapt_corpus(MODEL, "train", "trained", passes=0)
        program("compute-mfcc-feats", "--config=conf/mfcc.conf", "scp:trained/wav.scp", "ark:mfcc")
        program("est-cdf", "ark:mfcc", "reference")
        speech = f"{MODEL}/final.mdl", "scp:trained/feats.scp", "ark:trained/ali.ark"
        program("train-ivector", "--ivector-dim=2", "--post-type=ali", *speech, "extractor")
        unadapted = adapt_corpus(MODEL, "audio", "plain", passes=0)
    return root, truth, unadapted.total.loglike_after


@pytest.fixture(autouse=True)
def truth(template, tmp_path, monkeypatch):
    shutil.copytree(template[0], tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return template[1]


def options_of(stack):
    return {
        "method": stack,
        "cdf": "reference" if "cdf" in stack else None,
        "ivector_extractor": "extractor" if "ivector" in stack else None,
    }


@pytest.mark.parametrize("decodes", [False, True], ids=["aligned", "decoded"])
@pytest.mark.parametrize("stack", STACKS)
def test_a_stack_finds_the_words_and_writes_its_own_files(template, truth, stack, decodes):
    graph, names = f"{MODEL}/graph" if decodes else None, stack.split(",")
    report = adapt_corpus(MODEL, "audio", "out", graph=graph, **options_of(stack))
    for key, times in truth.items():
        assert_words_and_times(ctm("out/words.ctm")[key], times)
    assert all(row.adapted for row in report.speakers) and not report.flagged
    if stack != "cdf":  # which does not aim at the likelihood
        assert report.total.loglike_after > template[2]
    for name, file in FILE_OF.items():
        assert Path("out", file).exists() == (name in names)

    # Methods that change the model leave the features alone.
    feats, plain = load("out/feats.ark")["ann-0"], load("plain/feats.ark")["ann-0"]
    assert np.allclose(feats, plain, atol=1e-4) == (stack in ("ivector", "mllr"))
    is_identity = np.array_equal(load("out/trans.ark")["ann"], np.eye(16, 17))
    assert is_identity == ("fmllr" not in stack)


def test_a_cdf_map_goes_half_way_by_default():
    feats = {}
    for strength in (0, None, 1):
        adapt_corpus(MODEL, "audio", "out", cdf_strength=strength, **options_of("cdf"))
        feats[strength] = load("out/feats.ark")["ann-0"]
    assert np.abs(feats[1] - feats[0]).max() > 0.5
    np.testing.assert_allclose(feats[None], (feats[0] + feats[1]) / 2, atol=0.02)


def test_the_files_of_a_stack_give_the_same_results_to_the_small_programs():
    adapt_corpus(MODEL, "audio", "out", **options_of("cdf,qfmllr,ivector,mllr"))
    assert list(load("out/ivectors.ark", "vector")) == ["ann", "bob"]
    by_speaker = "--utt2spk=ark:out/utt2spk"
    program("compute-mfcc-feats", "--config=conf/mfcc.conf", "scp:out/wav.scp", "ark:cepstra")
    program("apply-cdf-map", by_speaker, "ark:out/cdf_maps.ark", "ark:cepstra", "ark:matched")
    matched = [feats for key, feats in load("matched").items() if key.startswith("ann")]
    feats = open_system(MODEL).pipeline.apply_to_speaker(matched)[0]
    want = qfmllr.apply_transform(load("out/trans.ark")["ann"], feats)
    np.testing.assert_allclose(load("out/feats.ark")["ann-0"], want, atol=1e-2)

    adapt_corpus(MODEL, "audio", "out", method="mllr")
    words = "--mllr=ark:out/mllr.ark", "--regtree=out/regtree", f"{MODEL}/final.mdl"
    program("adapt-model", *words, "ann", "ann.mdl")
    feats, ids = load("out/feats.ark")["ann-0"], load("out/ali.ark", "int-vector")["ann-0"]
    old, new = (qfmllr.read_model(path) for path in (f"{MODEL}/final.mdl", "ann.mdl"))
    assert qfmllr.log_likelihood(new, feats, ids) > qfmllr.log_likelihood(old, feats, ids)


def test_a_stack_by_utterance_from_the_command_line(run, truth):
    files = "--cdf=reference", "--ivector-extractor=extractor"
    run("adapt", "--method=cdf,qfmllr,ivector,mllr", *files, "--per-utterance", MODEL, "audio", "o")
    assert list(load("o/ivectors.ark", "vector")) == list(table("o/utt2spk")) == list(truth)


@pytest.mark.filterwarnings("ignore:the map falls back")  # the energy of tones has two values
def test_an_adapter_takes_a_list(truth):
    options = options_of("cdf,ivector") | {"method": ["cdf", "qfmllr", "ivector", "mllr"]}
    recordings = [samples_of(f"audio/ann/{number}.wav") for number in range(4)]
    results = qfmllr.Adapter(MODEL, **options).adapt_speaker(recordings, tones.RATE)
    assert_words_and_times(results[0].words, truth["ann-0"])


def test_a_stack_can_write_a_model_and_a_lost_speaker_does_not_stop_it():
    Path("audio/cy").mkdir()
    tones.write_wav("audio/cy/0.wav", np.zeros(8000, np.int16))
    Path("audio/cy/0.txt").write_text("one")
    options = options_of("cdf,qfmllr,ivector,mllr")
    report = adapt_corpus(MODEL, "audio", "out", write_model="new", allow_loss=True, **options)
    assert list(report.skipped) == ["cy-0"]
    again = adapt_corpus("new", "audio", "again", allow_loss=True, **options_of("cdf,qfmllr"))
    assert again.total.loglike_before > report.total.loglike_before


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "mllr,qfmllr"}, "qfmllr must come before mllr"),
        (options_of("qfmllr,cdf"), "cdf must come before qfmllr"),
        (options_of("mllr,ivector"), "ivector must come before mllr"),
        ({"method": "qfmllr,fmllr"}, "same job"),
        ({"method": "mllr,mllr"}, "same job"),
        ({"method": "vtln"}, "must list"),
        ({"method": "qfmllr,"}, "must list"),
        ({"method": []}, "must list"),
        ({"method": "cdf"}, "needs cdf"),
        (options_of("cdf") | {"cdf_strength": 2}, "the limit is 1"),
        ({"method": "ivector"}, "needs ivector_extractor"),
        ({"cdf": "reference"}, "would not be used"),
        ({"method": "cdf", "cdf": "extractor"}, "'extractor'"),
        ({"method": "ivector", "ivector_extractor": "reference"}, "'reference'"),
    ],
)
def test_a_senseless_list_is_an_error(options, cause):
    with pytest.raises(QfmllrError, match=cause):
        adapt_corpus(MODEL, "audio", "out", **options)
    assert not Path("out").exists()


def test_a_reference_of_other_features_is_refused():
    program("est-cdf", "--num-bins=50", "scp:trained/feats.scp", "deltas")
    with pytest.raises(QfmllrError, match=r"'deltas'.*static cepstra"):
        adapt_corpus(MODEL, "audio", "out", method="cdf", cdf="deltas")
