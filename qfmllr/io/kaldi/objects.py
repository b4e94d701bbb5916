"""The plain objects that tables hold: matrices, vectors, integers and words."""

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import FormatError
from qfmllr.io.kaldi import compressed
from qfmllr.io.kaldi.lattices import refuse_lattice
from qfmllr.io.kaldi.tokens import Codec, Decoder, Encoder, as_integers, parse_numbers
from qfmllr.io.text import SPACES, split_fields

Lists = list[Array] | Array  # lists of one length may come as the rows of a matrix


def to_text(data: bytes) -> str:
    """Keys and words are bytes to Kaldi; this keeps those that are not UTF-8 too."""
    return data.decode(errors="surrogateescape")


def to_bytes(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


def _compressed(tag: bytes) -> Codec[Array]:
    def write(out: Encoder, matrix: Array) -> None:
        if out.binary and np.size(matrix):
            out.raw(compressed.encode(matrix, tag))
        else:
            out.matrix(matrix)

    return Codec("matrices", Decoder.matrix, write)


def _read_int_vector(source: Decoder) -> Array:
    if source.binary:
        return source.integers(source.integer())
    refuse_lattice(source)
    line = source.line()
    if b"[" in line:
        raise FormatError("expected integers, found '[': these are posteriors or features")
    return as_integers(parse_numbers(line))


def _write_int_vector(out: Encoder, values: Array) -> None:
    if out.binary:
        out.integer(len(values))
    out.integers(np.asarray(values))
    out.newline()


def _read_int_lists(source: Decoder) -> Lists:
    if source.binary:
        count = source.count("frames")
        rows = source.equal_lists(count)
        return [_read_int_vector(source) for _ in range(count)] if rows is None else rows
    *lists, rest = source.line().split(b";")
    if rest.strip():
        raise FormatError("expected lists of integers that each end in ';'")
    return [as_integers(parse_numbers(text)) for text in lists]


def _write_int_lists(out: Encoder, lists: Lists) -> None:
    if out.binary:
        out.integer(len(lists))
    for values in lists:
        if out.binary:
            out.integer(len(values))
        out.integers(np.asarray(values))
        out.raw(b"" if out.binary else b"; ")
    out.newline()


def _write_number(out: Encoder, value: float) -> None:
    out.number(value)
    out.newline()


def _line(source: Decoder) -> str:
    if source.binary:
        raise FormatError("expected words, found binary data; check the order of the arguments")
    return to_text(source.source.line())


def _read_token(source: Decoder) -> str:
    words = split_fields(_line(source))
    if len(words) != 1:
        hint = "; is this spk2utt where utt2spk belongs?" if words else ""
        raise FormatError(f"expected one word after the key, found {len(words)}{hint}")
    return words[0]


def _write_line(out: Encoder, line: str) -> None:
    out.parts[:] = [to_bytes(line) + b"\n"]  # words are text even in a binary archive


MATRIX: Codec[Array] = Codec("matrices", Decoder.matrix, Encoder.matrix)
VECTOR: Codec[Array] = Codec("vectors", Decoder.vector, Encoder.vector)
DOUBLE_MATRIX: Codec[Array] = Codec(
    "matrices", lambda source: source.matrix(np.float64), lambda out, m: out.matrix(m, np.float64)
)
DOUBLE_VECTOR: Codec[Array] = Codec(
    "vectors", lambda source: source.vector(np.float64), lambda out, v: out.vector(v, np.float64)
)
CM, CM2, CM3 = _compressed(b"CM "), _compressed(b"CM2"), _compressed(b"CM3")
NUMBER: Codec[float] = Codec("numbers", Decoder.number, _write_number)
INT_VECTOR: Codec[Array] = Codec("integer vectors", _read_int_vector, _write_int_vector)
INT_LISTS: Codec[Lists] = Codec("integer lists", _read_int_lists, _write_int_lists)
LINE: Codec[str] = Codec("lines", lambda source: _line(source).strip(SPACES), _write_line)
TOKEN: Codec[str] = Codec("words", _read_token, _write_line)
TOKENS: Codec[list[str]] = Codec(
    "word lists",
    lambda source: split_fields(_line(source)),
    lambda out, words: _write_line(out, " ".join(words)),
)
