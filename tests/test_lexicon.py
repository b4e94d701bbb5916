"""Lexicons of every kind, as people save them."""

import contextlib
import os
import unicodedata

import numpy as np
import pytest
from conftest import shared

from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi.lang import read_lang, write_lang
from qfmllr.io.language.lexicon import LexiconFile, read_lexicon
from qfmllr.io.language.word_lines import WordLines
from qfmllr.kernels import lines as kernel
from qfmllr.kernels.twins import lines as twins
from qfmllr.model.lexicon import Lexicon, Pronunciation

CMUDICT = ";;; a comment\nGO  G OW\n#HASH  HH\nREPEAT  R IH\nREPEAT(2)  R IY # another\n(2) T UW\n"
WEIGHTED = "!SIL 1 sil\n<unk> 1 SPN\ngo\t0.99\t0.2\t1.05\t0.98\tG OW\nno N OW\nno 2.5e-1 N spn\n"


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "lexicon").write_bytes(text.encode(encoding))
        return f"{tmp_path}/lexicon"

    return save


def spelled(entries):
    return [" ".join([entry.word, *entry.phones]) for entry in entries]


def test_cmudict(saved):
    expected = ["GO G OW", "#HASH HH", "REPEAT R IH", "REPEAT R IY", "(2) T UW"]
    assert spelled(read_lexicon(saved(CMUDICT)).entries) == expected
    assert spelled(LexiconFile(saved(CMUDICT)).pronunciations("REPEAT")) == expected[2:4]
    assert spelled(LexiconFile(saved("a x # y"), phones={"x", "#", "y"})) == ["a x # y"]


def test_probabilities_and_silences(saved, tmp_path):
    write_lang(str(lang := tmp_path / "lang"), read_lexicon(saved(WEIGHTED)))
    assert read_lang(str(lang)).entries == [
        Pronunciation("!SIL", ("SIL",), 1, 0.5),
        Pronunciation("<unk>", ("SPN",), 1, 0.5),
        Pronunciation("go", ("G", "OW"), 0.99, 0.2, 1.05, 0.98),
        Pronunciation("no", ("N", "OW"), 1, 0.5),
        Pronunciation("no", ("N", "SPN"), 0.25, 0.5),
    ]
    assert (lang / "phones/silence.csl").read_text() == "1:5\n"
    write_lang(str(lang), plain := read_lexicon(saved(CMUDICT)))
    assert read_lang(str(lang)) == plain


def test_a_stored_lang_is_taken_literally(tmp_path):
    odd = Lexicon.of([(";;;", ["a"]), ("A(2)", ["1", "sil", "#", "b"]), ("1\u00a0000", ["a"])])
    write_lang(str(tmp_path), odd)
    assert read_lang(str(tmp_path)) == odd


@pytest.mark.parametrize(
    ("text", "entries"),
    [
        ("a 1 2\nb 3 1\nc 1", ["a 1 2", "b 3 1", "c 1"]),
        ("ma 1 m a\nma 3 m a", ["ma 1 m a", "ma 3 m a"]),
        ("a 1 1 2\nb 0.5 3\nc 1 1", ["a 1 2", "b 3", "c 1"]),
        ("a 1 0.5 2 1 1 2\nb 0.5 0.1 1 1 3", ["a 1 2", "b 3"]),
        ("a 0.5 7 a\nb 1 a 2\nc a", ["a 7 a", "b 1 a 2", "c a"]),
        ("a inf nan", ["a inf nan"]),
    ],
)
def test_phones_that_look_like_numbers(saved, text, entries):
    phones = {phone for entry in entries for phone in entry.split()[1:]}
    assert spelled(LexiconFile(saved(text))) == spelled(LexiconFile(saved(text), phones)) == entries


