"""Kaldi's token streams: the numbers, vectors and matrices that every object is made of."""

import re
import struct
import warnings
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import FormatError
from qfmllr.io.inputs import Input, check_size
from qfmllr.io.kaldi import compressed

T = TypeVar("T")

_WORD = re.compile(rb"\s*(\S{0,256})")
_BLANK = re.compile(rb"\s*")
_FLOAT_MATRIX = re.compile(rb"FM \x04....\x04....", re.S)
_SHAPE = struct.Struct("<4xixi")
_FLOATS = {b"F": np.float32, b"D": np.float64}
_KINDS = {"M": "a matrix", "V": "a vector", "P": "a packed matrix"}
_CDF_MAP = b"<CdfMap>"
_TAGGED_INT = np.dtype([("size", "i1"), ("value", "<i4")])


def shown(data: bytes) -> str:
    """Unexpected bytes, quoted for an error message."""
    return repr(data[:24])[1:] if data else "the end of the file"


def parse_numbers(text: bytes, count: int | None = None) -> Array:
    """Numbers between white space, as float64; `count` saves counting them."""
    count = len(text.split()) if count is None else count
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # older numpy warns where newer raises
            values: Array = np.fromstring(text + b" 0", sep=" ")
        if len(values) == count + 1:
            return values[:-1]
    except ValueError:
        pass
    number = re.compile(rb"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf(inity)?|nan)", re.I)
    bad = next((word for word in text.split() if not number.fullmatch(word)), text)
    raise FormatError(f"expected a number, found {shown(bad)}")


def as_integers(values: Array) -> Array:
    good = (values == np.floor(values)) & (np.abs(values) < 2**31)
    if not good.all():
        raise FormatError(f"expected an integer, found {values[np.argmin(good)]:g}")
    return values.astype(np.int32)


def _cast(values: Array, dtype: Any) -> Array:
    if values.dtype == dtype:
        return values
    with np.errstate(all="ignore"):
        return values.astype(dtype)


