"""The programs' options and the ways they chain."""

import os
import pty
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT
from synthetic import BY_SPEAKER, assert_same_tables, load, random_gmm, random_transform

import qfmllr
from qfmllr import write_table
from qfmllr.cli.catalog import load_program, program_names
from qfmllr.io.files import read_object, write_object
from qfmllr.io.kaldi.models import write_model
from qfmllr.io.kaldi.objects import INT_LISTS, MATRIX
from qfmllr.io.kaldi.posteriors import GAUSS_POSTERIORS
from qfmllr.io.kaldi.readers import TableReader
from qfmllr.io.kaldi.transforms import transforms_codec
from qfmllr.io.kaldi.writers import TableWriter
from qfmllr.model.methods.results import FeatureTransforms, ModelTransforms
from qfmllr.model.methods.transforms import compose, identity
from qfmllr.model.posteriors import GaussPosteriors
from qfmllr.model.transitions import Model
from qfmllr.settings import flags_of


@pytest.fixture
def estimate(run, corpus):
    def estimate(*words):
        run(*words, "ark:out.ark")
        return load("out.ark")

    return estimate


def joined(table, keys):
    return np.concatenate([table[key] for key in keys])


@pytest.mark.parametrize("kind", ["fmllr", "qfmllr", "mllr"])
def test_programs_equal_the_library(corpus, estimate, kind):
    function = getattr(qfmllr, f"estimate_{kind}")
    want = {
        s: function(corpus.model, joined(corpus.feats, keys), joined(corpus.alignments, keys))
        for s, keys in corpus.groups.items()
    }
    plain = ["--prior-count=0"] if kind == "qfmllr" else []
    assert_same_tables(estimate(f"est-{kind}", *plain, *BY_SPEAKER), want, 1e-6)


def test_all_kinds_of_posteriors_agree(corpus, estimate):
    gmm, transitions = corpus.model
    by_pdf = {key: post.mapped(transitions.pdf_of) for key, post in corpus.posteriors.items()}
    write_table("ark:pdf.ark", by_pdf, "posteriors")
    with TableWriter("ark:gauss.ark", GAUSS_POSTERIORS) as writer:
        for key, post in by_pdf.items():
            weights = gmm.posteriors(corpus.feats[key], post)[0].weights
            writer.write(key, GaussPosteriors(post.offsets, post.ids, gmm.sizes[post.ids], weights))
    silent = {
        key: np.where(transitions.phone_of[ids] <= 2, 0.1, 1)
        for key, ids in corpus.alignments.items()
    }
    write_table("ark:weights.ark", silent, "vector")
    want = estimate("est-fmllr", "--num-em-iters=2", "--weights=ark:weights.ark", *BY_SPEAKER)
    for kind in ("ali", "pdf", "gauss"):
        words = (
            "--num-em-iters=2",
            "--silence-phones=1:2",
            "--silence-weight=0.1",
            f"--post-type={kind}",
        )
        assert_same_tables(
            estimate("est-fmllr", *words, *BY_SPEAKER[:3], f"ark:{kind}.ark"), want, 1e-5
        )


def test_a_ubm_with_a_gaussian_selection(corpus, estimate):
    write_model("ubm", Model(random_gmm(np.random.default_rng(0), 5, (4,))))
    results = []
    for size in (4, 1):
        with TableWriter("ark:gselect", INT_LISTS) as writer:
            for key, feats in corpus.feats.items():
                writer.write(key, [np.arange(size)[::-1]] * len(feats))
        results.append(
            estimate("est-fmllr", "--gselect=ark:gselect", BY_SPEAKER[0], "ubm", "ark:feats.ark")
        )
    assert_same_tables(
        results[0], estimate("est-fmllr", BY_SPEAKER[0], "ubm", "ark:feats.ark"), 1e-4
    )
    adapted = qfmllr.apply_transform(results[1]["ann"], joined(corpus.feats, corpus.groups["ann"]))
    np.testing.assert_allclose(
        adapted.mean(axis=0), qfmllr.read_model("ubm").gmm.means[0], atol=1e-3
    )


