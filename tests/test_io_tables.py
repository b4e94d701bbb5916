"""Specifiers, look-ups, and files exchanged with the other Kaldi readers."""

import os
import tracemalloc
from pathlib import Path
from unittest import mock

import kaldi_native_io as native
import kaldiio
import numpy as np
import pytest
from synthetic import assert_same_tables, load, random_posteriors

from qfmllr import QfmllrError, read_table, write_table
from qfmllr.io import spool
from qfmllr.io.files import read_object
from qfmllr.io.kaldi import objects
from qfmllr.io.kaldi.objects import MATRIX
from qfmllr.io.kaldi.posteriors import GAUSS_POSTERIORS
from qfmllr.io.kaldi.readers import TableLookup, TableReader
from qfmllr.io.kaldi.specifiers import parse_rspecifier, parse_wspecifier
from qfmllr.io.kaldi.writers import TableWriter

with mock.patch.dict(os.environ):  # importing it sets KALDI_ROOT and PATH
    import kaldi_io


def test_options_and_their_negations():
    spec = parse_rspecifier("t,ark,s,cs,o,p,bg:a:b |")
    assert spec == (False, "a:b |", True, True, True, True, True)
    assert parse_rspecifier("scp,s,ns,cs,ncs,no,np,nbg:x") == (True, "x", *[False] * 5)
    assert parse_wspecifier("ark,scp,t,f:a,b/c.ark,c.scp") == (
        "a,b/c.ark",
        "c.scp",
        False,
        True,
        False,
    )
    assert parse_wspecifier("ark,t,b,f,nf:-") == ("-", None, True, False, False)
    for bad in ("x.ark", "ark,z:x", "ark,scp:a,b", "ark,f:x"):
        with pytest.raises(QfmllrError, match=bad):
            parse_rspecifier(bad)


@pytest.mark.parametrize(
    "source", ["ark:feats.ark", "scp:feats.scp", "ark:cat feats.ark |", "ark,s:cat feats.ark |"]
)
def test_look_ups_in_any_order(corpus, source, monkeypatch):
    monkeypatch.setattr(spool, "MEMORY_BYTES", 20000)
    with TableLookup(source, MATRIX) as table:
        for key in np.random.default_rng(0).choice([*corpus.feats, "ann-25", "zz"], 60):
            np.testing.assert_array_equal(table.get(str(key)), corpus.feats.get(key))


@pytest.mark.parametrize(
    "source", ["ark,s,cs:cat big.ark |", "ark,o:cat big.ark |", "scp:big.scp", "ark:big.ark"]
)
def test_look_ups_do_not_hold_the_table(corpus, source):
    keys, matrix = [f"{n:03}" for n in range(200)], np.ones((500, 40), np.float32)
    write_table("ark,scp:big.ark,big.scp", ((key, matrix) for key in keys))
    tracemalloc.start()
    with TableLookup(source, MATRIX) as table:
        assert all(table.get(key).shape == matrix.shape for key in keys)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(keys) * matrix.nbytes / 5


def test_offsets_ranges_and_pipes_in_a_script(corpus):
    first, place = corpus.feats["ann-0"], Path("feats.scp").read_text().split()[1]
    write_table("scp:echo a one.mat |", {"a": first})
    np.testing.assert_array_equal(read_object(f"{place}[2:3]", MATRIX), first[2:4])
    Path("x.scp").write_text(
        f"a {place}[0:9,1:2]\nb {place}[:,4:4]\nc {place}[290:302]\n"
        "d cat one.mat |\ne one.mat[1:1]\n"
    )
    want = {"a": first[:10, 1:3], "b": first[:, 4:], "c": first[290:], "d": first, "e": first[1:2]}
    assert_same_tables(dict(read_table("scp:x.scp")), want)
    for bad in ("[0:303]", "[5:4]", "[:,0:5]", "[1]"):
        with pytest.raises(QfmllrError, match="does not fit"):
            read_object(place + bad, MATRIX)


def test_permissive_tables_skip_what_is_unreadable(corpus):
    Path("x.scp").write_text("a nowhere.mat\n" + Path("feats.scp").read_text())
    Path("cut.ark").write_bytes(Path("feats.ark").read_bytes()[:-9])
    assert list(dict(read_table("scp,p:x.scp"))) == list(corpus.feats)
    assert list(dict(read_table("ark,p:cut.ark"))) == list(corpus.feats)[:-1]
    for strict in ("scp:x.scp", "ark:cut.ark", "ark,bg:cut.ark"):
        with pytest.raises(QfmllrError):
            list(read_table(strict))


