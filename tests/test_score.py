"""Word error rates on transcripts as people save and type them."""

import unicodedata
from pathlib import Path

import pytest

from qfmllr.asr.wer import WordErrors, word_errors
from qfmllr.cli.main import run as run_program

HYP = "u1 café au lait\nü2 zoë goes home\n"
PERFECT = "%WER 0.00 [ 0 / 6, 0 ins, 0 del, 0 sub ]\n"


@pytest.fixture
def score(tmp_path, monkeypatch, capsys):
    """Scores two texts, and gives the %WER line (None after an error) and the log."""
    monkeypatch.chdir(tmp_path)

    def score(reference, *options, hypotheses=HYP):
        for name, text in ("ref", reference), ("hyp", hypotheses):
            Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())
        failed = run_program(["score", "--print-args=false", *options, "ref", "hyp", "wer"])
        return None if failed else Path("wer").read_text(), capsys.readouterr().err

    return score


def test_counts():
    counts = word_errors(["a", "b", "c", "d"], ["x", "a", "b", "y"])
    assert counts.errors == 3 and counts.words == 4 and counts.rate == 75
    assert word_errors([], ["a"]) + word_errors(["a", "b"], []) == WordErrors(2, 1, 2, 0)
    assert word_errors(["Well-known,", "</s>"], ["WELL", "known"], normalized=True) == WordErrors(2)


@pytest.mark.parametrize(
    "reference",
    [
        unicodedata.normalize("NFD", HYP),
        HYP.replace(" ", "\u00a0"),
        HYP.replace("au ", "au\u3000"),
        "".join("\ufeff" + line + "\r\n" for line in HYP.splitlines()),
        HYP.encode("utf-16"),
    ],
    ids=["nfd", "no-break spaces", "wide space", "joined", "utf-16"],
)
def test_the_same_text_saved_otherwise_has_no_errors(score, reference):
    line, log = score(reference)
    assert line == PERFECT and "WARNING" not in log


def test_another_encoding_is_read_or_named(score):
    latin = HYP.encode("latin-1")
    line, log = score(latin)
    assert line is None and "'ref', key 'u1', is not UTF-8" in log and "Latin-1" in log
    assert score(latin, "--encoding=latin-1")[0] == PERFECT
    assert "line 1, is not gbk text" in score(latin, "--encoding=gbk")[1]
    assert "not a known encoding" in score(latin, "--encoding=klingon")[1]
    line, log = score(latin, hypotheses=latin)
    assert line == PERFECT and "compared as bytes" in log
    assert score(latin, "--normalize", hypotheses=latin)[0] is None


@pytest.mark.parametrize(
    ("reference", "causes"),
    [
        ("u1 Café au lait.\nü2 Zoë goes home!\n", ["case", "punctuation"]),
        (HYP.replace("café au lait", "CAFÉ AU LAIT"), ["case"]),
        ("u1 <s> café au lait </s>\nü2 <s> zoë goes home </s>\n", ["sentence marks"]),
    ],
)
def test_typed_references_need_normalize_and_a_warning_says_so(score, reference, causes):
    line, log = score(reference)
    assert line != PERFECT and "with --normalize the word error rate is 0.00" in log
    assert [kind for kind in ("case", "punctuation", "sentence marks") if kind in log] == causes
    line, log = score(reference, "--normalize")
    assert line == PERFECT and "WARNING" not in log


def test_a_small_effect_of_spelling_is_no_warning(score):
    line, log = score("u " + "a b " * 100 + "C\n", hypotheses="u " + "a x " * 100 + "c\n")
    assert "101 / 201" in line and "WARNING" not in log


def test_hypotheses_without_a_reference_are_counted(score):
    line, log = score(HYP, hypotheses=HYP + "u3 more\nu4\n")
    assert line == PERFECT and "2 hypotheses have no reference" in log and "'u3'" in log


def test_errors_by_speaker(score):
    Path("utt2spk").write_text("a1 ann\na2 ann\nb1 bob\n")
    reference, hypotheses = "a1 x y\na2 x\nb1 x y z\nc1 x\n", "a1 x\na2 y\nb1 x y z z\nc1 x\n"
    _, log = score(reference, "--utt2spk=ark:utt2spk", "--per-spk=spk", hypotheses=hypotheses)
    rows = [line.split() for line in Path("spk").read_text().splitlines()]
    assert rows == [["ann", "2", "3", "0", "1", "1"], ["bob", "1", "3", "1", "0", "0"]]
    assert "For speaker ann, %WER 66.67" in log and "lacks 1 utterances, such as 'c1'" in log
