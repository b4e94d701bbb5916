"""Single objects: a file, a pipe, FILE:OFFSET, and any of those with a [range]."""

import re
from pathlib import Path
from typing import BinaryIO, TypeVar, cast

import numpy as np

from qfmllr.errors import FormatError, QfmllrError
from qfmllr.io.inputs import Input, split_offset
from qfmllr.io.kaldi.packed import PackedMatrix
from qfmllr.io.kaldi.tokens import Codec, Decoder, Encoder
from qfmllr.io.outputs import Output
from qfmllr.io.text import SPACES, decode_text

T = TypeVar("T")

_RANGED = re.compile(r"(.+)\[([-0-9:, ]*)\]", re.S)
_ROW_SLACK = 3  # as in Kaldi: segment times are rounded, so a row range may overshoot a little
_FOREIGN = {
    b"\x1f\x8b": "gzip data; read it through a pipe, as in 'gunzip -c FILE |'",
    b"\xfd7zXZ": "xz data; read it through a pipe, as in 'xz -dc FILE |'",
    b"BZh91AY": "bzip2 data; read it through a pipe, as in 'bunzip2 -c FILE |'",
    b"PK\3\4": "a zip file",
    b"\x93NUMPY": "a numpy file, not a Kaldi one",
    b"\xd6\xfd\xb2\x7e": "an FST; check the order of the arguments",
}


def refuse_foreign(source: Input) -> None:
    """Name the kind of file, if it is a well-known wrong one."""
    source.peek(1)
    for magic, kind in _FOREIGN.items():
        if source.data.startswith(magic, source.at):
            raise FormatError(f"this is {kind}")


def _cut(value: T, text: str) -> T:
    """Apply Kaldi's inclusive ranges, such as 0:9 or 0:9,:"""
    if isinstance(value, PackedMatrix):
        return cast(T, PackedMatrix.of(_cut(value.unpacked(), text)))
    parts = text.replace(" ", "").split(",")
    if not isinstance(value, np.ndarray) or len(parts) > value.ndim:
        raise FormatError(f"the range [{text}] does not apply to this kind of object")
    slices = []
    for axis, part in enumerate(parts):
        bounds, length = re.fullmatch(r"(\d{1,10}):(\d{1,10})", part), value.shape[axis]
        first, last = (int(bounds[1]), int(bounds[2])) if bounds else (0, length - 1)
        slack = 0 if axis else _ROW_SLACK
        if part != ":" and not (bounds and first <= last < length + slack and first < length):
            size = " x ".join(map(str, value.shape))
            raise FormatError(f"the range [{text}] does not fit an object of size {size}")
        slices.append(slice(first, last + 1))
    return cast(T, value[tuple(slices)].copy())


class Loader:
    """Reads objects by location, and keeps the last archive open, as an scp returns to it."""

    def __init__(self) -> None:
        self._open: Input | None = None

    def load(self, location: str, codec: Codec[T]) -> T:
        ranged = _RANGED.fullmatch(location) if location.endswith("]") else None
        name = ranged[1] if ranged else location
        path, offset = split_offset(name)
        if offset is None:
            with Input(name) as source:
                refuse_foreign(source)
                if not source.peek(1):
                    raise FormatError("the file is empty")
                value = codec.read(Decoder(source))
        else:
            if self._open and self._open.path == path:
                self._open.seek(offset)
            else:
                self.close()
                self._open = Input(name)
            value = codec.read(Decoder(self._open))
        return _cut(value, ranged[2]) if ranged else value

    def close(self) -> None:
        if self._open:
            self._open.abort()
            self._open = None


def read_object(name: str, codec: Codec[T]) -> T:
    loader = Loader()
    try:
        return loader.load(name, codec)
    except FormatError as error:
        raise QfmllrError(f"'{name}': {error}") from None
    finally:
        loader.close()


def put_object(output: Output | BinaryIO, codec: Codec[T], value: T, binary: bool = True) -> None:
    encoder = Encoder(binary)
    codec.write(encoder, value)
    for part in encoder.parts:
        output.write(part)


def write_object(name: str, codec: Codec[T], value: T, binary: bool = True) -> None:
    with Output(name) as output:
        put_object(output, codec, value, binary)


def read_bytes(name: str) -> bytes:
    """All of a file or a pipe."""
    try:
        with Input(name) as source:
            refuse_foreign(source)
            if source.size is not None:
                source.more(source.size)  # in one piece, which saves copying a large file
            chunks = []
            while source.peek(1):
                chunks.append(source.take(len(source.data) - source.at))
    except FormatError as error:
        raise QfmllrError(f"'{name}': {error}") from None
    return b"".join(chunks)


def read_text(name: str) -> str:
    """The text of a file or a pipe, as `decode_text` gives it."""
    return decode_text(read_bytes(name), name)


def read_document(path: str | Path) -> str:
    """A transcript or a table that a person saved. Its name is never a command."""
    try:
        return decode_text(Path(path).read_bytes(), str(path), keep_bytes=False)
    except OSError as error:
        raise QfmllrError(f"cannot read '{path}': {error.strerror}") from None


def read_lines(name: str) -> list[str]:
    """The lines of `read_text`, stripped."""
    text = read_text(name)
    return [line.strip(SPACES) for line in text.removesuffix("\n").split("\n")] if text else []