@pytest.mark.parametrize("mode", ["b", "t"])
def test_matrices_both_ways(corpus, mode):
    feats = corpus.feats
    write_table(f"ark,scp,{mode}:ours.ark,ours.scp", feats)
    assert_same_tables(dict(kaldi_io.read_mat_ark("ours.ark")), feats)
    assert_same_tables(dict(kaldiio.load_scp("ours.scp")), feats)
    with native.SequentialFloatMatrixReader("scp:ours.scp") as table:
        assert_same_tables({key: value.copy() for key, value in table}, feats)
    kaldiio.save_ark("kaldiio.ark", feats, text=mode == "t")
    with (
        native.FloatMatrixWriter(f"ark,{mode}:native.ark") as writer,
        open("kaldi_io.ark", "wb") as file,
    ):
        for key, value in feats.items():
            writer.write(key, value)
            kaldi_io.write_mat(file, value.astype(np.float64), key)
    for name in ("kaldiio", "native", "kaldi_io"):
        assert_same_tables(load(f"{name}.ark"), feats, 1e-5)


@pytest.mark.parametrize(("name", "method"), [("CM", 2), ("CM2", 3), ("CM3", 5)])
def test_compressed_matrices_both_ways(corpus, name, method):
    with TableWriter("ark:ours.ark", getattr(objects, name)) as writer:
        for entry in corpus.feats.items():
            writer.write(*entry)
    kaldiio.save_ark("theirs.ark", corpus.feats, compression_method=method)
    for path in ("ours.ark", "theirs.ark"):
        assert f"\0B{name} ".encode() in Path(path).read_bytes()
        assert_same_tables(load(path), dict(kaldiio.load_ark(path)), 1e-5)
        with native.SequentialFloatMatrixReader(f"ark:{path}") as table:
            assert_same_tables(load(path), {key: value.copy() for key, value in table}, 2e-6)


def test_vectors_and_alignments_both_ways(corpus):
    vectors = {key: value[0] for key, value in corpus.feats.items()}
    write_table("ark:vectors.ark", vectors, "vector")
    assert_same_tables(dict(kaldi_io.read_vec_flt_ark("vectors.ark")), vectors)
    assert_same_tables(dict(kaldi_io.read_vec_int_ark("ali.ark")), corpus.alignments)
    for path, kind in (("vectors.ark", "vector"), ("ali.ark", "int-vector")):
        kaldiio.save_ark("back.ark", dict(kaldiio.load_ark(path)))
        assert_same_tables(load("back.ark", kind), load(path, kind))


@pytest.mark.parametrize("mode", ["b", "t"])
def test_posteriors_both_ways(corpus, mode):
    post = random_posteriors(np.random.default_rng(0), 40, 500)
    pairs = list(zip(post.ids.tolist(), post.weights.tolist(), strict=True))
    lists = [pairs[a:b] for a, b in zip(post.offsets[:-1], post.offsets[1:], strict=True)]
    write_table(f"ark,{mode}:ours.ark", {"u": post}, "posteriors")
    with native.SequentialPosteriorReader("ark:ours.ark") as table:
        assert dict(table) == {"u": lists}
    with native.PosteriorWriter(f"ark,{mode}:theirs.ark") as writer:
        writer.write("u", lists)
    for got, want in zip(load("theirs.ark", "posteriors")["u"], post, strict=True):
        np.testing.assert_allclose(got, want, rtol=1e-5)
    if mode == "b":
        assert Path("ours.ark").read_bytes() == Path("theirs.ark").read_bytes()
        write_table("ark:full.ark", corpus.posteriors, "posteriors")
        assert dict(kaldi_io.read_post_ark("full.ark"))["ann-0"][0] == [
            (corpus.alignments["ann-0"][0], 1.0)
        ]


def test_gaussian_posteriors_are_rewritten_to_kaldis_bytes(reference, tmp_path):
    import gzip

    source = reference / "an4/gpost.ark.gz"
    with TableReader(f"ark:gunzip -c '{source}' |", GAUSS_POSTERIORS) as table:
        key, value = next(iter(table))
    with TableWriter(f"ark:{tmp_path}/g.ark", GAUSS_POSTERIORS) as writer:
        writer.write(key, value)
    written = (tmp_path / "g.ark").read_bytes()
    assert len(written) > 10000 and gzip.decompress(source.read_bytes()).startswith(written)
