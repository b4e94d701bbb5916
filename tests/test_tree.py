"""Kaldi's trees, whole and damaged."""

import contextlib
import os
import struct
import zipfile
from itertools import product

import numpy as np
import pytest
from conftest import shared
from small_systems import random_system

from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi.models import read_model
from qfmllr.io.kaldi.tree import MAX_DEPTH, parse_tree, read_tree
from qfmllr.kernels.twins.transcript import NOWHERE, find_pdf


def as_binary(text):
    words, parts = iter(text.split()), [b"\0B"]
    for word in words:
        if word == b"[":
            values = list(map(int, iter(words.__next__, b"]")))
            parts.append(struct.pack(f"<bi{len(values)}i", 4, len(values), *values))
        elif word == b"TE":
            parts.append(b"TE " + struct.pack("<bibI", 4, int(next(words)), -4, int(next(words))))
        else:
            parts.append(word + b" " if word[-1:] not in b"0123456789" else number(word))
    return b"".join(parts)


def number(word):
    return struct.pack("<bi", 4, int(word))


@pytest.mark.parametrize(("width", "central"), [(1, 0), (2, 1), (3, 1), (4, 0)])
def test_both_encodings_give_the_planted_pdfs(width, central):
    system = random_system(width, central, "chain")
    old = system.tree.replace(b"ToPdf", b"ToLength CE 3 ToPdf")
    for data in (system.tree, as_binary(system.tree), as_binary(old)):
        tree = parse_tree(data, "tree")
        assert tree[:2] == (width, central)
        for window in product(range(6), repeat=width):
            assert find_pdf(tree, window, 1) == (system.pdf(window, 1) if window[central] else -1)
        assert find_pdf(tree, [1] * width, 2) == NOWHERE


def test_real_trees(reference):
    tree, model = read_tree(f"{reference}/an4/tree"), read_model(f"{reference}/an4/sat.mdl")
    assert (tree.width, tree.central, tree.num_pdfs) == (3, 1, model.gmm.num_pdfs)
    tuples = set(map(tuple, model.transitions.tuples[:, :3].tolist()))
    for window in np.random.default_rng(0).choice(list(model.transitions.topology), (200, 3)):
        assert (window[1], 2, find_pdf(tree, window, 2)) in tuples
    with zipfile.ZipFile(shared("mfa/dine_bizaad_navajo.zip")) as archive:
        assert parse_tree(archive.read("model/tree"), "tree")[:2] == (3, 1)


def tree_of(nodes, context="3 1"):
    return f"ContextDependency {context} ToPdf {nodes} EndContextDependency ".encode()


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (tree_of("SE 0 [ 1 ] { CE 0 " * (MAX_DEPTH + 1)), "levels deep"),
        (tree_of("TE 0 999999999 ( CE 0 )"), "more nodes than the file holds"),
        (tree_of("SE 3 [ 1 ] { CE 0 CE 1 }"), "outside its context"),
        (tree_of("SE 0 [ -1 ] { CE 0 CE 1 }"), "impossible phone"),
        (tree_of("SE 0 [ 1 ] { CE 0 NULL }"), "expected a node"),
        (tree_of("SE 0 [ 1 ] { CE 0 CE 1 CE 2 }"), "does not end with"),
        (tree_of("CE -4"), "negative pdf"),
        (tree_of("CE 0", "3 3"), "centre at 3"),
        (b"<TransitionModel> ", "a Kaldi tree"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_trees_are_named(data, cause):
    for encoded in (data, as_binary(data)):
        with pytest.raises(QfmllrError, match=f"^'my tree': .*{cause}"):
            parse_tree(encoded, "my tree")


@pytest.mark.parametrize("encode", [bytes, as_binary])
def test_damaged_trees_give_errors_or_trees(encode):
    data, rng = encode(random_system(2, 1, "chain").tree), np.random.default_rng(0)
    for size in range(0, len(data) - 1, 3):
        with pytest.raises(QfmllrError):
            parse_tree(data[:size], "tree")
    for _ in range(int(os.environ.get("QFMLLR_FUZZ_CASES", 200))):
        at = rng.integers(len(data))
        with contextlib.suppress(QfmllrError):  # any other exception fails the test
            tree = parse_tree(data[:at] + rng.bytes(rng.integers(3)) + data[at + 1 :], "tree")
            assert find_pdf(tree, [3] * tree.width, 0) < tree.num_pdfs
