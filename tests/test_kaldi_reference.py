"""Real files written by Kaldi from AN4, and Kaldi's own answers."""

import os
import re
import subprocess
import sys

import numpy as np
import pytest
from drop_in import without_kaldi
from synthetic import assert_same_tables, load

from qfmllr import read_model, read_table, write_table
from qfmllr.io.files import read_object, write_object
from qfmllr.io.kaldi.models import write_model
from qfmllr.io.kaldi.readers import TableReader
from qfmllr.io.kaldi.regtree import REGTREE
from qfmllr.io.kaldi.transforms import transforms_codec
from qfmllr.model.methods.results import FeatureTransforms, ModelTransforms

SPEECH = ("sat.mdl", "ark:feats.ark", "ark:post.ark")


@pytest.fixture
def an4(reference, monkeypatch):
    monkeypatch.chdir(reference / "an4")


@pytest.mark.parametrize("kernels", ["avx512", "numpy"])
def test_kaldis_command_lines(reference, run, kernels):
    folder = run("kaldi-path").stdout.decode().strip()
    environment = {
        **os.environ,
        "PATH": f"{folder}:{without_kaldi()}",
        "QFMLLR_KERNELS": kernels,
    }
    check = subprocess.run(
        [sys.executable, reference / "check"], env=environment, capture_output=True, text=True
    )
    print(check.stdout)
    assert check.stdout.strip() == "20 of 20 agree with Kaldi"


def test_transition_maps(an4):
    transitions, alignments = read_model("sat.mdl").transitions, load("ali.ark", "int-vector")
    for table, name in ((transitions.pdf_of, "pdf"), (transitions.phone_of, "phones")):
        mapped = {key: table[ids] for key, ids in alignments.items()}
        assert_same_tables(mapped, load(f"../expected/ali.{name}.ark", "int-vector"))
    for key, ids in load("../formats/ali.text.ark", "int-vector").items():
        np.testing.assert_array_equal(ids, alignments[key])


@pytest.mark.parametrize("name", ["cm", "cm2", "cm3"])
def test_decompression_gives_kaldis_bits(an4, name):
    assert_same_tables(load(f"../formats/feats.{name}.ark"), load(f"../expected/feats-{name}.ark"))


def test_models_and_trees_are_rewritten_as_kaldi_wrote_them(an4, reference, tmp_path):
    write_object(f"{tmp_path}/regtree", REGTREE, read_object("regtree", REGTREE))
    assert (tmp_path / "regtree").read_bytes() == (reference / "an4/regtree").read_bytes()
    write_model(tmp_path / "mdl", read_model("sat.mdl"))
    ours, kaldis = (tmp_path / "mdl").read_bytes(), (reference / "an4/sat.mdl").read_bytes()
    constants = re.compile(
        rb"<GCONSTS>.*?<WEIGHTS>", re.S
    )  # recomputed, so the last bit may differ
    assert len(ours) == len(kaldis) and constants.sub(b"", ours) == constants.sub(b"", kaldis)
    text, binary = (read_model(f"../formats/mono{kind}.mdl") for kind in (".text", ""))
    np.testing.assert_allclose(text.gmm.rows, binary.gmm.rows, rtol=1e-5)
    np.testing.assert_array_equal(text.transitions.pdf_of, binary.transitions.pdf_of)


def likelihood(run, *options, feats="ark:feats.ark"):
    log = run(
        "compute-lik",
        "--post=ark:post.ark",
        "--utt2spk=ark:utt2spk",
        *options,
        "sat.mdl",
        feats,
        "ark:/dev/null",
    ).log
    return float(re.search(r"per frame is (\S+)", log)[1])


def test_the_quick_defaults_reach_99_percent_of_the_exact_gain(an4, run, tmp_path):
    run("est-qfmllr", "--prior-count=0", "--spk2utt=ark:spk2utt", *SPEECH, f"ark:{tmp_path}/quick")
    start, exact = likelihood(run), likelihood(run, "--transform=ark:../expected/full.ark")
    assert likelihood(run, f"--transform=ark:{tmp_path}/quick") - start > 0.99 * (exact - start) > 5


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("MLLR", ["est-mllr", "--min-count=800"]),
        ("FMLLR", ["est-fmllr", "--fmllr-min-count=800", "--fmllr-num-iters=10"]),
    ],
)
def test_regression_tree_transforms(an4, run, tmp_path, kind, words):
    run(*words, "--regtree=regtree", "--spk2utt=ark:spk2utt", *SPEECH, f"ark:{tmp_path}/ours")
    codec = transforms_codec(ModelTransforms if kind == "MLLR" else FeatureTransforms)
    ours, kaldis = (
        dict(TableReader(f"ark:{path}", codec))
        for path in (tmp_path / "ours", f"../expected/regtree-{kind.lower()}.ark")
    )
    assert list(ours) == list(kaldis)
    for key, want in kaldis.items():
        np.testing.assert_array_equal(ours[key].class_of, want.class_of)
        np.testing.assert_allclose(ours[key].matrices, want.matrices, atol=5e-4)


def held_out_gain(run, tmp_path, sentences, flag, *words):
    """The gain a frame on each speaker's other sentences, from adapting on the first few."""
    groups = load("spk2utt", "tokens")
    others = {key for keys in groups.values() for key in keys[sentences:]}
    write_table(
        f"ark:{tmp_path}/few", {s: keys[:sentences] for s, keys in groups.items()}, "tokens"
    )
    write_table(
        f"ark:{tmp_path}/rest",
        (entry for entry in read_table("ark:feats.ark") if entry[0] in others),
    )
    run(*words, f"--spk2utt=ark:{tmp_path}/few", *SPEECH, f"ark:{tmp_path}/trans")
    rest = f"ark:{tmp_path}/rest"
    return likelihood(run, f"{flag}=ark:{tmp_path}/trans", feats=rest) - likelihood(run, feats=rest)


def test_wpc_mllr_beats_mllr_from_three_sentences(an4, run, tmp_path):
    plain, weighted = (
        held_out_gain(run, tmp_path, 3, "--mllr", "est-mllr", option)
        for option in ("--min-count=0", "--method=wpc")
    )
    assert weighted > max(plain, 0) + 0.3


@pytest.mark.parametrize("program", ["est-fmllr", "est-qfmllr"])
def test_the_prior_gains_from_one_sentence_where_kaldis_defaults_skip(an4, run, tmp_path, program):
    assert held_out_gain(run, tmp_path, 1, "--transform", program, "--prior-count=0") == 0
    assert held_out_gain(run, tmp_path, 1, "--transform", program, "--prior-count=300") > 0.3
