"""Adapting the model itself: `adapt --write-model`, and adapt_model.sh over several jobs."""

import os
import shutil
import subprocess
import zipfile
from pathlib import Path

import mfa_models
import numpy as np
import pytest
import tones
from conftest import ROOT
from test_adapt import MODEL, assert_words_and_times, contents, ctm, write_data

from qfmllr import QfmllrError, adapt_corpus, read_model
from qfmllr.asr.wer import word_errors
from qfmllr.io.files import read_object
from qfmllr.io.kaldi.models import write_model
from qfmllr.io.methods.stats import POPULATION_STATS
from qfmllr.workflow.adaptation.held_out import Comparison
from qfmllr.workflow.system import writing

STEP = ROOT / "egs/steps/adapt_model.sh"
CHILDREN = {f"child{number}": 1.10 + number / 200 for number in range(6)}


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    """A recipe, speakers with high voices, and `new`, which is adapted to those in audio/."""
    root = tmp_path_factory.mktemp("population")
    tones.write_recipe(root)
    tones.write_speakers(root / "audio", CHILDREN, utterances=3)
    truth = tones.write_speakers(root / "unheard", {"zoe": 1.112}, utterances=2)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(root)
        report = adapt_corpus(MODEL, "audio", "first", write_model="new")
    return root, truth, report


