"""Wrong input gets one error that names the file, the key and the cause; poor input a warning."""

import gzip
import resource
import struct
from pathlib import Path

import numpy as np
import pytest
from synthetic import BY_SPEAKER, load, random_model, write_corpus

from qfmllr import Posteriors, write_table
from qfmllr.io.kaldi.models import write_model
from qfmllr.model.methods.transforms import identity

EST = "est-fmllr --spk2utt=ark:spk2utt"
APPLY = "apply-transform --utt2spk=ark:utt2spk"


@pytest.fixture
def spoiled(corpus):
    """Beside the corpus, a file for each way of being wrong."""
    feats, model, post = (
        Path(name).read_bytes() for name in ("feats.ark", "final.mdl", "post.ark")
    )
    transitions = model[: model.index(b"<DIMENSION>")]
    files = {
        "cut.ark": feats[:-100],
        "cut-post.ark": post[:-3],
        "cut.mdl": model[:-100],
        "twice.ark": feats + feats,
        "feats.gz": gzip.compress(feats),
        "nnet.mdl": transitions + b"<Nnet3> \ninput-node name=input dim=40\n",
        "full.ubm": b"\0B<FullGMM> <GCONSTS> FV ",
        "empty": b"",
        "huge.ark": b"ann-0 \0BFM " + struct.pack("<bibi", 4, 2**30, 4, 40),
        "huge-cm.ark": b"ann-0 \0BCM " + struct.pack("<ffii", 0, 1, 2**24, 40),
        "huge-post.ark": b"ann-0 \0B" + struct.pack("<bi", 4, 2**31 - 1),
        "huge.mdl": transitions + b"<DIMENSION> \4\5\0\0\0<NUMPDFS> \4\xff\xff\xff\x7f",
        "bad.conf": b"--rank=2\n",
    }
    for name, data in files.items():
        Path(name).write_bytes(data)
    write_table("ark:narrow.ark", {key: x[:, :2] for key, x in corpus.feats.items()})
    write_table("ark:backward.ark", dict(reversed(corpus.feats.items())))
    write_table(
        "ark:third.ark",
        {key: post.cut(0, 100) for key, post in corpus.posteriors.items()},
        "posteriors",
    )
    write_table("ark:by-utterance.ark", dict.fromkeys(corpus.feats, identity(5)))
    write_table("ark:by-speaker.ark", dict.fromkeys(corpus.groups, identity(5)))
    write_table("ark:wide.ark", dict.fromkeys(corpus.groups, identity(15)))
    write_model("small.mdl", random_model(np.random.default_rng(0), 5, phones=2))


def four_gigabytes():
    resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))


