"""Text as people save it: byte-order marks, UTF-16 and UTF-32, and any line ending."""

import codecs
import re

from qfmllr import log
from qfmllr.errors import QfmllrError

BOM = "\ufeff"
SPACES = " \t\n\r\v\f\u00a0"  # what parts a line's fields: Kaldi's, and the no-break space

_MARKS = {  # UTF-32 comes first, because its little-endian mark starts like UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNMARKED = re.compile(rb"(?P<le>(?:[^\0]\0){2})|(?P<be>(?:\0[^\0]){2})")
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")
_FIELD = re.compile(f"[^{SPACES}]+")
_ASCII_FIELD = re.compile(r"\S+", re.ASCII)
# A mark that touches text on both sides starts a file joined to one with no last line ending.
JOINT = re.compile(rf"{BOM}(?<=[^\s{BOM}]{BOM})(?=[^\s{BOM}])")


def wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, if a file's first four bytes show it by a mark or by their zeros."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    unmarked = _UNMARKED.match(head)
    return f"utf-16-{unmarked.lastgroup}" if unmarked else None


def is_unicode(text: str) -> bool:
    """False if the text holds bytes that were not UTF-8, and were kept as they were."""
    return text.isascii() or not _ESCAPED_BYTE.search(text)


def not_utf8_message(place: str, text: str) -> str:
    """Show the first word of `text` that is not UTF-8, and say how to convert its file."""
    word = next(word for word in text.split() if not is_unicode(word))
    shown = word.encode(errors="surrogateescape").decode("cp1252", errors="replace")
    return (
        f"{place} is not UTF-8: in Latin-1 (Windows-1252) it has '{shown[:40]}'; "
        "if that is its encoding, convert it with iconv -f WINDOWS-1252 -t UTF-8"
    )


def warn_of_joint(name: str) -> None:
    log.warning(
        f"'{name}' has a byte-order mark inside a line; "
        "it is taken for the start of another file, and so of a new line"
    )


def split_fields(line: str) -> list[str]:
    """A line's keys or words, parted by ASCII white space or no-break spaces."""
    if not is_unicode(line):  # in another encoding, a no-break space's bytes may be a letter
        return _ASCII_FIELD.findall(line)
    return line.split() if line.isascii() else _FIELD.findall(line)


def _line_number(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def decode_text(data: bytes, name: str) -> str:
    """A text file's contents, with "\\n" for every line ending and without byte-order marks.

    Bytes that are not UTF-8 are kept, as Kaldi keeps them, and `to_bytes` gives them back.
    Such words equal only the same bytes, so a warning names the file and the line.
    """
    if encoding := wide_encoding(data[:4]):
        try:
            text = data.decode(encoding)
        except UnicodeError:
            raise QfmllrError(
                f"'{name}' starts as {encoding[:6].upper()} text, but the rest is not"
            ) from None
    else:
        text = data.decode(errors="surrogateescape")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        raise QfmllrError(
            f"'{name}', line {_line_number(text, text.index(chr(0)))}: a zero byte; this is "
            "binary data, or UTF-16 or UTF-32 text that has no byte-order mark at the file's start"
        )
    if text.isascii():
        return text
    text, joints = JOINT.subn("\n", text)
    if joints:
        warn_of_joint(name)
    text = text.replace(BOM, "")
    if escaped := _ESCAPED_BYTE.search(text):
        number = _line_number(text, escaped.start())
        log.warning(not_utf8_message(f"'{name}', line {number},", text.split("\n")[number - 1]))
    return text