def test_a_starting_transform_continues_em(run, estimate):
    run("est-fmllr", *BY_SPEAKER, "ark:first.ark")
    second = estimate("est-fmllr", "--init-transform=ark:first.ark", *BY_SPEAKER)
    assert_same_tables(second, estimate("est-fmllr", "--num-em-iters=2", *BY_SPEAKER), 1e-4)
    for option in ("--fmllr-min-count=9999", "--fmllr-update-type=none"):
        assert_same_tables(
            estimate("est-qfmllr", option, "--init-transform=ark:first.ark", *BY_SPEAKER),
            load("first.ark"),
        )
    aligned = estimate(
        "est-fmllr", "--init-transform=ark:first.ark", "--align-model=final.mdl", *BY_SPEAKER
    )
    assert_same_tables(aligned, load("first.ark"), 1e-3)


@pytest.mark.parametrize(
    ("kind", "shared", "update"),
    [
        ("fmllr", [], []),
        ("fmllr", [], ["--fmllr-update-type=diag", "--prior-count=99"]),
        ("fmllr", ["--regtree=tree"], ["--fmllr-min-count=300"]),
        ("qfmllr", ["--rank=1"], ["--refine=0"]),
        ("qfmllr", ["--rank=3", "--safe"], ["--refine=0"]),
        ("mllr", [], ["--method=wpc"]),
        ("mllr", ["--variance=normalized-full"], []),
        ("mllr", ["--variance=efficient-full", "--regtree=tree"], ["--min-count=300"]),
    ],
)
def test_split_and_summed_statistics_equal_one_pass(corpus, run, kind, shared, update):
    run("make-regtree", "--max-leaves=3", "final.mdl", "tree")
    write_object("start", MATRIX, random_transform(np.random.default_rng(0), 5, 0.02))
    speech = "--init-transform=start", *BY_SPEAKER[1:]
    for name, part in (("a", slice(0, 1)), ("b", slice(1, 4))):
        write_table(f"ark:{name}", {s: keys[part] for s, keys in corpus.groups.items()}, "tokens")
        mode = "t" if name == "a" else "b"
        run(
            "acc-stats",
            f"--type={kind}",
            *shared,
            f"--spk2utt=ark:{name}",
            *speech,
            f"ark,{mode}:{name}.stats",
        )
    run("sum-stats", "ark:a.stats", "ark:b.stats", "ark:stats")
    run(f"est-{kind}", "--from-stats", *shared, *update, "final.mdl", "ark:stats", "ark:two")
    run(f"est-{kind}", *shared, *update, BY_SPEAKER[0], *speech, "ark:one")
    one, two = (
        dict(
            TableReader(
                f"ark:{name}",
                transforms_codec(ModelTransforms if kind == "mllr" else FeatureTransforms),
            )
        )
        for name in ("one", "two")
    )
    assert list(one) == list(two) == list(corpus.groups)
    for key, want in one.items():
        assert np.abs(want.matrices - identity(5)).max() > 0.05
        np.testing.assert_allclose(two[key].matrices, want.matrices, atol=1e-4)
        if kind == "mllr" and want.variance != "none":
            np.testing.assert_allclose(
                two[key].variance_matrices, want.variance_matrices, atol=1e-4
            )


@pytest.mark.parametrize("kind", ["fmllr", "qfmllr", "mllr"])
def test_an_utterance_gets_a_transform_from_earlier_ones_only(corpus, estimate, kind):
    flag = "--min-count=100" if kind == "mllr" else "--fmllr-min-count=100"
    before = estimate(f"est-{kind}", "--incremental", flag, *BY_SPEAKER)
    write_table("ark:feats.ark", {**corpus.feats, "ann-2": corpus.feats["ann-2"] + 1})
    after = estimate(f"est-{kind}", "--incremental", flag, *BY_SPEAKER)
    assert [key for key in before if not np.array_equal(before[key], after[key])] == ["ann-3"]
    assert [key for key in before if np.array_equal(before[key], identity(5))] == [
        "ann-0",
        "bob-0",
        "cy-0",
    ]


