"""The recogniser's programs on small files, right and wrong."""

import gzip

import numpy as np
import pytest
from synthetic import add_deltas

from qfmllr.asr import hmm
from qfmllr.frontend import features
from qfmllr.io.files import write_object
from qfmllr.io.kaldi.lang import write_lang
from qfmllr.io.kaldi.models import write_model
from qfmllr.io.kaldi.objects import DOUBLE_MATRIX, MATRIX
from qfmllr.io.kaldi.readers import TableReader
from qfmllr.io.kaldi.writers import TableWriter
from qfmllr.model.lexicon import Lexicon
from qfmllr.model.transitions import Model


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def write_table(specifier, entries, codec=MATRIX):
    with TableWriter(specifier, codec) as table:
        for key, value in entries.items():
            table.write(key, value)


def read_table(specifier):
    with TableReader(specifier, MATRIX) as table:
        return dict(table)


def test_score_counts_a_missing_hypothesis_as_deleted(run, here):
    (here / "ref").write_text("a x y z\r\nb x y\r\nc\r\nd 好 x\r\n", encoding="utf-16")
    (here / "hyp").write_text("d 好 y\na x z\nc x\n", encoding="utf-8")
    result = run("score", "--per-utt=errors", "ref", "hyp")
    assert result.stdout == b"%WER 71.43 [ 5 / 7, 1 ins, 3 del, 1 sub ]\n"
    rows = [line.strip() for line in (here / "errors").read_text().splitlines()]
    assert rows == ["a 1 3 0 1 0", "b 2 2 0 2 0", "c 1 0 1 0 0", "d 1 2 0 0 1"]
    assert "key 'b'" in result.log


def test_subset_data(run, here):
    (here / "d").mkdir()
    (here / "d/utt2spk").write_text("\ufeffu4\t167\r\nu1 16\r\n\r\nu3 2\r\nu2 16", encoding="utf-8")
    (here / "d/segments").write_text("u1 r1 0 1\nu2 r1 1 2\nu3 r2 0 1\nu4 r3 0 1\n")
    (here / "d/wav.scp").write_text("r1 a b.wav\nr2 cat c |\nr3 d.wav\n")
    run("subset-data", "--split=9", "d", "parts")
    parts = [path.read_text() for path in sorted(here.glob("parts/*/spk2utt"))]
    assert parts == ["16 u1 u2\n", "167 u4\n", "2 u3\n"]
    assert (here / "parts/1/wav.scp").read_text() == "r1 a b.wav\n"

    (here / "list").write_text("16\nnobody\n")
    assert "nobody" in run("subset-data", "--speakers=list", "--per-speaker=1", "d", "one").log
    assert (here / "one/utt2spk").read_text() == "u1 16\n"
    run("subset-data", "--utterances=one/utt2spk", "--exclude", "d", "d")
    assert (here / "d/utt2spk").read_text() == "u2 16\nu3 2\nu4 167\n"
    assert "no utterance" in run("subset-data", "--utterances=list", "d", "none", fails=True).error


def test_model_feats_follows_a_kaldi_directory(run, here):
    rng = np.random.default_rng(0)
    static = {key: rng.normal(3, 2, (20, 4)).astype("f") for key in ("a", "b")}
    stats, matrix = sum(map(features.cmvn_stats, static.values())), rng.normal(size=(5, 16))
    write_table("ark:in", static)
    write_table("ark:cmvn", {"s": 2 * stats + [[40] * 4 + [0], [0] * 5]}, DOUBLE_MATRIX)
    (here / "utt2spk").write_text("a s\nb s\n")
    (here / "m").mkdir()

    def through(*options, source="ark:in"):
        run("model-feats", "--utt2spk=ark:utt2spk", *options, "m", source, "ark:out")
        return read_table("ark:out")["b"]

    (here / "m/cmvn_opts").write_text("--norm-means=true --norm-vars=true\n")
    (here / "m/splice_opts").write_text("\n")
    mean, scale = features.mean_and_scale(stats, True)
    expected = add_deltas((static["b"] - mean) * scale, 2, 2)
    np.testing.assert_allclose(through(), expected, atol=1e-5)

    (here / "m/cmvn_opts").write_text("\n")
    (here / "m/splice_opts").write_text("--left-context=1 --right-context=2\n")
    write_object("m/final.mat", MATRIX, matrix)
    expected = features.splice(static["b"] - stats[0, :4] / 40 - 0.5, 1, 2) @ matrix.T
    np.testing.assert_allclose(through("--cmvn-stats=ark:cmvn"), expected, atol=1e-4)
    np.testing.assert_allclose(through(source="ark:out"), expected, atol=1e-4)  # final already

    write_table("ark:in", {"a": np.ones((3, 7))})
    assert "dimension 7" in run("model-feats", "m", "ark:in", "ark:out", fails=True).error
    (here / "m/cmvn_opts").write_text("--skip-dims=0:1\n")
    assert "--skip-dims" in run("model-feats", "m", "ark:in", "ark:out", fails=True).error


@pytest.fixture
def system(here):
    """A flat model of two words, with features and transcripts."""
    feats = np.random.default_rng(0).normal(size=(40, 3)).astype("f")
    write_lang("lang", Lexicon.of([("YES", ["y"]), ("NO", ["n"])]))
    write_model("mdl", Model(*hmm.flat_start(3, feats)))
    write_table("ark:feats", {"good": feats, "short": feats[:2], "oov": feats, "untold": feats})
    (here / "text").write_text("good YES NO\nshort NO NO\noov MAYBE\n")


@pytest.mark.usefixtures("system")
def test_align_skips_what_it_cannot_align(run):
    log = run("align", "mdl", "lang", "ark:feats", "text", "ark:ali").log
    for cause in ("do not fit the 2 frames", "lacks the word 'MAYBE'", "no transcript", "Done 1 "):
        assert cause in log
    write_table("ark:wide", {"good": np.ones((40, 9))})
    assert "dimension 9" in run("train-gmm", "mdl", "ark:wide", "ark:ali", "x", fails=True).error


@pytest.mark.usefixtures("system")
def test_language_models_and_graphs_are_checked(run, here):
    (here / "test").write_text("elsewhere NO NO\n")
    assert "excluded 1" in run("make-bigram", "--exclude=test", "lang", "text", "lm").log
    arpa = (here / "lm").read_text()
    assert "YES NO" in arpa and "NO NO" not in arpa
    (here / "my lm.gz").write_bytes(gzip.compress(arpa.replace("\n", "\r\n").encode()))
    run("make-graph", "lang", "mdl", "my lm.gz", "lang/HCLG.fst")

    for broken, cause in [
        (arpa[:-20], "not a whole ARPA"),
        (arpa.replace("-0.", "x", 1), "not a usable ARPA"),
        (arpa.replace("YES", "JA").replace("NO", "NEIN"), "no word of the lexicon"),
    ]:
        (here / "lm").write_text(broken)
        assert cause in run("make-graph", "lang", "mdl", "lm", "x", fails=True).error

    write_model("small", Model(*hmm.flat_start(1, np.eye(3))))
    assert "another model" in run("decode", "small", "lang", "ark:feats", "-", fails=True).error
    (here / "lang/HCLG.fst").write_bytes((here / "lang/HCLG.fst").read_bytes()[:200])
    assert "truncated" in run("decode", "mdl", "lang", "ark:feats", "-", fails=True).error