@pytest.mark.parametrize(
    ("line", "named"),
    [
        (f"{EST} final.mdl ark:cut.ark ark:post.ark", ["cut.ark", "cy-3", "truncated"]),
        (f"{EST} final.mdl ark:feats.ark ark:cut-post.ark", ["cut-post.ark", "cy-3", "truncated"]),
        (f"{EST} cut.mdl ark:feats.ark ark:post.ark", ["cut.mdl", "truncated"]),
        (
            f"{EST} final.mdl ark:cat~feats.ark;~exit~3~| ark:post.ark",
            ["cat feats.ark", "status 3"],
        ),
        (
            f"{EST} final.mdl ark,s,cs:feats.ark ark,s,cs:(cat~post.ark;~false)|cat| ",
            ["post.ark", "status 1"],
        ),
        (
            f"{EST} cat~final.mdl;~kill~-9~$$~| ark:feats.ark ark:post.ark",
            ["final.mdl", "signal 9"],
        ),
        (
            f"{EST} final.mdl ark:post.ark ark:feats.ark",
            ["post.ark", "ann-0", "order of the arguments"],
        ),
        (f"{EST} ark:feats.ark final.mdl ark:post.ark", ["feats.ark", "order of the arguments"]),
        (f"{EST} feats.ark ark:final.mdl ark:post.ark", ["feats.ark", "not a Kaldi GMM"]),
        (f"{EST} final.mdl feats.ark ark:post.ark", ["'ark:feats.ark'"]),
        (f"{EST} final.mdl ark:feats.scp ark:post.ark", ["feats.scp", "scp:"]),
        (f"{EST} final.mdl scp:feats.ark ark:post.ark", ["feats.ark", "write ark:"]),
        (f"{EST} final.mdl ark:feats.gz ark:post.ark", ["feats.gz", "gunzip -c"]),
        (f"{EST} final.mdl ark:nowhere ark:post.ark", ["nowhere", "No such file"]),
        (f"{EST} nnet.mdl ark:feats.ark ark:post.ark", ["nnet.mdl", "neural"]),
        (f"{EST} full.ubm ark:feats.ark", ["full.ubm", "full-covariance"]),
        (f"{EST} final.mdl ark:feats.ark", ["POST is missing"]),
        (
            f"{EST} final.mdl ark:narrow.ark ark:post.ark",
            ["narrow.ark", "ann-0", "dimension 2", "deltas"],
        ),
        (f"{EST} small.mdl ark:feats.ark ark:post.ark", ["post.ark", "ann-0", "another model"]),
        (f"{EST} final.mdl ark:feats.ark ark:ali.ark", ["ali.ark", "ann-0", "--post-type"]),
        (
            f"{EST} --post-type=ali final.mdl ark:feats.ark ark:post.ark",
            ["post.ark", "ann-0", "--post-type"],
        ),
        (f"{EST} final.mdl ark:feats.ark ark:third.ark", ["third.ark", "ann-0", "subsampling"]),
        (f"{EST} final.mdl ark:twice.ark ark:post.ark", ["twice.ark", "duplicate key 'ann-0'"]),
        ("compute-lik final.mdl ark:twice.ark", ["twice.ark", "duplicate key 'ann-0'"]),
        (
            f"{EST} final.mdl ark,s,cs:backward.ark ark:post.ark",
            ["'cy-2'", "'cy-3'", "LC_ALL=C sort"],
        ),
        ("est-fmllr final.mdl ark:empty ark:post.ark", ["nothing was done", "empty"]),
        (
            "est-fmllr --spk2utt=ark:utt2spk final.mdl ark:feats.ark ark:post.ark",
            ["feats.ark", "ann", "spk2utt"],
        ),
        (
            "est-fmllr --config=bad.conf final.mdl ark:feats.ark ark:post.ark",
            ["bad.conf", "--rank"],
        ),
        (
            f"{APPLY} ark:by-utterance.ark ark:feats.ark",
            ["by-utterance.ark", "ann", "by utterance"],
        ),
        (
            "apply-transform ark:by-speaker.ark ark:feats.ark",
            ["by-speaker.ark", "ann-0", "--utt2spk"],
        ),
        (
            "apply-transform --utt2spk=ark:spk2utt ark:by-speaker.ark ark:feats.ark",
            ["spk2utt", "ann", "one word"],
        ),
        (f"{APPLY} ark:wide.ark ark:feats.ark", ["wide.ark", "ann-0", "15 x 16", "deltas"]),
        (
            "compute-lik --utt2spk=ark:utt2spk --mllr=ark:wide.ark final.mdl ark:feats.ark",
            ["wide.ark", "15 x 16", "5 x 6"],
        ),
        ("compute-lik final.mdl ark:huge.ark", ["huge.ark", "ann-0", "limit"]),
        ("compute-lik final.mdl ark:cat~huge-cm.ark~|", ["huge-cm.ark", "ann-0", "limit"]),
        (f"{EST} final.mdl ark:feats.ark ark:huge-post.ark", ["huge-post.ark", "ann-0", "limit"]),
        ("compute-lik huge.mdl ark:feats.ark", ["huge.mdl", "limit"]),
    ],
)
def test_one_error_and_no_output(spoiled, run, line, named):
    words = [word.replace("~", " ") for word in line.split()]
    error = run(*words, "ark,scp:out.ark,out.scp", fails=True, preexec_fn=four_gigabytes).error
    assert [part for part in named if part not in error] == [], error
    assert not list(Path().glob("out.*"))


def test_speakers_16_and_167_break_sorted_look_ups(tmp_path, monkeypatch, run):
    monkeypatch.chdir(tmp_path)
    corpus = write_corpus(speakers=("16", "167"), utterances=1)
    names = {"167-0": "167_0", "16-0": "16_0"}  # "7" sorts before "_"
    write_table("ark:feats.ark", {new: corpus.feats[old] for old, new in names.items()})
    write_table(
        "ark:post.ark", {new: corpus.posteriors[old] for old, new in names.items()}, "posteriors"
    )
    Path("spk2utt").write_text("16 16_0\n167 167_0\n")
    error = run(
        "est-fmllr", *BY_SPEAKER[:2], "ark,s,cs:feats.ark", "ark:post.ark", "ark:out", fails=True
    ).error
    assert all(part in error for part in ("feats.ark", "'16_0'", "'167_0'", "drop the cs option"))
    assert "Done 2 files" in run("est-fmllr", *BY_SPEAKER, "ark:out").log


def test_ids_in_range_but_from_another_model(corpus, run):
    shuffled = np.r_[0, np.random.default_rng(0).permutation(60) + 1]
    write_table(
        "ark:post.ark",
        {k: Posteriors.from_alignment(shuffled[a]) for k, a in corpus.alignments.items()},
        "posteriors",
    )
    assert "another model" in run("est-fmllr", *BY_SPEAKER, "ark:out", fails=True).error