@pytest.mark.parametrize(
    ("flag", "words"),
    [
        ("--transform", ["est-fmllr", "--fmllr-update-type=diag"]),
        ("--mllr", ["est-mllr", "--variance=diag", "--regtree=tree", "--min-count=200"]),
    ],
)
def test_an_adapted_model_scores_as_compute_lik_does(corpus, run, estimate, flag, words):
    run("make-regtree", "--max-leaves=3", "--sil-phones=1", "--binary=false", "final.mdl", "tree")
    run(*words, *BY_SPEAKER, "ark:trans")
    options = f"{flag}=ark:trans", "--regtree=tree"
    run("adapt-model", *options, "final.mdl", "bob", "bob.mdl")
    want = estimate("compute-lik", *options, "--utt2spk=ark:utt2spk", "final.mdl", "ark:feats.ark")
    np.testing.assert_allclose(
        estimate("compute-lik", "bob.mdl", "ark:feats.ark")["bob-1"], want["bob-1"], atol=1e-3
    )


def test_unconstrained_adaptive_training_raises_the_likelihood(corpus, run):
    run("est-mllr", "--variance=efficient-full", *BY_SPEAKER, "ark:trans")
    logs = [
        run(
            "est-sat-model", BY_SPEAKER[0], "final.mdl", "ark:trans", *BY_SPEAKER[2:], "final.mdl"
        ).log
        for _ in range(3)
    ]
    assert np.diff([float(re.search(r"per frame was (\S+)", log)[1]) for log in logs]).min() > 0


def test_composition(corpus, run, estimate):
    rng = np.random.default_rng(0)
    a, b, linear = random_transform(rng, 5), random_transform(rng, 5), rng.normal(size=(5, 7))
    for name, matrix in (("a", a), ("linear", linear)):
        write_object(name, MATRIX, matrix)
    run("compose-transforms", "--binary=false", "a", "linear", "c")
    x = rng.normal(size=(3, 7))
    apply = qfmllr.apply_transform
    np.testing.assert_allclose(
        apply(read_object("c", MATRIX), x), apply(a, apply(linear, x)), atol=1e-5
    )
    write_table("ark:by-utterance", dict.fromkeys(corpus.feats, a))
    write_table("ark:by-speaker", dict.fromkeys(corpus.groups, b))
    both = estimate(
        "compose-transforms",
        "--b-is-affine",
        "--utt2spk=ark:utt2spk",
        "ark:by-utterance",
        "ark:by-speaker",
    )
    assert_same_tables(both, dict.fromkeys(corpus.feats, compose(a, b)), 1e-6)
    mixed = estimate("compose-transforms", "--b-is-affine=true", "a", "ark:by-speaker")
    np.testing.assert_allclose(
        apply(mixed["cy"], x[:, :5]), apply(a, apply(b, x[:, :5])), atol=1e-5
    )


