"""Adapting the model itself: `adapt --write-model`, and adapt_model.sh over several jobs."""

import os
import shutil
import subprocess
import zipfile
from dataclasses import replace
from pathlib import Path

import mfa_models
import numpy as np
import pytest
import tones
from conftest import ROOT
from test_adapt import MODEL, assert_words_and_times, contents, ctm, write_data
from test_kaldi_programs import kaldi

from qfmllr import QfmllrError, adapt_corpus, read_model
from qfmllr.adapt.map.layers import count_layers, split_layers
from qfmllr.asr.wer import word_errors
from qfmllr.io.files import read_object
from qfmllr.io.kaldi.models import write_model
from qfmllr.io.methods.stats import POPULATION_STATS
from qfmllr.io.mfa.writing import require_replaceable_zip
from qfmllr.tables.job import Job
from qfmllr.workflow.adaptation.new_model import maker
from qfmllr.workflow.adaptation.new_model.cluster_rounds import OPTION_GROUPS, ClusterRounds
from qfmllr.workflow.adaptation.new_model.held_out import Comparison
from qfmllr.workflow.system import SystemOptions, open_system, writing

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


def layers(path):
    gmm = read_model(path).gmm
    return split_layers(gmm, count_layers(gmm))


def test_both_new_models_keep_the_old_gaussians_and_still_correspond():
    old = read_model(f"{MODEL}/final.mdl")
    for name in ("new/final.mdl", "new/final.alimdl"):
        kept, adapted = layers(name)
        np.testing.assert_array_equal(kept.means, old.gmm.means)
        np.testing.assert_array_equal(adapted.offsets, old.gmm.offsets)
        np.testing.assert_array_equal(read_model(name).transitions.pdf_of, old.transitions.pdf_of)
    new, for_alignment = read_model("new/final.mdl"), read_model("new/final.alimdl")
    np.testing.assert_allclose(new.gmm.weights, for_alignment.gmm.weights, atol=1e-6)
    assert np.abs(new.gmm.means - for_alignment.gmm.means).max() > 0.01


@pytest.mark.parametrize("is_flat", [False, True])
def test_a_model_of_one_voice_still_fits_other_people(is_flat):
    shutil.rmtree("unheard")
    tones.write_speakers(Path("unheard"), {"ann": 1.0}, utterances=2)
    tones.write_speakers(Path("one"), {"zoe": 1.12}, utterances=16)
    report = adapt_corpus(MODEL, "one/zoe" if is_flat else "one", "out", write_model="own")
    assert len(report.speakers) == (16 if is_flat else 1)
    assert "voices are too few" in report.new_model[-1]
    assert unadapted_fit("own") > unadapted_fit(MODEL) + np.log(0.4) - 0.01
    assert not Path("own/fmllr.prior").exists()  # the old model has none


def test_only_many_voices_replace_the_old_gaussians_and_the_prior(monkeypatch):
    tones.write_speakers(Path("many"), {f"s{n}": 1.03 + n / 500 for n in range(10)}, 2)
    with monkeypatch.context() as patch:  # voices of tones differ in only one way
        patch.setattr(maker, "count_voices", len)
        adapt_corpus(MODEL, "many", "out", write_model="wide")
    wide = open_system("wide")
    assert wide.gmm.num_gaussians == read_model(f"{MODEL}/final.mdl").gmm.num_gaussians
    (prior := wide.stored_prior()[1]).check_model(wide.gmm)

    adapt_corpus("wide", "many", "out", write_model="own")
    own = open_system("own")
    assert own.gmm.num_gaussians == 2 * wide.gmm.num_gaussians
    own.stored_prior()[1].check_model(own.gmm)
    np.testing.assert_array_equal(own.stored_prior()[1].mean, prior.mean)


@pytest.mark.skipif("KALDI_ROOT" not in os.environ, reason="KALDI_ROOT is not set")
def test_the_layers_survive_a_copy_by_kaldi():
    kaldi("gmm-copy", "--binary=false", "new/final.mdl", "text.mdl")
    assert len(layers("text.mdl")) == 2