def test_trees_transforms_and_statistics_that_do_not_fit(spoiled, run):
    run("make-regtree", "--max-leaves=3", "final.mdl", "three")
    run("make-regtree", "--max-leaves=2", "final.mdl", "two")
    run("make-regtree", "small.mdl", "small")
    run("est-mllr", "--regtree=three", "--min-count=100", *BY_SPEAKER, "ark:mllr")
    run("acc-stats", "--type=qfmllr", *BY_SPEAKER, "ark:quick")
    run("acc-stats", *BY_SPEAKER, "ark:exact")
    score = "compute-lik --utt2spk=ark:utt2spk final.mdl ark:feats.ark ark:out"
    for line, named in [
        (f"{score} --regtree=small", ["small", "18 Gaussians", "90"]),
        (f"{score} --mllr=ark:mllr --regtree=two", ["'ann'", "3 base classes", "has 2"]),
        (f"{score} --mllr=ark:mllr", ["--regtree missing"]),
        (f"{score} --transform=ark:mllr", ["go with --mllr"]),
        ("sum-stats ark:quick ark:exact ark:out", ["exact", "'ann'", "rank 2"]),
        ("est-fmllr --from-stats final.mdl ark:quick ark:out", ["quick", "est-qfmllr"]),
        ("est-mllr --from-stats final.mdl ark:exact ark:out", ["exact", "another estimator"]),
    ]:
        error = run(*line.split(), fails=True).error
        assert [part for part in named if part not in error] == [], error


@pytest.mark.parametrize("program", ["est-fmllr", "est-qfmllr", "est-mllr", "acc-stats"])
def test_single_bad_utterances_are_skipped_and_counted(corpus, run, program):
    feats, posteriors = dict(corpus.feats), dict(corpus.posteriors)
    feats["ann-0"] = feats["ann-0"] * np.float32("nan")
    feats["ann-1"], feats["bob-0"] = feats["ann-1"][:-1], np.zeros((0, 0))
    posteriors["bob-1"] = posteriors["bob-1"].scaled(np.inf)
    del feats["cy-0"], posteriors["cy-1"]
    write_table("ark:feats.ark", feats)
    write_table("ark:post.ark", posteriors, "posteriors")
    log = run(program, *BY_SPEAKER, "ark:dirty").log
    assert "Done 6 files, 1 with no posts, 5 with other errors." in log
    assert all(f"key '{speaker}-{n}'" in log for speaker in corpus.groups for n in (0, 1))
    assert "ann-0" in run(program, "--strict", *BY_SPEAKER, "ark:strict", fails=True).error
    write_table("ark:spk2utt", {s: keys[2:] for s, keys in corpus.groups.items()}, "tokens")
    run(program, *BY_SPEAKER, "ark:clean")
    assert Path("dirty").read_bytes() == Path("clean").read_bytes()


@pytest.mark.parametrize(
    "words",
    [
        ["est-fmllr"],
        ["est-fmllr", "--fmllr-update-type=diag"],
        ["est-fmllr", "--elementwise", "--fmllr-num-iters=3"],
        ["est-qfmllr"],
        ["est-qfmllr", "--rank=1", "--refine=0"],
        ["est-qfmllr", "--prior-count=300"],
        ["est-mllr"],
        ["est-mllr", "--method=wpc"],
        ["est-mllr", "--from-stats"],
    ],
)
def test_degenerate_speech_gets_a_warning_and_a_usable_transform(tmp_path, monkeypatch, run, words):
    monkeypatch.chdir(tmp_path)
    corpus = write_corpus(speakers=("constant", "fine", "none", "repeated", "silent", "unweighted"))
    spoil = {
        "constant": lambda x: np.c_[x[:, :-1], np.full(len(x), 3)],
        "none": lambda x: x[:0],
        "repeated": lambda x: np.tile(corpus.feats["fine-0"][0], (len(x), 1)),
        "silent": np.zeros_like,
    }
    write_table(
        "ark:feats.ark", {k: spoil.get(k[:-2], np.copy)(x) for k, x in corpus.feats.items()}
    )
    write_table(
        "ark:post.ark",
        {k: p.scaled(k[:-2] != "unweighted") for k, p in corpus.posteriors.items()},
        "posteriors",
    )
    arguments = BY_SPEAKER
    if "--from-stats" in words:
        run("acc-stats", "--type=mllr", *BY_SPEAKER, "ark:stats")
        arguments = "final.mdl", "ark:stats"
    log, transforms = run(*words, *arguments, "ark:out").log, load("out")
    assert list(transforms) == list(corpus.groups)
    for speaker, w in transforms.items():
        assert (f"WARNING ({words[0]}) For speaker {speaker}," in log) == (speaker != "fine"), (
            speaker
        )
        assert np.abs(w).max() < 10 and np.linalg.det(w[:, :-1]) > 0.01, speaker


def test_users_text_stays_text_in_the_log(corpus, run):
    error = run("est-fmllr", "no\nERROR \x1b[2J", *BY_SPEAKER[2:], "ark:out", fails=True).error
    assert r"no\nERROR \x1b[2J" in error
