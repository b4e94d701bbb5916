"""The i-vector programs and steps, through the command line."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from synthetic import random_gmm, random_model
from test_ivector import dense_posterior, planted, speak

from qfmllr.adapt.speech import Batch
from qfmllr.errors import QfmllrError
from qfmllr.io.files import read_object, write_object
from qfmllr.io.kaldi.models import read_model, write_model
from qfmllr.io.kaldi.objects import INT_VECTOR, MATRIX, VECTOR
from qfmllr.io.kaldi.readers import TableReader
from qfmllr.io.kaldi.writers import TableWriter
from qfmllr.io.methods.eigenvoices import CHECKPOINT, EIGENVOICES, STATE_SUMS
from qfmllr.model.posteriors import Posteriors
from qfmllr.model.transitions import Model

STEPS, SAMPLES = Path(__file__).parent.parent / "egs/steps", Path(__file__).parent / "data"
SPEECH = ["scp:data/feats.scp", "ark:model/ali.ark"]
MODEL = ["--post-type=ali", "model/final.mdl"]


def read_table(rspecifier, codec):
    with TableReader(rspecifier, codec) as table:
        return dict(table)


def write_table(wspecifier, codec, entries):
    with TableWriter(wspecifier, codec) as table:
        for key, value in entries.items():
            table.write(key, value)


def read_basis(path):
    return read_object(str(path), EIGENVOICES).basis


def make_corpus(folder):
    """A model directory with alignments and the true basis, and 6 speakers of 8 utterances."""
    rng, model, data = np.random.default_rng(0), folder / "model", folder / "data"
    system = random_model(rng, 5, phones=4)
    truth = planted(rng, system.gmm, 2)
    speech = {f"s{n // 8}-{n % 8}": b for n, b in enumerate(speak(rng, system.gmm, truth, 48, 60))}
    model.mkdir(), data.mkdir()
    write_model(model / "final.mdl", system)
    write_object(str(model / "true.ie"), EIGENVOICES, truth)
    moves = np.tile([1, 2], 30)
    write_table(
        f"ark:{model}/ali.ark", INT_VECTOR, {k: 2 * b.post.ids + moves for k, b in speech.items()}
    )
    write_table(
        f"ark,scp:{data}/feats.ark,{data}/feats.scp",
        MATRIX,
        {k: b.feats for k, b in speech.items()},
    )
    (data / "utt2spk").write_text("".join(f"{key} {key[:2]}\n" for key in speech))
    lines = (f"s{s} " + " ".join(f"s{s}-{u}" for u in range(8)) + "\n" for s in range(6))
    (data / "spk2utt").write_text("".join(lines))
    (data / "adapted").touch()
    return model, data


@pytest.fixture
def corpus(tmp_path, monkeypatch):
    """The working directory holds make_corpus's files; the value is its model and speech."""
    monkeypatch.chdir(tmp_path)
    make_corpus(tmp_path)
    alignments, feats = read_table(SPEECH[1], INT_VECTOR), read_table(SPEECH[0], MATRIX)
    posts = {key: Posteriors.from_alignment((ids - 1) // 2) for key, ids in alignments.items()}
    return read_model("model/final.mdl").gmm, {k: Batch(feats[k], posts[k]) for k in feats}


def test_extraction_and_scoring(corpus, run):
    (gmm, speech), basis = corpus, read_basis("model/true.ie")
    posts = Posteriors.concatenate([speech[f"s1-{n}"].post for n in range(8)])
    pooled = Batch(np.concatenate([speech[f"s1-{n}"].feats for n in range(8)]), posts)
    for key, batch, grouping, lookup in [
        ("s1-3", speech["s1-3"], [], []),
        ("s1", pooled, ["--spk2utt=ark:data/spk2utt"], ["--utt2spk=ark:data/utt2spk"]),
    ]:
        run("extract-ivector", *grouping, *MODEL, "model/true.ie", *SPEECH, "ark:y")
        assert b" \0BFV " in Path("y").read_bytes()[:12]
        y = read_table("ark:y", VECTOR)[key]
        np.testing.assert_allclose(y, dense_posterior(gmm, basis, batch)[0], rtol=0, atol=1e-3)
        adaptation = ["--ivector-extractor=model/true.ie", "--ivectors=ark:y", *lookup]
        run("compute-lik", *adaptation, MODEL[1], SPEECH[0], "ark:likes")
        want = gmm.with_means(gmm.means + basis @ y).log_likelihoods(speech["s1-3"].feats)
        np.testing.assert_allclose(read_table("ark:likes", MATRIX)["s1-3"], want, atol=1e-3)


def test_stages_history_and_the_same_bytes(corpus, run):
    options = ["--ivector-dim=7", "--dim-step=3", *MODEL, *SPEECH]
    log = run("train-ivector", "--stage-dir=a b", "--history=tsv", *options, "one").log
    history = np.loadtxt("tsv", skiprows=1)
    assert history[:, 1].tolist() == [3] * 4 + [6] * 4 + [7] * 4
    assert re.findall(r"per frame is (\S+),", log) == [f"{x:.6f}" for x in history[:, 2]]
    assert (np.diff(history[:, 2].reshape(3, 4)) > 0).all()
    run("train-ivector", "--num-threads=3", *options, "three")
    run("train-ivector", "--ivector-extractor=a b/3.ie", *options, "continued")
    run("train-ivector", "--seed=1", *options, "other")
    files = [Path(name).read_bytes() for name in ("one", "three", "continued", "a b/7.ie", "other")]
    assert files[0] == files[1] == files[2] == files[3] != files[4]
    assert not list(Path().glob("*.checkpoint"))


def test_a_killed_run_resumes_to_the_same_bytes(corpus, run):
    options = ["--ivector-dim=4", "--dim-step=2", "--num-iters=40", *MODEL, *SPEECH]
    run("train-ivector", *options, "whole")
    os.mkdir("stages")
    os.mkfifo("stages/2.ie")  # nobody reads it, so the run cannot pass the end of its first stage
    command = [sys.executable, "-m", "qfmllr", "train-ivector", "--stage-dir=stages", *options]
    with subprocess.Popen([*command, "cut"], stderr=subprocess.PIPE) as child:
        assert any(b"Iteration 3," in line for line in child.stderr)
        child.kill()
    assert not Path("cut").exists()
    saved = Path("cut.checkpoint").read_bytes()
    assert "Resuming" in run("train-ivector", *options, "cut").log
    assert Path("cut").read_bytes() == Path("whole").read_bytes()
    assert not Path("cut.checkpoint").exists()
    for change in "--seed=1", "--silence-phones=1":
        Path("cut.checkpoint").write_bytes(saved)
        assert "starts again" in run("train-ivector", change, *options, "cut").log
    error = run("train-ivector", "--checkpoint=whole", *options, "cut", fails=True).error
    assert "expected a checkpoint" in error and Path("whole").exists()


def test_shards_equal_one_pass(corpus, run):
    start, lines = "--ivector-extractor=0.ie", Path("data/feats.scp").read_text().splitlines(True)
    run("train-ivector", "--grow", "--ivector-dim=3", MODEL[1], "0.ie")
    Path("part0").write_text(lines[0]), Path("part1").write_text("".join(lines[1:]))
    for n, out in enumerate(["ark,t:acc0", "ark,scp:acc1,acc1.scp"]):
        run("acc-stats", "--type=ivector", start, *MODEL, f"scp:part{n}", SPEECH[1], out)
    run("sum-stats", "--states=0:4", "ark:acc0", "scp:acc1.scp", "ark:low")
    run("sum-stats", "--states=5:99", "ark:acc0", "scp:acc1.scp", "ark:high")
    assert list(read_table("ark:low", STATE_SUMS)) == [f"00000{n}" for n in range(5)]
    solve = ["train-ivector", "--from-stats", start, MODEL[1]]
    run(*solve, "ark:cat high low |", "sharded")
    run("train-ivector", "--ivector-dim=3", "--num-iters=1", *MODEL, *SPEECH, "alone")
    got, want = (read_object(name, EIGENVOICES) for name in ("sharded", "alone"))
    np.testing.assert_allclose(got.basis, want.basis, rtol=0, atol=1e-6)
    np.testing.assert_allclose(got.history, want.history, rtol=1e-9)

    assert "lacks 7 of the 12 states" in run(*solve, "ark:low", "x", fails=True).error
    run("sum-stats", "--states=5:11", "scp:acc1.scp", "ark:short")
    assert "miss a shard" in run(*solve, "ark:cat low short |", "x", fails=True).error
    later = "--ivector-extractor=alone"
    assert "another extractor" in run(*solve, later, "ark:acc1", "x", fails=True).error
    run("acc-stats", "--type=ivector", later, *MODEL, *SPEECH, "ark:later")
    error = run("sum-stats", "ark:acc0", "ark:later", "ark:x", fails=True).error
    assert "'ark:later', key '000000'" in error and "different extractors" in error
    assert "nothing" in run("sum-stats", "--states=50:60", "ark:acc0", "ark:x", fails=True).error
    assert not Path("x").exists()


def test_the_step_by_map_reduce_equals_one_process(corpus):
    def step(*words):
        options = ["--ivector-dim=3", "--dim-step=2", "--num-iters=1", "--silence-phones=1"]
        command = [STEPS / "train_ivector.sh", *options, *words[:-1], "model", "data", "model"]
        return subprocess.run([*command, words[-1]], capture_output=True, text=True)

    folder = "it's a, $(dir)"
    Path(folder, "log/update.2.log").mkdir(parents=True)  # makes the second iteration fail
    assert "--stage 2 resumes" in step("--map-reduce=true", folder).stderr
    assert not Path(folder, "final.ie").exists()
    Path(folder, "log/update.2.log").rmdir()
    for done in step("--map-reduce=true", "--stage=2", folder), step("alone"):
        assert done.returncode == 0, done.stderr
    for name in "2.ie", "final.ie":
        got, want = read_basis(f"{folder}/{name}"), read_basis(f"alone/{name}")
        np.testing.assert_allclose(got, want, rtol=0, atol=1e-6)


def test_odd_utterances(corpus, run):
    feats = {key: batch.feats.copy() for key, batch in corpus[1].items()}
    feats["s0-0"][:], feats["s0-1"][3, 1], feats["s0-2"] = 0, np.nan, feats["s0-2"][:0]
    write_table("ark:odd", MATRIX, feats)
    write_table("ark:w", VECTOR, {key: np.full(60, key != "s0-3") for key in feats})
    speech = ["--weights=ark:w", "ark:odd", SPEECH[1]]
    for words in [
        ["train-ivector", "--ivector-dim=2", *MODEL, *speech, "ie"],
        ["extract-ivector", *MODEL, "ie", *speech, "ark:y"],
    ]:
        log = run(*words).log
        assert "Done 46 files, 0 with no posts, 2 with other" in log and "s0-3, no frame" in log
        assert "s0-1" in run(*words, "--strict", fails=True).error
    ivectors = read_table("ark:y", VECTOR)
    assert not ivectors["s0-3"].any() and np.isfinite(ivectors["s0-0"]).all()
    write_table("ark:wild", MATRIX, feats | {"s2-0": 1e4 * feats["s2-0"]})
    log = run("train-ivector", "--ivector-dim=2", *MODEL, "ark:wild", SPEECH[1], "ie").log
    assert "'s2-0': the features are over 100" in log and "Done 45 files" in log
    silent = ["train-ivector", "--silence-phones=1:2:3:4", *MODEL, *SPEECH, "none"]
    assert "nothing to train on" in run(*silent, fails=True).error


def test_wrong_input(corpus, run):
    write_model("other.mdl", Model(random_gmm(np.random.default_rng(0), 5, [7])))
    write_table("ark:long", VECTOR, {"s0-0": np.zeros(3)})
    Path("kaldi.ie").write_text("<IvectorExtractor> <w> [ ]")
    Path("out").write_text("as it was")
    true, scored = "--ivector-extractor=model/true.ie", [MODEL[1], SPEECH[0], "ark:out"]
    for words, cause in [
        (["extract-ivector", "other.mdl", "model/true.ie", SPEECH[0], "ark:out"], "36 Gau.* has 7"),
        (["extract-ivector", *MODEL, MODEL[1], *SPEECH, "ark:out"], "order of the arguments"),
        (["train-ivector", "--ivector-extractor=kaldi.ie", *MODEL, *SPEECH, "out"], "is Kaldi's"),
        (["compute-lik", true, "--ivectors=ark:long", *scored], "s0-0.*dimension 3.* has 2"),
        (["train-ivector", *MODEL, "ark:/dev/null", SPEECH[1], "out"], "nothing was done"),
        (["train-ivector", *MODEL, "ark:cat data/feats.ark; false |", SPEECH[1], "out"], "false"),
        (["train-ivector", "--ivector-dim=99999", *MODEL, *SPEECH, "out"], "limit"),
        (["train-ivector", "--ivector-dim=1", true, *MODEL, *SPEECH, "out"], "has 2"),
        (["train-ivector", "--from-stats", MODEL[1], "ark:long", "out"], "needs the --ivector-e"),
        (["train-ivector", MODEL[1], "out"], "expected MODEL FEATS"),
        (["acc-stats", "--type=ivector", *MODEL, *SPEECH, "ark:out"], "--grow"),
        (["sum-stats", "--states=5:2", "ark:long", "ark:out"], "such as 0:99"),
    ]:
        assert re.search(cause, run(*words, fails=True).error)
        assert Path("out").read_text() == "as it was"


@pytest.mark.parametrize(
    ("name", "codec"),
    [("extractor", EIGENVOICES), ("checkpoint", CHECKPOINT), ("stats", STATE_SUMS)],
)
def test_formats(name, codec, tmp_path):
    """The samples of version 1 open, and any damage gives a clear error or a valid object."""
    rng, copy = np.random.default_rng(0), str(tmp_path / "copy")
    forms = [(SAMPLES / f"ivector-{name}-v1.{end}").read_bytes() for end in ("txt", "bin")]
    for form in forms:
        Path(copy).write_bytes(form)
        value = read_object(copy, codec)
        for binary in False, True:
            write_object(copy, codec, value, binary)
            assert Path(copy).read_bytes() == forms[binary]
        for length in range(len(form.rstrip()) - 1):
            Path(copy).write_bytes(form[:length])
            with pytest.raises(QfmllrError, match=r"truncated|empty"):
                read_object(copy, codec)
        for _ in range(300):
            damaged = bytearray(form)
            damaged[rng.integers(len(form))] = rng.integers(256)
            Path(copy).write_bytes(damaged)
            try:
                write_object(copy, codec, read_object(copy, codec))
            except QfmllrError as error:
                assert copy in str(error)


def test_a_ubm_on_kaldis_files(reference, run, tmp_path):
    ubm, feats, ie = reference / "an4/ubm.dubm", f"ark:{reference}/an4/feats.ark", tmp_path / "ie"
    run("train-ivector", "--ivector-dim=4", ubm, feats, ie)
    run("extract-ivector", ubm, ie, feats, f"ark:{tmp_path}/y")
    ivectors = read_table(f"ark:{tmp_path}/y", VECTOR)
    speakers = np.array([key.split("-")[0] for key in ivectors])
    y = np.array(list(ivectors.values()))
    distances = np.linalg.norm(y[:, None] - y, axis=2) + np.diag(np.full(len(y), np.inf))
    assert len(set(speakers)) == 10
    assert np.mean(speakers[distances.argmin(axis=1)] == speakers) > 0.3  # chance is 0.1


def test_word_error_rate_against_dimension(reference, tmp_path):
    """Two AN4 speakers serve as both sets, so this checks the step and claims nothing of WER."""
    pytest.importorskip("kaldifst")
    an4, data = reference / "an4", tmp_path / "data"
    data.mkdir()
    feats = dict(list(read_table(f"ark:{an4}/feats.ark", MATRIX).items())[8:18])
    write_table(f"ark,scp:{data}/feats.ark,{data}/feats.scp", MATRIX, feats)
    for name in "utt2spk", "text":
        lines = (an4 / name).read_text().splitlines(True)
        (data / name).write_text("".join(line for line in lines if line.split()[0] in feats))
    (data / "adapted").touch()
    options = [
        "--nj=1",
        "--ivector-dim=3",
        "--dim-step=2",
        "--model=sat.alimdl",
        f"--ali-dir={an4}",
    ]
    command = [STEPS / "sweep_ivector_dim.sh", *options, an4, data, data, tmp_path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    table = np.loadtxt(tmp_path / "wer.tsv", skiprows=1)
    words = len((data / "text").read_text().split()) - len(feats)
    assert table[:, 0].tolist() == [0, 2, 3] and (table[:, 2] == words).all()
    paths = [np.loadtxt(tmp_path / f"decode_{dim}/loglikes.txt", usecols=2) for dim in (0, 2, 3)]
    assert paths[0].sum() < paths[1].sum() < paths[2].sum()
