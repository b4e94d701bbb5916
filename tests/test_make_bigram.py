"""A language model's text as people write it gives the clean text's bigram."""

from pathlib import Path

import pytest

from qfmllr.cli.main import run as run_program

CLEAN = "u1 GO HOME\nu2 STOP CAFÉ\nu3 HOME GO STOP\n"


@pytest.fixture
def bigram(tmp_path, monkeypatch, capsys):
    """The ARPA file (None after an error) and the log."""
    monkeypatch.chdir(tmp_path)
    Path("lexicon").write_text("GO g\nHOME h\nSTOP s\nCAFÉ k\n", encoding="utf-8")
    assert run_program(["make-lang", "lexicon", "lang"]) == 0

    def bigram(text, *options):
        Path("text").write_text(text, encoding="utf-8")
        capsys.readouterr()
        failed = run_program(["make-bigram", *options, "lang", "text", "lm"])
        return None if failed else Path("lm").read_bytes(), capsys.readouterr().err

    return bigram


@pytest.mark.parametrize(
    "text",
    [
        "\ufeffu1 GO HOME\r\n\ufeffu2 \ufeffSTOP CAFÉ\r\nu3 HOME GO STOP",
        CLEAN.replace(" ", "\u00a0"),
        "u1 Go home!\nu2 Stop, cafe\u0301.\nu3 <s> home go stop </s>\n",
    ],
    ids=["joined", "no-break spaces", "typed"],
)
def test_other_spellings(bigram, text):
    arpa, log = bigram(text)
    assert arpa == bigram(CLEAN)[0] and "WARNING" not in log


@pytest.mark.parametrize(
    "text", ["GO HOME\nSTOP CAFÉ\nHOME GO STOP\n", "<s> Go home.\n<s> stop café\n\nHome go stop\n"]
)
def test_text_without_keys_keeps_its_first_words(bigram, text):
    clean = bigram(CLEAN)[0]
    arpa, log = bigram(text)
    assert arpa == clean and "taken to have no keys" in log
    arpa, log = bigram(text, "--keys=false")
    assert arpa == clean and "WARNING" not in log


def test_doubt_about_keys_is_never_silent(bigram):
    assert "count as keys all the same" in bigram("GO HOME\nWELL STOP\nNOW GO\n")[1]
    arpa, log = bigram("WELL GO\nWELL STOP\n")
    assert arpa is None and "--keys=false" in log


def test_excluded_and_unknown_words_are_matched_as_typed(bigram):
    Path("test").write_text("Go home.\n")
    arpa, log = bigram(CLEAN + "u4 GO away\n", "--exclude=test")
    assert b"GO HOME" not in arpa and "excluded 1" in log and "'away' (1)" in log


def test_a_kaldi_lang_gives_the_same_bigram(bigram):
    expected = bigram(CLEAN)[0]
    Path("lang/lexicon.txt").unlink()
    Path("lang/L.fst").touch()
    words = ["<eps>", "CAFÉ", "GO", "HOME", "STOP", "#0", "#nonterm_begin", "<s>", "</s>"]
    table = "".join(f"{word} {number}\n" for number, word in enumerate(words))
    Path("lang/words.txt").write_text(table, encoding="utf-8")
    assert bigram(CLEAN)[0] == expected