def test_the_report_has_the_check_on_held_out_speech(template):
    report = template[2]
    assert "6 speakers" in report.new_model[0] and "On 15 words" in report.new_model[1]
    assert "On 15 words" in Path("first/report.html").read_text()
    assert not report.warnings


def test_only_a_difference_beyond_chance_is_a_verdict():
    right, wrong = [word_errors(["a"], ["a"])] * 9, [word_errors(["a"], ["b"])] * 9
    assert Comparison(right, wrong, "decoded").verdict() == "it is worse"
    assert Comparison(wrong, right, "decoded").verdict() == "it is better"
    assert "chance" in Comparison(right, wrong[:3] + right[3:], "decoded").verdict()


def test_a_worse_model_is_not_written(monkeypatch):
    def shuffled(models):
        return models[0].with_means(np.roll(models[0].means, 15, axis=0))

    tones.write_speakers(Path("like"), {f"s{n}": 1.0 for n in range(5)}, utterances=7)
    earlier = contents("new")
    monkeypatch.setattr(maker, "layered", shuffled)
    with pytest.raises(QfmllrError, match=r"is worse than the old one: on 35 words.* 0\.0% to "):
        adapt_corpus(MODEL, "like", "out", write_model="new")
    assert contents("new") == earlier and Path("out/feats.scp").exists()


