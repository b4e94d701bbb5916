"""Under Kaldi's names, what Kaldi completes we complete, and what it refuses we refuse.

Each case has the outcome that Kaldi 5.5 gave. With KALDI_ROOT set, Kaldi is run too: it must still
give that outcome, and the same numbers as ours.
"""

import re
import struct
import sys
from pathlib import Path

import numpy as np
import pytest
from drop_in import KALDI_ROOT, kaldis, ours, shell, succeed
from synthetic import assert_same_tables, load, random_transform

from qfmllr import write_table
from qfmllr.io.files import write_object
from qfmllr.io.kaldi.models import write_model
from qfmllr.io.kaldi.objects import MATRIX
from qfmllr.model.gmm import Gmm
from qfmllr.model.transitions import Model

REFUSED = None
SPEAKERS = ["ann", "bob", "cy"]
ALL = [f"{speaker}-{n}" for speaker in SPEAKERS for n in range(4)]
BY_SPEAKER = "transform-feats --utt2spk=ark:utt2spk"
ESTIMATE = "gmm-est-fmllr --spk2utt=ark:spk2utt final.mdl"
FROM_UBM = "gmm-global-est-fmllr --spk2utt=ark:spk2utt"
LIST = f"{sys.executable} list.py"

# The command, less its output; and the keys that Kaldi wrote.
CASES = {
    "a stale file repeats a key": (f"{BY_SPEAKER} 'ark:cat trans stale |' ark:feats.ark", ALL),
    "a key repeats before the one needed": (
        f"{BY_SPEAKER} 'ark:cat stale trans |' ark:feats.ark",
        REFUSED,
    ),
    "a key repeats in a table read in order": (
        "transform-feats one.mat 'ark:cat feats.ark feats.ark |'",
        ALL + ALL,
    ),
    "a key repeats in a script that is looked in": (
        f"{ESTIMATE} 'scp:cat feats.scp feats.scp |' ark:post.ark",
        REFUSED,
    ),
    "an utterance has no speaker": (
        "transform-feats '--utt2spk=ark:grep -v bob-1 utt2spk |' ark:trans ark:feats.ark",
        REFUSED,
    ),
    "a speaker has no transform": (f"{BY_SPEAKER} ark:stale ark:feats.ark", ALL[4:8]),
    "features hold -inf and -1e10": ("transform-feats one.mat ark:extreme.ark", ALL),
    "a transform holds NaN": (f"{BY_SPEAKER} ark:nan_trans ark:feats.ark", REFUSED),
    "the first dimension is wrong": ("transform-feats one.mat ark:narrow_first.ark", ALL[1:]),
    "an utterance has no frames": ("transform-feats one.mat ark:one_empty.ark", REFUSED),
    "every dimension is wrong": ("transform-feats wide.mat ark:feats.ark", REFUSED),
    "an estimator is given -inf": (f"{ESTIMATE} ark:extreme.ark ark:post.ark", REFUSED),
    "head cuts a script short": (f"transform-feats one.mat 'scp:{LIST} | head -n 3 |'", ALL[:3]),
    "a pipe read in order fails": ("transform-feats one.mat 'ark:cat feats.ark; false |'", REFUSED),
    "a pipe that is looked in fails": (
        f"{ESTIMATE} ark:feats.ark 'ark:cat post.ark; false |'",
        SPEAKERS,
    ),
    "a model's pipe fails": (
        "gmm-compute-likes 'cat final.mdl; false |' 'scp:head -n 1 feats.scp |'",
        ALL[:1],
    ),
    "cs is broken on a script": (
        "gmm-est-fmllr '--spk2utt=ark:tac spk2utt |' final.mdl scp,s,cs:feats.scp ark:post.ark",
        SPEAKERS[::-1],
    ),
    "cs is broken without s": (
        "gmm-est-fmllr '--spk2utt=ark:tac spk2utt |' final.mdl ark,cs:feats.ark ark:post.ark",
        SPEAKERS[::-1],
    ),
    "cs is broken with s": (
        "gmm-est-fmllr '--spk2utt=ark:tac spk2utt |' final.mdl ark,s,cs:feats.ark ark:post.ark",
        REFUSED,
    ),
    "s is broken on a table read in order": (
        "transform-feats one.mat 'scp,s,cs:tac feats.scp |'",
        ALL[::-1],
    ),
    "s is broken on a table that is looked in": (
        f"{ESTIMATE} 'scp,s:tac feats.scp |' ark:post.ark",
        REFUSED,
    ),
    "no transforms to compose": ("compose-transforms ark:/dev/null ark:trans", []),
    "no features to score": ("gmm-compute-likes final.mdl ark:/dev/null", []),
    "no features to transform": ("transform-feats one.mat ark:/dev/null", REFUSED),
    "no features to estimate from": (f"{ESTIMATE} ark:/dev/null ark:post.ark", REFUSED),
    "no partner to compose with": ("compose-transforms ark:trans ark:/dev/null", []),
    "transforms do not fit each other": ("compose-transforms wide.mat ark:trans", REFUSED),
    "a negative minimum count": (
        "gmm-est-fmllr --fmllr-min-count=-1 final.mdl ark:feats.ark ark:post.ark",
        ALL,
    ),
    "weights are longer than the features": (
        f"{FROM_UBM} --weights=ark:long_weights ubm ark:feats.ark",
        SPEAKERS,
    ),
    "a speaker is named like an utterance": (
        "gmm-est-fmllr --spk2utt=ark:namesake final.mdl ark:feats.ark ark:post.ark",
        ["ann-0"],
    ),
    "a speaker lists an utterance twice": (
        "gmm-est-fmllr --spk2utt=ark:twice final.mdl ark:feats.ark ark:post.ark",
        ["ann"],
    ),
    "posteriors have double precision": (f"{ESTIMATE} ark:feats.ark ark:doubles", SPEAKERS),
    "text is asked for in a table": (
        "compose-transforms --binary=false --b-is-affine=true ark:trans ark:trans",
        SPEAKERS,
    ),
}