class Decoder:
    """Reads one object's parts. Made where an object starts: binary ones begin with \\0B."""

    def __init__(self, source: Input):
        self.source = source
        if source.data.startswith(b"\0B", source.at):
            self.binary = True
            source.at += 2
            return
        self.binary = source.peek(1) == b"\0"
        if self.binary and (mark := source.take(2)) != b"\0B":
            raise FormatError(f"expected the start of a Kaldi object, found {shown(mark)}")

    def _word(self) -> bytes:
        word = self.source.scan(_WORD)[1]
        if not word:
            raise self.source.truncated()
        return word

    def token(self) -> str:
        word = self._word()
        if self.binary:
            self.source.take(1)
        return word.decode(errors="backslashreplace")

    def expect(self, *wanted: str) -> str:
        """A token that must be one of those given."""
        token = self.token()
        if token not in wanted:
            if not self.source.peek(1) and any(name.startswith(token) for name in wanted):
                raise self.source.truncated()
            raise FormatError(f"expected {' or '.join(wanted)}, found {token[:40]!r}")
        return token

    def version(self, newest: int) -> int:
        """The <Version> of one of our own formats."""
        self.expect("<Version>")
        version = self.integer()
        if not 1 <= version <= newest:
            raise FormatError(f"it has format version {version}; upgrade qfmllr to read it")
        return version

    def next_is(self, start: bytes) -> bool:
        """Whether the next bytes match this prefix. Only white space is consumed."""
        if not self.binary:
            self.source.scan(_BLANK)
        return self.source.peek(len(start)) == start

    def line(self) -> bytes:
        """A text object that fills the line. It may be empty, but not at the very end."""
        if not self.source.peek(1):
            raise self.source.truncated()
        return self.source.line()

    def integer(self) -> int:
        if not self.binary:
            return int(as_integers(parse_numbers(self._word(), 1))[0])
        data = self.source.take(5)
        if data[0] != 4:
            found = _KINDS.get(chr(data[1])) if data[0] in b"FDC" else None
            raise FormatError(f"expected an integer, found {found or shown(data)}")
        return int.from_bytes(data[1:], "little", signed=True)

    def count(self, what: str, bytes_each: int = 8) -> int:
        """An integer that says how many of something follow."""
        count = self.integer()
        check_size(count * bytes_each, (count,), what)
        return count

    def integers(self, count: int) -> Array:
        """`count` integers, each written on its own."""
        if not self.binary:
            words = b" ".join(self._word() for _ in range(count))
            return as_integers(parse_numbers(words, count))
        tagged = self.source.array(np.uint8, (count, 5)).view(_TAGGED_INT)[:, 0]
        if (tagged["size"] != 4).any():
            raise FormatError("expected a run of integers, found other data")
        return tagged["value"].astype(np.int32)

    def equal_lists(self, count: int) -> Array | None:
        """Binary integer lists as a matrix's rows. If lengths differ, read nothing: None."""
        source = self.source
        length = int.from_bytes(source.peek(5)[1:], "little") if count else 0
        size = 5 * count * (1 + length)
        if not 0 < size < 1 << 26 or not source.ahead(size):
            return None
        tagged = np.frombuffer(source.data, _TAGGED_INT, size // 5, source.at).reshape(count, -1)
        if (tagged["size"] != 4).any() or (tagged["value"][:, 0] != length).any():
            return None
        source.at += size
        return tagged["value"][:, 1:].astype(np.int32)

    def number(self) -> float:
        if not self.binary:
            return float(parse_numbers(self._word(), 1)[0])
        size = self.source.take(1)[0]
        if size not in (4, 8):
            raise FormatError(f"expected a real number, found {shown(bytes([size]))}")
        return float(struct.unpack("<f" if size == 4 else "<d", self.source.take(size))[0])

    def _refuse_cdf_map(self) -> None:
        """Users take est-cdf-map's output for a transform, like that of the other estimators."""
        if self.source.peek(len(_CDF_MAP)).startswith(_CDF_MAP):
            raise FormatError("this is a map from est-cdf-map, not a matrix; use apply-cdf-map")

    def _bracketed(self) -> bytes:
        if not self.next_is(b"["):
            self._refuse_cdf_map()
            if not self.source.peek(1):
                raise self.source.truncated()
            raise FormatError(f"expected '[', found {shown(self.source.peek(12))}")
        self.source.take(1)
        text = self.source.until(b"]\0")
        if self.source.take(1) != b"]":
            raise FormatError("binary data comes before the closing ']'")
        return text

    def index_vector(self) -> Array:
        """Integers as Kaldi stores them inside an object."""
        if self.binary:
            return self.source.array(np.int32, (self.integer(),))
        return as_integers(parse_numbers(self._bracketed()))

    def _header(self, kind: str) -> bytes:
        if self.source.peek(1).startswith(b"<"):
            self._refuse_cdf_map()
        tag = self.source.take(3)
        if tag[1:] == kind.encode() + b" " and tag[:1] in _FLOATS:
            return tag
        if kind == "M" and tag in (b"CM ", b"CM2", b"CM3"):
            return tag
        found = _KINDS.get(chr(tag[1])) if tag[0] in b"FDC" else None
        if tag[0] == 4:
            found = "posteriors or alignments"
        elif tag[:1] == b"<":
            found = "<" + tag[1:].decode(errors="replace") + self.token()[:40]
        raise FormatError(
            f"expected {_KINDS[kind]}, found {found or shown(tag)}; "
            "check the order of the arguments"
        )

    def vector(self, dtype: Any = np.float32) -> Array:
        if not self.binary:
            return _cast(parse_numbers(self._bracketed()), dtype)
        stored = _FLOATS[self._header("V")[:1]]
        return _cast(self.source.array(stored, (self.integer(),)), dtype)

    def matrix(self, dtype: Any = np.float32) -> Array:
        if not self.binary:
            return _cast(self._text_matrix(), dtype)
        source = self.source
        if usual := _FLOAT_MATRIX.match(source.data, source.at):  # in one step, for speed
            source.at += 13
            return _cast(source.array(np.float32, _SHAPE.unpack(usual[0])), dtype)
        tag = self._header("M")
        if tag[0] == ord("C"):
            return _cast(compressed.read(self.source, tag), dtype)
        mark, rows, other_mark, cols = struct.unpack("<bibi", self.source.take(10))
        if mark != 4 or other_mark != 4:
            raise FormatError("a matrix has a corrupt header")
        return _cast(self.source.array(_FLOATS[tag[:1]], (rows, cols)), dtype)

    def _text_matrix(self) -> Array:
        text = self._bracketed().replace(b";", b"\n")
        widths = [width for line in text.splitlines() if (width := len(line.split()))]
        values = parse_numbers(text, sum(widths))
        if len(set(widths)) > 1:
            raise FormatError(f"a matrix has rows of {min(widths)} and of {max(widths)} numbers")
        return values.reshape(len(widths), widths[0] if widths else 0)


class Encoder:
    """Collects one object's parts, as bytes or views of arrays."""

    def __init__(self, binary: bool):
        self.binary = binary
        self.parts: list[Any] = [b"\0B"] if binary else []

    def raw(self, data: bytes | Array) -> None:
        if not isinstance(data, np.ndarray):
            self.parts.append(data)
        elif data.size:
            self.parts.append(np.ascontiguousarray(data).data.cast("B"))

    def token(self, *tokens: str) -> None:
        self.parts.append("".join(token + " " for token in tokens).encode())

    def version(self, version: int) -> None:
        self.token("<Version>")
        self.integer(version)

    def newline(self) -> None:
        if not self.binary:
            self.parts.append(b"\n")

    def integer(self, value: int) -> None:
        self.parts.append(struct.pack("<bi", 4, value) if self.binary else b"%d " % value)

    def integers(self, values: Array) -> None:
        """Integers, each written on its own."""
        if self.binary:
            tagged = np.empty(values.size, _TAGGED_INT)
            tagged["size"], tagged["value"] = 4, values.reshape(-1)
            self.raw(tagged)
        else:
            self.parts.append(b"%d " * values.size % tuple(values.reshape(-1).tolist()))

    def number(self, value: float, dtype: Any = np.float32) -> None:
        if not self.binary:
            self.parts.append(self._text(np.array([value], dtype)))
        else:
            self.parts.append(bytes([np.dtype(dtype).itemsize]) + dtype(value).tobytes())

    @staticmethod
    def _text(values: Array) -> bytes:
        """Enough digits to read back the same bits."""
        form = b"%.9g " if values.itemsize == 4 else b"%.17g "
        return form * len(values) % tuple(values.tolist())

    def index_vector(self, values: Array) -> None:
        """Integers as Kaldi stores them inside an object."""
        if self.binary:
            self.integer(len(values))
            self.raw(np.asarray(values, np.int32))
        else:
            self.raw(b"[ ")
            self.integers(values)
            self.raw(b"]\n")

    def vector(self, values: Array, dtype: Any = np.float32) -> None:
        values = _cast(np.asarray(values), dtype)
        (length,) = values.shape
        if self.binary:
            self.raw((b"FV \4" if values.itemsize == 4 else b"DV \4") + struct.pack("<i", length))
            self.raw(values)
        else:
            self.raw(b" [ " + self._text(values) + b"]\n")

    def matrix(self, values: Array, dtype: Any = np.float32) -> None:
        values = _cast(np.asarray(values), dtype)
        rows, cols = values.shape if values.size else (0, 0)  # Kaldi has no 0 x n matrix
        if self.binary:
            tag = b"FM " if values.itemsize == 4 else b"DM "
            self.raw(struct.pack("<3sbibi", tag, 4, rows, 4, cols))
            self.raw(values)
        elif rows:
            self.raw(b" [" + b"".join(b"\n  " + self._text(row) for row in values) + b"]\n")
        else:
            self.raw(b" [ ]\n")


class Codec(Generic[T]):
    """How one kind of object is read and written; its name goes into messages.

    An object may be a view of the input's buffer. `detach` then copies it, to free the buffer.
    """

    def __init__(
        self,
        name: str,
        read: Callable[[Decoder], T],
        write: Callable[[Encoder, T], None],
        detach: Callable[[T], T] = lambda value: value,
    ):
        self.name, self.read, self.write, self.detach = name, read, write, detach
