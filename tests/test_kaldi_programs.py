"""Kaldi's own programs read what we write. These need KALDI_ROOT."""

import os
import subprocess
from pathlib import Path

import kaldifst
import numpy as np
import pytest
from synthetic import BY_SPEAKER, assert_same_tables, load

from qfmllr import read_model, write_table

pytestmark = pytest.mark.skipif("KALDI_ROOT" not in os.environ, reason="KALDI_ROOT is not set")


def kaldi(program, *words):
    path = min(Path(os.environ["KALDI_ROOT"], "src").glob(f"*bin/{program}"))
    result = subprocess.run([path, *words], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.parametrize("mode", ["b", "t"])
def test_tables_and_models(corpus, run, mode):
    run("est-qfmllr", *BY_SPEAKER, f"ark,scp,{mode}:trans.ark,trans.scp")
    kaldi("transform-feats", "--utt2spk=ark:utt2spk", "scp:trans.scp", "scp:feats.scp", "ark:kaldi")
    run("apply-transform", "--utt2spk=ark:utt2spk", "scp:trans.scp", "scp:feats.scp", "ark:ours")
    assert_same_tables(load("ours"), load("kaldi"), 1e-5)
    for program, kind, table in [
        ("copy-feats", "compressed-matrix", corpus.feats),
        ("copy-vector", "vector", {"u": np.arange(3) / 4}),
        ("copy-int-vector", "int-vector", corpus.alignments),
    ]:
        write_table(f"ark,{mode}:ours", table, kind)
        kaldi(program, "ark:ours", "ark:kaldi")
        assert_same_tables(load("ours", kind), load("kaldi", kind), 1e-6)
    write_table(f"ark,{mode}:ours", corpus.posteriors, "posteriors")
    kaldi("copy-post", "ark:ours", "ark:kaldi")
    assert Path("kaldi").read_bytes() == Path("post.ark").read_bytes()
    run("est-mllr", "--variance=diag", *BY_SPEAKER, "ark:mllr")
    run("adapt-model", f"--binary={mode == 'b'}", "--mllr=ark:mllr", "final.mdl", "ann", "ann.mdl")
    kaldi("gmm-copy", "ann.mdl", "copy.mdl")
    np.testing.assert_array_equal(read_model("copy.mdl").gmm.rows, read_model("ann.mdl").gmm.rows)


@pytest.mark.parametrize("kind", ["mllr", "fmllr"])
@pytest.mark.parametrize("binary", ["true", "false"])
def test_kaldi_decodes_with_our_tree_and_transforms(
    reference, run, tmp_path, monkeypatch, kind, binary
):
    monkeypatch.chdir(reference / "an4")
    tree, trans, feats = (
        tmp_path / "tree",
        f"ark:{tmp_path}/trans",
        "ark:../formats/feats.float.ark",
    )
    run("make-regtree", f"--binary={binary}", "--max-leaves=4", "--sil-phones=1", "sat.mdl", tree)
    options = f"--binary={binary}", f"--regtree={tree}", "--spk2utt=ark:spk2utt"
    run(f"est-{kind}", *options, "sat.mdl", "ark:feats.ark", "ark:post.ark", trans)
    graph = tmp_path / "HCLG.fst"  # these decoders take only a vector FST
    kaldifst.StdVectorFst(kaldifst.StdConstFst.read("HCLG.fst")).write(str(graph))
    search = "--utt2spk=ark:utt2spk", "--acoustic-scale=0.1", "--beam=16"
    tables = feats, trans, "ark:/dev/null", f"ark:{tmp_path}/kaldi"
    kaldi(f"gmm-decode-faster-regtree-{kind}", *search, "sat.mdl", graph, tree, *tables)
    paths, flag = (
        load(tmp_path / "kaldi", "int-vector"),
        "--mllr" if kind == "mllr" else "--transform",
    )
    for name, options in (("adapted", [f"--regtree={tree}", f"{flag}={trans}"]), ("plain", [])):
        tables = feats, "/dev/null", f"ark:{tmp_path}/{name}"
        run("decode", *search, *options, "sat.mdl", ".", *tables)
    assert_same_tables(load(tmp_path / "adapted", "int-vector"), paths)
    assert any(
        (ids != paths[key]).any() for key, ids in load(tmp_path / "plain", "int-vector").items()
    )