@pytest.fixture(autouse=True)
def truth(template, tmp_path, monkeypatch):
    shutil.copytree(template[0], tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return template[1]


def unadapted_fit(model, **options):
    return adapt_corpus(model, "unheard", "fit", passes=0, **options).total.loglike_before


def assert_same_models(got, want):
    for name in ("final.mdl", "final.alimdl"):
        ours, theirs = read_model(f"{got}/{name}").gmm, read_model(f"{want}/{name}").gmm
        np.testing.assert_allclose(ours.means, theirs.means, atol=1e-3)
        np.testing.assert_allclose(ours.variances, theirs.variances, rtol=1e-3)


def test_the_new_model_works_alone_and_fits_an_unheard_speaker_better(truth):
    before = unadapted_fit(MODEL)
    Path("far/away").mkdir(parents=True)
    Path("new").rename("far/away/model")
    for name in ("exp", "conf", "data", "audio", "first"):
        shutil.rmtree(name)
    assert unadapted_fit("far/away/model") > before + 2
    adapt_corpus("far/away/model", "unheard", "aligned")
    for path in Path("unheard").rglob("*.txt"):
        path.unlink()
    adapt_corpus("far/away/model", "unheard", "decoded")
    for key, times in truth.items():
        assert_words_and_times(ctm("aligned/words.ctm")[key], times)
        assert_words_and_times(ctm("decoded/words.ctm")[key], times)


def test_the_gaussians_of_both_new_models_correspond_to_the_old_ones():
    old = read_model(f"{MODEL}/final.mdl")
    new, for_alignment = read_model("new/final.mdl"), read_model("new/final.alimdl")
    for model in (new, for_alignment):
        np.testing.assert_array_equal(model.gmm.offsets, old.gmm.offsets)
        np.testing.assert_array_equal(model.transitions.pdf_of, old.transitions.pdf_of)
    np.testing.assert_allclose(new.gmm.weights, for_alignment.gmm.weights, atol=1e-6)
    assert np.abs(new.gmm.means - for_alignment.gmm.means).max() > 0.01


def test_the_report_has_the_check_on_held_out_speech(template):
    report = template[2]
    assert "6 speakers" in report.new_model[0] and "On 15 words" in report.new_model[1]
    assert "On 15 words" in Path("first/report.html").read_text()
    assert not report.warnings


def test_a_worse_model_is_announced():
    right, wrong = [word_errors(["a"], ["a"])] * 9, [word_errors(["a"], ["b"])] * 9
    worse, better = Comparison(right, wrong, "decoded"), Comparison(wrong, right, "decoded")
    assert "IS WORSE" in next(worse.warnings()) and "is worse" in worse.finding()
    assert not list(better.warnings()) and "is better" in better.finding()
    assert "chance" in Comparison(right, wrong[:1] + right[1:], "decoded").finding()


def test_too_little_speech_says_so_and_changes_little(run):
    log = run("adapt", "--write-model=small", MODEL, "audio/child0/0.wav", "out").log
    warnings = "".join(line for line in log.splitlines() if line.startswith("WARNING"))
    assert "too little speech" in warnings and "not checked" in warnings
    old = read_model(f"{MODEL}/final.mdl").gmm.means
    small, large = (
        np.abs(read_model(f"{name}/final.alimdl").gmm.means - old).mean()
        for name in ("small", "new")
    )
    assert 0 < small < 0.7 * large


def test_without_transcripts_there_is_a_warning():
    for path in Path("unheard").rglob("*.txt"):
        path.unlink()
    report = adapt_corpus(MODEL, "unheard", "out", write_model="decoded")
    assert any("own recognition" in line for line in report.warnings)
    assert Path("decoded/final.mdl").exists()


def test_a_new_model_can_be_adapted_again_and_replaces_one_of_ours():
    before, earlier = unadapted_fit("new"), contents("new")
    shutil.copytree("new", "newer")
    adapt_corpus("new", "unheard", "out", write_model="newer")
    assert unadapted_fit("newer") > before and contents("new") == earlier


@pytest.mark.parametrize(
    ("model", "name", "cause"),
    [
        (MODEL, MODEL, "would replace"),
        ("new", "new/", "would replace"),
        ("new", "link", "would replace"),
        (MODEL, "exp", "would replace"),
        (MODEL, "unheard", "would replace"),
        (MODEL, "out", "would replace"),
        (MODEL, "out/model", "would replace"),
        (MODEL, "conf", "did not make it"),
        (MODEL, "lexicon.txt", "is a file"),
        (MODEL, "first", "holds results"),
        (MODEL, "new", "notes.txt"),
        (MODEL, "model.zip", "MFA"),
    ],
)
def test_nothing_else_is_ever_replaced(model, name, cause):
    os.symlink("new", "link")
    Path("new/notes.txt").write_text("mine")
    before = contents(".")
    with pytest.raises(QfmllrError, match=cause):
        adapt_corpus(model, "unheard", "out", write_model=name)
    assert contents(".") == before and not list(Path().rglob(".qfmllr-draft*"))
    assert not Path("out").exists()


def test_results_do_not_replace_a_model():
    with pytest.raises(QfmllrError, match="holds a model"):
        adapt_corpus(MODEL, "unheard", "new")


@pytest.mark.parametrize("name", ["new", "absent"])
def test_a_failure_leaves_no_model_or_the_earlier_one(monkeypatch, name):
    def write_only_the_first(path, model):
        if path.endswith("alimdl"):
            raise QfmllrError("the disk is full")
        write_model(path, model)

    before = contents(".")
    with monkeypatch.context() as patch, pytest.raises(QfmllrError, match="disk is full"):
        patch.setattr(writing, "write_model", write_only_the_first)
        adapt_corpus(MODEL, "unheard", "out", write_model=name)
    assert contents(".") == before

    earlier = contents(name)
    Path("unheard/zoe/0.wav").write_bytes(b"not audio")
    with pytest.raises(QfmllrError, match="lost 1 of 2"):
        adapt_corpus(MODEL, "unheard", "out", write_model=name)
    assert contents(name) == earlier and not list(Path().glob(".qfmllr*"))
    assert not Path("absent").exists()


@pytest.mark.parametrize("name", ["children.zip", "children"])
def test_an_mfa_model_becomes_a_zip_or_a_folder(truth, name):
    old = mfa_models.zipped(mfa_models.write_model(Path("mfa")))
    Path("tones.dict").write_text(mfa_models.DICTIONARY)
    for _ in range(2):  # the second run replaces what the first wrote
        adapt_corpus(old, "audio/child2", "out", lexicon="tones.dict", write_model=name)
    assert not list(Path().glob(".qfmllr*"))
    assert unadapted_fit(name, lexicon="tones.dict") > unadapted_fit(old, lexicon="tones.dict") + 1
    if name.endswith(".zip"):
        parts = ("final.mdl", "final.alimdl", "lda.mat", "meta.json", "tree")
        with zipfile.ZipFile(name) as archive:
            assert set(archive.namelist()) >= {f"children/{part}" for part in parts}
        with pytest.raises(QfmllrError, match="did not make it"):
            adapt_corpus(name, "unheard", "out", lexicon="tones.dict", write_model=old)


def test_adapt_model_explains_what_it_cannot_write(run):
    words = "adapt-model", "--transform=ark:first/trans.ark", f"{MODEL}/final.mdl", "child0"
    assert "--write-model" in run(*words, "child0.mdl", fails=True).error
    assert "zip" in run(*words, "child0.zip", fails=True).error.replace("child0.zip", "")
    assert not list(Path().glob("child0*"))


def step(*words):
    return subprocess.run([STEP, *words], capture_output=True, text=True, timeout=300)


def test_the_step_gives_the_same_model_from_several_jobs():
    done = step("--nj=2", MODEL, "audio", "the model", "exp/my work")
    assert done.returncode == 0 and "On 15 words" in done.stderr, done.stderr
    assert_same_models("the model", "new")
    assert sorted(os.listdir("the model")) == sorted(os.listdir("new"))

    # Going on from the last stage needs only the statistics of the round before.
    for name in ("1.stats", "3.stats"):
        Path("exp/my work", name).unlink()
    done = step("--nj=1", "--stage=3", MODEL, "audio", "again", "exp/my work")
    assert done.returncode == 0, done.stderr
    assert_same_models("again", "new")


def test_the_step_passes_options_on_and_takes_more_jobs_than_speakers():
    Path("conf/mfcc.conf").rename("front end")
    words = MODEL, "unheard", "stepped", "work", "--mfcc-config=front end"
    done = step("--nj=2", "--rounds=1", *words)
    assert done.returncode == 0 and "too little speech" in done.stderr, done.stderr
    assert Path("stepped/mfcc.conf").read_text() == Path("front end").read_text()


def test_a_part_reads_only_the_recordings_of_its_own_speakers(run):
    talks = {name: f"echo {name} >>read; cat audio/child0/0.wav |" for name in "ab"}
    keys, text = ["a1", "a2", "b1", "b2"], Path("audio/child0/0.txt").read_text().strip()
    write_data(
        "talks",
        wav_scp=talks,
        segments={key: f"{key[0]} 0 -1" for key in keys},
        utt2spk={key: key for key in keys},
        text=dict.fromkeys(keys, text),
    )
    log = run("acc-population-stats", "--num-parts=2", "--part=2", MODEL, "talks", "stats").log
    assert "Done 2 utterances" in log and Path("read").read_text() == "b\n"


def test_a_sum_that_lacks_a_part_or_a_speaker_is_refused(run):
    run("acc-population-stats", "--num-parts=2", "--part=2", MODEL, "audio", "half")
    error = run("est-population-model", MODEL, "audio", "half", "stepped", fails=True).error
    assert "9 utterances" in error and "18" in error

    for path in Path("audio/child3").glob("*.wav"):
        path.write_bytes(b"not audio")
    run("acc-population-stats", MODEL, "audio", "most")
    words = MODEL, "audio", "most", "stepped"
    assert "--allow-loss" in run("est-population-model", *words, fails=True).error
    assert not Path("stepped").exists()
    run("est-population-model", "--allow-loss", *words)
    assert Path("stepped/final.mdl").exists()


def test_each_version_of_the_statistics_opens_and_adds(run):
    samples = [ROOT / f"tests/data/population-stats-v1.{form}" for form in ("bin", "txt")]
    run("sum-stats", *samples, "sum")
    stats = read_object("sum", POPULATION_STATS)
    np.testing.assert_array_equal(stats.fitted, 2 * np.arange(10).reshape(2, 5))
    np.testing.assert_array_equal(stats.held_out, stats.fitted / 4)
    assert stats.transforms.tolist() == [[[1.5, -0.25]], [[0.75, 0.5]]] * 2
    assert stats.tally.tolist() == [14, 2, 4, 6] and not stats.durations.any()
    run("sum-stats", samples[0], ROOT / "tests/data/population-stats-v2.txt", "mixed")
    mixed = read_object("mixed", POPULATION_STATS)
    assert mixed.tally.tolist() == [14, 2, 4, 6] and mixed.durations.tolist() == [5, 3.5]

    words = "--earlier=sum", MODEL, "audio", "next"
    assert "not gathered with" in run("acc-population-stats", *words, fails=True).error
    Path("later").write_text(samples[1].read_text().replace("<Version> 1", "<Version> 3"))
    with pytest.raises(QfmllrError, match="upgrade"):
        read_object("later", POPULATION_STATS)