@pytest.mark.parametrize(
    "line", ["b", "b 0.5", "b <eps>", "b 1.5 x", "b -0.5 x", "b 1 1.5 1 1 x", "b 1 .5 1 1 0.5 x"]
)
def test_a_bad_line_is_named(saved, line):
    with pytest.raises(QfmllrError, match="lexicon', line 3: 'b'"):
        read_lexicon(saved(f"a x\n\n{line}\n"))


def test_files_as_people_save_them(saved, capsys):
    clean = "déjà d é\nvu v u\nvu v é\n"
    expected = read_lexicon(saved(clean))
    for text, encoding in [
        (clean.replace("\n", "\r\n"), "utf-16"),
        (clean.replace("\n", "\r"), "utf-8-sig"),
        (clean.replace("vu", "\ufeffvu"), "utf-8"),
        (clean.replace("\n", " \n\n \t").replace("u v", "u\u00a0v"), "utf-8"),
        (clean + unicodedata.normalize("NFD", clean), "utf-8"),
    ]:
        assert read_lexicon(saved(text, encoding)) == expected
        assert len(set(LexiconFile(saved(text, encoding)).pronunciations("vu"))) >= 2
    read_lexicon(saved(clean, "latin-1"))
    assert "Latin-1" in capsys.readouterr().err


def test_real_dictionaries():
    an4 = read_lexicon(str(shared("corpora/an4/etc/an4.dic")))
    assert len(an4.vocabulary) < len(an4.entries) and "(" not in "".join(an4.words)
    mfa = read_lexicon(str(shared("mfa/english_us_mfa_reduced.dict")))
    assert mfa.entries[1] == ("'d", ("t",), 0.99, 0.03, 0.29, 1.06)


def test_the_index_finds_what_reading_every_line_does():
    rng = np.random.default_rng(0)
    words = ["".join(rng.choice(list("aAé@`"), rng.integers(1, 20))) for _ in range(1500)]
    text = "\n".join(f"{word}{'(12) x' * (n % 2)}" for n, word in enumerate(words))
    lines = WordLines(text.encode(), variants=True)
    expected = {}
    for number, word in enumerate(words):
        expected.setdefault(word.encode().lower(), {}).setdefault(word, []).append(number)
    assert all(lines.find(word) == expected[word.encode().lower()] for word in words)
    assert lines.find("") == lines.find("b") == {}
    assert [word for word in words if "é" in word] == lines.foreign_words().split()


@pytest.mark.parametrize("variants", [False, True])
def test_the_index_equals_its_twin(variants):
    rng = np.random.default_rng(0)
    parts = [b"A", b"z", b"(", b"(1", b"2", b")", b"3)", b" ", b"\t", b"\n", b"\n", b"\xe9", b"\1"]
    for _ in range(int(os.environ.get("QFMLLR_FUZZ_CASES", 100))):
        text = b"".join(parts[at] for at in rng.integers(len(parts), size=rng.integers(99)))
        results = []
        for index in (kernel.index_lines, twins.index_lines):
            lines, heads = np.empty((text.count(b"\n") + 1, 4), np.int32), np.empty(8, np.int32)
            index(text, variants, lines, heads)
            results.append((lines.tolist(), heads.tolist()))
        assert results[0] == results[1]


def test_damaged_lexicons_give_errors_or_entries(tmp_path):
    rng, data = np.random.default_rng(0), (CMUDICT + WEIGHTED).encode()
    patches = [b"\xff", b"\0", b"\x1c", b" ", b"\n", b"(1)", b"1e999", b"-", b"#", b"7", b""]
    for case in range(int(os.environ.get("QFMLLR_FUZZ_CASES", 100))):
        damaged = bytearray(data)
        for at in rng.integers(len(data), size=3):
            damaged[at : at + 1] = patches[rng.integers(len(patches))]
        (path := tmp_path / str(case)).write_bytes(damaged)
        with contextlib.suppress(QfmllrError):  # any other exception fails the test
            file = LexiconFile(str(path))
            assert all(entry in file.pronunciations(entry.word) for entry in file)