def test_kaldis_habits(run, estimate):
    Path("conf").write_text("# comment\n--fmllr_update_type=offset  # why\n--fmllr-min-count=1e9\n")
    words = "est-fmllr", "--fmllr_min_count=5", "--config=conf", *BY_SPEAKER
    assert_same_tables(
        estimate(*words), estimate("est-fmllr", "--fmllr-update-type=offset", *BY_SPEAKER)
    )
    result = run(*words, "--binary=false", "ark:-")
    lines = result.log.splitlines()
    assert result.stdout.startswith(b"ann  [\n") and lines[0].startswith(
        "est-fmllr --fmllr_min_count"
    )
    assert lines[-2] == "LOG (est-fmllr) Done 12 files, 0 with no posts, 0 with other errors."
    assert re.search(r"Overall fMLLR auxf impr per frame is (\S+) over 3600 frames", lines[-1])
    assert run(*words, "--print-args=false", "--verbose=-1", "ark:/dev/null").log == ""
    assert "Usage: est-fmllr [options] MODEL" in run("est-fmllr", "final.mdl", fails=True).log
    for option in (
        "--rnak=2",
        "--rank=0",
        "--rank=two",
        "--fmllr-update-type=ful",
        "--prior-count=nan",
    ):
        assert (
            option.split("=")[0]
            in run("est-qfmllr", option, *BY_SPEAKER, "ark:x", fails=True).error
        )


@pytest.mark.parametrize("quick", [False, True])
def test_kaldi_path(run, estimate, quick):
    folder = Path(run("kaldi-path", *["--quick"] * quick).stdout.decode().strip())
    assert len(list(folder.iterdir())) == 6
    blas = {name: value for name, value in os.environ.items() if name.startswith("OPENBLAS_")}
    subprocess.run([folder / "gmm-est-fmllr", *BY_SPEAKER, "ark:named.ark"], check=True, env=blas)
    assert_same_tables(
        load("named.ark"),
        estimate("est-qfmllr" if quick else "est-fmllr", "--prior-count=0", *BY_SPEAKER),
    )


def test_bin_runs_from_a_checkout_and_says_so_without_the_kernels(estimate):
    environment = {**os.environ, "QFMLLR_KERNELS": "numpy"}
    result = subprocess.run(
        [ROOT / "bin/est-qfmllr", *BY_SPEAKER, "ark:slow.ark"],
        env=environment,
        capture_output=True,
        text=True,
    )
    assert "slower numpy kernels" in result.stderr
    assert_same_tables(load("slow.ark"), estimate("est-qfmllr", *BY_SPEAKER), 1e-4)


def test_a_terminal_gets_a_progress_bar(corpus, run):
    reader, terminal = pty.openpty()
    command = [sys.executable, "-m", "qfmllr", "est-fmllr", *BY_SPEAKER, "ark:x"]
    subprocess.run(
        command,
        stderr=terminal,
        check=True,
        env={**os.environ, "TQDM_NCOLS": "80", "TQDM_NROWS": "24"},
    )
    assert b"utterances/s" in os.read(reader, 1 << 16)
    assert "utterances/s" not in run(*command[3:]).log


def test_the_overview_lists_every_program_under_a_topic_with_adapt_first(run):
    page = run("--help").stdout.decode()
    listed = re.findall(r"(?m)^  ([a-z-]+)  ", page)
    assert listed[0] == "adapt" and sorted(listed) == program_names()
    assert "qfmllr adapt exp/tri3 recordings out" in page
    assert [name for name in listed if load_program(name).topic is None] == []


@pytest.mark.parametrize("name", program_names())
def test_the_help_lists_every_option_once(name, capsys):
    program = load_program(name)
    program.run(name, ["--help"])
    page = capsys.readouterr().out
    for declared in program.settings:
        line = rf"(?m)^  (?:--\S+, )*{flags_of(declared)[0]}(?:, --\S+)* \S+(?:  |$)"
        assert len(re.findall(line, page)) == 1, declared.name


def test_options_come_under_headings_with_real_defaults_and_minus_one_still_works(corpus, run):
    sections = run("est-qfmllr", "--help").stdout.decode().split("\n\n")
    (fmllr,) = [each for each in sections if each.startswith("The fMLLR transform:")]
    assert "[500; " in fmllr and "[-1" not in fmllr and "--rank" not in fmllr
    run("est-qfmllr", "--fmllr-min-count=-1", *BY_SPEAKER, "ark:given")
    run("est-qfmllr", *BY_SPEAKER, "ark:default")
    assert Path("given").read_bytes() == Path("default").read_bytes()
