"""The decoder of people's text files, and the tables that are typed by hand."""

import pytest

from qfmllr.errors import QfmllrError
from qfmllr.io.files import decode_text, read_lines, read_text
from qfmllr.io.kaldi.objects import LINE, TOKEN, TOKENS, to_bytes
from qfmllr.io.kaldi.readers import TableReader

FIRST, SECOND = "u1 café au lait\n", "u2 Дима 李\n"
MARKED = ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


def table(path, codec):
    with TableReader(f"ark:{path}", codec) as reader:
        return dict(reader)


@pytest.mark.parametrize("encoding", MARKED)
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("first_is_ended", [True, False])
def test_joined_files_with_marks(tmp_path, capsys, encoding, ending, first_is_ended):
    parts = [FIRST if first_is_ended else FIRST.rstrip(), SECOND]
    data = b"".join(("\ufeff" + part.replace("\n", ending)).encode(encoding) for part in parts)
    path = tmp_path / "text"
    path.write_bytes(data)
    assert decode_text(data, "text") == read_text(str(path)) == FIRST + SECOND
    assert read_lines(str(path)) == [FIRST.strip(), SECOND.strip()]
    assert table(path, TOKENS) == {"u1": ["café", "au", "lait"], "u2": ["Дима", "李"]}
    assert ("byte-order mark inside a line" in capsys.readouterr().err) != first_is_ended


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf16_without_a_mark(encoding):
    assert decode_text(FIRST.encode(encoding), "text") == FIRST


def test_another_encoding_keeps_its_bytes_and_is_named(capsys):
    data = ("u0 tea\n" + FIRST).encode("latin-1")
    assert to_bytes(decode_text(data, "my.txt")) == data
    assert "'my.txt', line 2, is not UTF-8: in Latin-1" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (FIRST.encode() + SECOND.encode("utf-16"), "line 2: a zero byte"),
        (FIRST.encode("utf-16")[:-1], "starts as UTF-16"),
    ],
)
def test_mixed_or_cut_text_is_refused(data, cause):
    with pytest.raises(QfmllrError, match=f"'my.txt'.*{cause}"):
        decode_text(data, "my.txt")


def test_marks_and_no_break_spaces_in_tables(tmp_path):
    path = tmp_path / "table"
    path.write_text("u1 \ufeffa\u00a0b\nu2\u00a0c d\u00a0\n\u00a0\nà\u00a0 e\n", encoding="utf-8")
    assert table(path, TOKENS) == {"u1": ["a", "b"], "u2": ["c", "d"], "à": ["e"]}
    path.write_text("u1\u00a0ann\nu2 \ufeffbob\u00a0\n", encoding="utf-8")
    assert table(path, TOKEN) == {"u1": "ann", "u2": "bob"}
    path.write_text("u1\u00a0my\u00a0file.wav\u00a0\n", encoding="utf-8")
    assert table(path, LINE) == {"u1": "my\u00a0file.wav"}  # a file's name may have one
