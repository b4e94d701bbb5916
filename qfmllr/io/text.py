"""The one place where the bytes of a text file become text."""

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from qfmllr import log
from qfmllr.errors import QfmllrError
from qfmllr.settings import option_name

SPACES = " \t\n\r\v\f\u00a0"  # what parts a line's fields: Kaldi's, and the no-break space
UTF16_MARKS = codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE

_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")
_FIELD = re.compile(f"[^{SPACES}]+")
_ASCII_FIELD = re.compile(r"\S+", re.ASCII)
_other_encoding = ContextVar("encoding", default="")


@contextmanager
def other_encoding(name: str) -> Iterator[None]:
    """Within this, text that has no byte-order mark and is not UTF-8 has this encoding."""
    try:
        "a".encode(name or "utf-8")
    except (LookupError, ValueError):
        raise QfmllrError(f"'{name}' is not a known encoding; try cp1252 or gbk") from None
    token = _other_encoding.set(name)
    try:
        yield
    finally:
        _other_encoding.reset(token)


def is_unicode(text: str) -> bool:
    """False if the text holds bytes that were not UTF-8, and were kept as they were."""
    return text.isascii() or not _ESCAPED_BYTE.search(text)


def not_utf8_message(place: str, text: str) -> str:
    """Show the first word of `text` that is not UTF-8."""
    word = next(word for word in text.split() if not is_unicode(word))
    shown = word.encode(errors="surrogateescape").decode("cp1252", errors="replace")
    return (
        f"{place} is not UTF-8; save it as that, or name its encoding: with "
        f"{option_name('encoding')}=cp1252, Windows' Latin-1, it has '{shown[:40]}'"
    )


def split_fields(line: str) -> list[str]:
    """A line's keys or words, parted by ASCII white space or no-break spaces."""
    if not is_unicode(line):  # in another encoding, a no-break space's bytes may be a letter
        return _ASCII_FIELD.findall(line)
    return line.split() if line.isascii() else _FIELD.findall(line)


def _decode(data: bytes, encoding: str, errors: str = "strict") -> str:
    import webencodings

    # The web's names stand for what Windows writes, such as cp1252 for Latin-1.
    codec = codecs.lookup(encoding)
    known = webencodings.lookup(codec.name) or webencodings.Encoding(codec.name, codec)
    text = webencodings.decode(data, known, errors)[0]
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", "")  # files that were joined have a mark each


def decode_text(data: bytes, name: str, keep_bytes: bool = True) -> str:
    """A text file's contents, with "\\n" for every line ending and without byte-order marks.

    With `keep_bytes` and no `other_encoding`, what is not UTF-8 only gets a warning. Its bytes are
    kept, as Kaldi keeps them, and `to_bytes` gives them back. Such words equal only the same bytes.
    """
    other = _other_encoding.get()
    for encoding in filter(None, ["utf-8", other]):
        with suppress(UnicodeError):
            if "\0" not in (text := _decode(data, encoding)):
                return text
    before_fault = re.split("[\0\ufffd]", _decode(data, encoding, "replace"), maxsplit=1)[0]
    number = before_fault.count("\n") + 1
    place = f"'{name}', line {number},"
    if other or b"\0" in data or data.startswith(UTF16_MARKS):
        raise QfmllrError(
            f"{place} is not {other or 'UTF-8'} text, nor UTF-16 with a byte-order mark; save it "
            f"as UTF-8, or name its encoding with {option_name('encoding')}"
        )
    text = _decode(data, "utf-8", "surrogateescape")
    if not keep_bytes:
        raise QfmllrError(not_utf8_message(place, text))
    log.warning(not_utf8_message(place, text))
    return text


def decode_lines(lines: list[str], name: str) -> list[str]:
    """Lines of one of Kaldi's tables, which were read with their bytes kept."""
    if is_unicode(text := "\n".join(lines)):
        return lines
    return decode_text(text.encode(errors="surrogateescape"), name).split("\n")
