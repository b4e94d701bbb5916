"""The decoder of people's text files, and the tables that are typed by hand."""

import re
from pathlib import Path

import mfa_models
import numpy as np
import pytest
import tones

from qfmllr import adapt_corpus
from qfmllr.errors import QfmllrError
from qfmllr.io.files import read_lines, read_text
from qfmllr.io.kaldi.objects import LINE, TOKEN, TOKENS, to_bytes
from qfmllr.io.kaldi.readers import TableReader
from qfmllr.io.text import decode_text, other_encoding

FIRST, SECOND = "u1 café au lait\n", "u2 Дима 李\n"
MARKED = ["utf-8", "utf-16-le", "utf-16-be"]


def table(path, codec):
    with TableReader(f"ark:{path}", codec) as reader:
        return dict(reader)


@pytest.mark.parametrize("encoding", MARKED)
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_joined_files_with_marks(tmp_path, encoding, ending):
    parts = [FIRST, SECOND]
    data = b"".join(("\ufeff" + part.replace("\n", ending)).encode(encoding) for part in parts)
    path = tmp_path / "text"
    path.write_bytes(data)
    assert decode_text(data, "text") == read_text(str(path)) == FIRST + SECOND
    assert read_lines(str(path)) == [FIRST.strip(), SECOND.strip()]
    assert table(path, TOKENS) == {"u1": ["café", "au", "lait"], "u2": ["Дима", "李"]}


@pytest.mark.parametrize("encoding", ["utf-16-le", "cp1252", "gb18030"])
def test_a_named_encoding_serves_what_is_not_utf8(encoding):
    with other_encoding(encoding):
        for saved_as in encoding, "utf-8", "utf-16":
            assert decode_text(FIRST.encode(saved_as), "text") == FIRST


@pytest.mark.parametrize("audio", ["a.wav", "list.csv", "data"])
def test_adapt_takes_an_encoding_for_transcripts_and_the_lexicon(tmp_path, monkeypatch, run, audio):
    monkeypatch.chdir(tmp_path)
    mfa_models.write_model(Path("model"))
    tones.write_wav("a.wav", tones.speak(np.random.default_rng(0), ["ONE", "TWO"])[0])
    files = {"a.txt": "\nœuf two", "list.csv": "path,text\na.wav,œuf two"}
    files |= {"data/wav.scp": "é a.wav", "data/utt2spk": "é é", "data/text": "x one\né œuf two"}
    files["words.dict"] = mfa_models.DICTIONARY.replace("one", "œuf")
    Path("data").mkdir()
    for name, text in files.items():
        Path(name).write_text(text, "cp1252")
    log = run("adapt", "--lexicon=words.dict", "model", audio, "out", fails=audio != "data").log
    assert re.search(r"(a\.txt|list\.csv|text)', line 2, is not UTF-8.* --encoding=", log)
    report = adapt_corpus("model", audio, "out", lexicon="words.dict", encoding="latin-1")
    assert not report.unknown_words
    key = b"\xe9" if audio == "data" else b"a"
    assert Path("out/text").read_bytes() == key + " œuf two\n".encode()


def test_another_encoding_keeps_its_bytes_and_is_named(capsys):
    data = ("u0 tea\n" + FIRST).encode("latin-1")
    assert to_bytes(decode_text(data, "my.txt")) == data
    assert "'my.txt', line 2, is not UTF-8" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (FIRST.encode() + SECOND.encode("utf-16"), "line 2"),
        (FIRST.encode("utf-16-le"), "line 1"),
        (FIRST.encode("utf-32"), "line 1"),
        (FIRST.encode("utf-16")[:-1], "line 1"),
    ],
)
def test_mixed_or_cut_text_is_refused(data, cause):
    with pytest.raises(QfmllrError, match=f"'my.txt', {cause}, .*encoding"):
        decode_text(data, "my.txt")


def test_marks_and_no_break_spaces_in_tables(tmp_path):
    path = tmp_path / "table"
    path.write_text("u1 \ufeffa\u00a0b\nu2\u00a0c d\u00a0\n\u00a0\nà\u00a0 e\n", encoding="utf-8")
    assert table(path, TOKENS) == {"u1": ["a", "b"], "u2": ["c", "d"], "à": ["e"]}
    path.write_text("u1\u00a0ann\nu2 \ufeffbob\u00a0\n", encoding="utf-8")
    assert table(path, TOKEN) == {"u1": "ann", "u2": "bob"}
    path.write_text("u1\u00a0my\u00a0file.wav\u00a0\n", encoding="utf-8")
    assert table(path, LINE) == {"u1": "my\u00a0file.wav"}  # a file's name may have one