def test_too_little_speech_says_so_and_changes_little(run):
    log = run("adapt", "--write-model=small", MODEL, "audio/child0/0.wav", "out").log
    warnings = "".join(line for line in log.splitlines() if line.startswith("WARNING"))
    assert "too little speech" in warnings and "not checked" in warnings
    old = read_model(f"{MODEL}/final.mdl").gmm.means
    small, large = (
        np.abs(layers(f"{name}/final.alimdl")[1].means - old).mean() for name in ("small", "new")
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

    # It grows no further than three layers: the original, and the latest two.
    adapt_corpus("newer", "unheard", "out", write_model="newest")
    (original, _, last), kept = layers("newer/final.mdl"), layers("newest/final.mdl")
    assert len(kept) == 3
    np.testing.assert_array_equal(kept[0].means, original.means)
    np.testing.assert_array_equal(kept[1].means, last.means)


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

    earlier = contents(name)
    with monkeypatch.context() as patch, pytest.raises(QfmllrError, match="disk is full"):
        patch.setattr(writing, "write_model", write_only_the_first)
        adapt_corpus(MODEL, "unheard", "out", write_model=name)
    assert contents(name) == earlier and Path("out/feats.scp").exists()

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


@pytest.mark.parametrize("version", [1, 2])
def test_a_zip_that_someone_changed_is_not_replaced(version):
    old = mfa_models.zipped(mfa_models.write_model(Path("mfa")))
    Path("tones.dict").write_text(mfa_models.DICTIONARY)
    words, options = (old, "unheard", "out"), {"lexicon": "tones.dict", "write_model": "new.zip"}
    adapt_corpus(*words, **options)
    if version == 1:
        with zipfile.ZipFile("new.zip", "a") as archive:
            archive.comment = b"<QfmllrMfaModel> <Version> 1"
    require_replaceable_zip("new.zip")
    with zipfile.ZipFile("new.zip", "a") as archive:
        archive.write("tones.dict", "new/mine.dict")
    earlier = Path("new.zip").read_bytes()
    with pytest.raises(QfmllrError, match=r"changed or added 'new/mine\.dict' in"):
        adapt_corpus(*words, **options)
    assert Path("new.zip").read_bytes() == earlier


def test_a_hub_model_keeps_its_layout():
    mfa_models.write_model(Path("hub/acoustic"))
    others = "dictionary/tones.dict", "dictionary/rules.yaml", "g2p/tones/model.fst", "LICENSE"
    for name in others:
        Path("hub", name).parent.mkdir(parents=True, exist_ok=True)
        Path("hub", name).write_text(mfa_models.DICTIONARY)
    for _ in range(2):  # the second run replaces what the first wrote
        adapt_corpus("hub", "audio/child2", "out", write_model="own")
    parts = "final.mdl", "final.alimdl", "lda.mat", "meta.json", "tree"
    files = {str(path.relative_to("own")) for path in Path("own").rglob("[!.]*") if path.is_file()}
    assert files == {*others, *(f"acoustic/{part}" for part in parts)}
    assert unadapted_fit("own") > unadapted_fit("hub") + 1
    with pytest.raises(QfmllrError, match="holds a model"):
        adapt_corpus("hub", "unheard", "own")


def test_a_folder_opens_after_mfa_left_an_empty_acoustic_in_it():
    mfa_models.write_model(Path("mfa"))
    Path("mfa/acoustic").mkdir()
    assert open_system("mfa").metadata.source == "mfa/meta.json"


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


@pytest.mark.parametrize(("new", "cause"), [("conf", "did not make it"), ("work", "would replace")])
def test_the_step_refuses_an_unusable_name_before_any_work(new, cause):
    done = step(MODEL, "audio", new, "work")
    assert done.returncode == 1 and cause in done.stderr and not Path("work").exists()


def test_statistics_of_other_inputs_are_refused(run):
    def read(model, audio, **options):
        system = open_system(model, SystemOptions(**options))
        with Job() as job:
            groups = {name: group() for name, group in OPTION_GROUPS.items()}
            return ClusterRounds(job, system, audio, groups).read("work/1.stats")

    for name in ("moved", "retyped", "recorded again"):
        shutil.copytree("unheard", name)
    Path("retyped/zoe/0.txt").write_text("one")
    shutil.copy("audio/child0/1.wav", "recorded again/zoe/0.wav")
    os.mkdir("work")
    run("acc-population-stats", MODEL, "unheard", "work/1.stats")
    stats = read(MODEL, "./moved/")
    for words, options, cause in [
        (("new", "unheard"), {}, "another model"),
        ((MODEL, "unheard"), {"lexicon": "lexicon.txt"}, "other options"),
        ((MODEL, "recorded again"), {}, "other recordings"),
    ]:
        with pytest.raises(QfmllrError, match=cause):
            read(*words, **options)
    with pytest.raises(QfmllrError, match="another model"):
        stats + replace(stats, inputs=stats.inputs + 1)
    done = step("--nj=1", "--stage=2", MODEL, "retyped", "no", "work")
    assert done.returncode == 1 and "other transcripts" in done.stderr and not Path("no").exists()


def test_wrong_transcripts_are_warned_of_and_too_many_fail(run):
    tones.write_speakers(Path("like"), {"ann": 1.0}, utterances=6)
    Path("like/ann/0.txt").write_text("five five five five five")
    done = step("--nj=1", "--rounds=1", "--max-flagged=0.1", MODEL, "like", "no", "work")
    assert done.returncode == 1 and "1 of 6 utterances are flagged, which is more" in done.stderr
    log = run("est-population-model", MODEL, "like", "work/1.stats", "own").log
    assert "WARNING (est-population-model) 1 of 6 utterances are flagged" in log

    for path in Path("like/ann").glob("[1-5].txt"):
        path.write_text("eins zwei drei vier sechs")
    run("acc-population-stats", MODEL, "like", "stats")
    error = run("est-population-model", MODEL, "like", "stats", "no", fails=True).error
    assert "most transcripts do not fit" in error and not Path("no").exists()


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
    run("sum-stats", "mixed", *[ROOT / "tests/data/population-stats-v3.txt"] * 2, "all")
    latest = read_object("all", POPULATION_STATS)
    assert latest.words.tolist() == [80, 6] and latest.voices.tolist() == [[5, 0.5, 0.25]] * 2
    assert latest.inputs.tolist() == [11, 12, 13, 2**32 - 1]

    words = "--earlier=sum", "--allow-loss", MODEL, "audio", "next"
    assert "not gathered with" in run("acc-population-stats", *words, fails=True).error
    Path("later").write_text(samples[1].read_text().replace("<Version> 1", "<Version> 4"))
    with pytest.raises(QfmllrError, match="upgrade"):
        read_object("later", POPULATION_STATS)