@pytest.fixture
def oddities(corpus):
    rng, feats = np.random.default_rng(1), corpus.feats
    transforms = {speaker: random_transform(rng, 5) for speaker in SPEAKERS}
    write_table("ark:trans", transforms)
    write_table("ark:stale", {"bob": random_transform(rng, 5)})
    write_table("ark:nan_trans", transforms | {"bob": np.full((5, 6), np.nan)})
    write_object("one.mat", MATRIX, transforms["ann"])
    write_object("wide.mat", MATRIX, np.ones((5, 9)))
    extreme = {key: feats[key].copy() for key in ("ann-1", "bob-1")}
    extreme["ann-1"][7, 2], extreme["bob-1"][7, 2] = -np.inf, -1e10
    write_table("ark:extreme.ark", feats | extreme)
    write_table("ark:narrow_first.ark", feats | {"ann-0": feats["ann-0"][:, :3]})
    write_table("ark:one_empty.ark", feats | {"bob-0": np.zeros((0, 0))})
    write_table("ark:long_weights", {key: rng.uniform(0.5, 1, 302) for key in ALL}, "vector")
    gmm = corpus.model.gmm
    write_model("ubm", Model(Gmm.from_moments(gmm.weights / 30, gmm.means, gmm.variances)))
    with open("doubles", "wb") as file:
        for key, ids in corpus.alignments.items():
            file.write(key.encode() + b" \0B" + struct.pack("<bi", 4, len(ids)))
            file.writelines(struct.pack("<bibibd", 4, 1, 4, i, 8, 0.75) for i in ids)
    Path("namesake").write_text("ann-0 ann-0 ann-1 ann-9 ann-2\n")
    Path("twice").write_text("ann ann-0 ann-1 ann-1\n")
    Path("list.py").write_text("while True: print(open('feats.scp').read(), end='')")


def entries(path):
    """The keys and matrices of a binary archive, repeated keys included."""
    data, keys, matrices = Path(path).read_bytes(), [], []
    while data:
        key, _, data = data.partition(b" \0BFM ")
        rows, cols = (int.from_bytes(data[at : at + 4], "little") for at in (1, 6))
        keys.append(key.decode())
        matrices.append(np.frombuffer(data, np.float32, rows * cols, 10).reshape(rows, cols))
        data = data[10 + 4 * rows * cols :]
    return keys, matrices


def outcome(command, folder, name):
    result = shell(f"{command} ark:{name} 2>{name}.log", folder)
    log = Path(f"{name}.log").read_text(errors="replace")
    print(log)
    frames = re.findall(r'^ +File "(.*)", line', log, re.MULTILINE)  # of tracebacks
    assert all(file.endswith("list.py") for file in frames)
    return entries(name) if result.returncode == 0 else (REFUSED, [])


@pytest.mark.parametrize("case", CASES)
def test_the_outcome_is_kaldis(oddities, case):
    command, recorded = CASES[case]
    keys, matrices = outcome(command, ours(), "ours")
    assert keys == recorded
    if KALDI_ROOT:
        keys, kaldis_matrices = outcome(command, kaldis(), "kaldis")
        if keys and case == "an utterance has no frames":
            pytest.skip("Kaldi refuses this by an assertion, which this build leaves out")
        assert keys == recorded
        for got, want in zip(matrices, kaldis_matrices, strict=True):
            np.testing.assert_allclose(got, want, rtol=1e-4, atol=1e-3)


def test_a_negative_minimum_count_is_no_minimum(oddities):
    succeed(f"{CASES['a negative minimum count'][0]} ark:trans", ours())
    assert all(np.abs(w - np.eye(5, 6)).max() > 0.05 for w in load("trans").values())


def test_the_first_of_a_repeated_key_counts(oddities):
    succeed(f"{CASES['a stale file repeats a key'][0]} ark:stale_too", ours())
    succeed(f"{BY_SPEAKER} ark:trans ark:feats.ark ark:fresh", ours())
    assert_same_tables(load("stale_too"), load("fresh"))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--utt2spk=ark:utt2spk", "ark:cat trans stale |", "ark:feats.ark"], "duplicate key"),
        (["one.mat", "ark:narrow_first.ark"], "dimension 3"),
        (["one.mat", "ark:false | cat feats.ark |"], "exited with status"),
        (["one.mat", "scp,s:tac feats.scp |"], "promised sorted"),
    ],
)
def test_our_own_names_stay_strict(oddities, run, words, cause):
    assert cause in run("apply-transform", *words, "ark:out", fails=True).error
