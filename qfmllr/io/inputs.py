"""Buffered input from a file, FILE:OFFSET, standard input or a pipe."""

import codecs
import math
import os
import re
import stat
from collections.abc import Callable
from typing import Any

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import FormatError, QfmllrError
from qfmllr.io.kaldi.specifiers import is_table
from qfmllr.io.pipes import Command, widen
from qfmllr.io.text import UTF16_MARKS, decode_text

MAX_BYTES = 1 << 31  # of one object; a header that claims more is refused
MAX_UNSIZED_BYTES = 1 << 29  # of one whose length is not told beforehand: text, and posteriors
_CHUNK = 1 << 16
_LEAST_STRIDE, _MOST_STRIDE = 1 << 12, 1 << 20
_OFFSET = re.compile(r"(.+):([0-9]{1,18})", re.S)
_LINE = re.compile(rb"[^\r\n]*")
_ENDLESS = "an object runs on past the limit of 512 MiB; the file is corrupt"
_TRUNCATED = "the data ends in the middle of an object; the file is truncated"


def split_offset(name: str) -> tuple[str, int | None]:
    match = _OFFSET.fullmatch(name)
    return (match[1], int(match[2])) if match else (name, None)


def check_size(size: int, shape: tuple[int, ...], what: str = "numbers") -> None:
    if size > MAX_BYTES or min(shape) < 0:
        claim = " x ".join(map(str, shape))
        raise FormatError(
            f"the header claims {claim} {what}, which is negative or over the limit of 2 GiB an "
            "object; the file is corrupt"
        )


class Input:
    """Bytes from one source. `data[at:]` is what has been read ahead.

    Text that starts with the byte-order mark of UTF-8 or UTF-16 comes out as plain UTF-8.
    As a context manager it reports a pipe's failure, and stops the pipe on an error.
    Given `read`, such as that of a zip's member, it opens nothing and the name is for messages.
    """

    def __init__(self, name: str, read: Callable[[int], bytes] | None = None):
        self.name = name if name not in ("", "-") else "standard input"
        self.data, self.at = b"", 0
        self._taken = 0  # the source's offset of the end of `data`
        self._command: Command | None = None
        self._spare = bytearray(256)
        self._ended = False
        self._owned = False
        self.size: int | None = None  # known for files, in which we may also seek
        self._seekable = False
        self._stride = _CHUNK  # how far to read ahead: it grows while reading goes straight on
        self.path, offset = split_offset(name)
        self._read_elsewhere = read
        self.expected_size = 0  # a hint, where `size` is not known
        if read:
            offset = None
        elif name in ("", "-"):
            self._descriptor = 0
            widen(0)
        elif name.rstrip().endswith("|"):
            self._command = Command(name.rstrip()[:-1], reading=True)
            self._descriptor = self._command.descriptor
        else:
            self._open_file(self.path)
        self._fresh = offset is None
        if offset is not None:
            self.seek(offset)

    def require_success(self) -> None:
        """Make a pipe's failure an error, even in Kaldi-compatible mode."""
        if self._command:
            self._command.may_fail = False

    def _open_file(self, path: str) -> None:
        try:
            self._descriptor = os.open(path, os.O_RDONLY)
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", str(error))
            if is_table(path):
                cause = "expected a single file, not a table; check the order of the arguments"
            elif path.lstrip().startswith("|"):
                cause = "that is an output pipe; an input pipe ends with |"
            raise QfmllrError(f"cannot read '{path}': {cause}") from None
        self._owned = True
        status = os.fstat(self._descriptor)
        if stat.S_ISDIR(status.st_mode):
            self.abort()
            raise QfmllrError(f"cannot read '{path}': it is a directory")
        if stat.S_ISREG(status.st_mode):
            self.size, self._seekable = status.st_size, True

    def _read(self, size: int) -> bytes:
        try:
            if self._ended:
                chunk = b""
            elif self._read_elsewhere:
                chunk = self._read_elsewhere(size)
            elif self._seekable:
                chunk = os.pread(self._descriptor, size, self._taken)
            else:
                chunk = os.read(self._descriptor, size)
        except OSError as error:
            raise QfmllrError(f"cannot read '{self.name}': {error.strerror}") from None
        self._taken += len(chunk)
        if not chunk:
            self._reach_end()
        return chunk

    def _reach_end(self) -> None:
        if not self._ended:
            self._ended = True
            if self._command:
                self._command.finish()

    def _first_chunk(self) -> bytes:
        self._fresh, chunk = False, self._read(_CHUNK)
        while len(chunk) < 4 and not self._ended:
            chunk += self._read(_CHUNK)
        if not chunk.startswith(UTF16_MARKS):
            return chunk.removeprefix(codecs.BOM_UTF8)
        self.size = None  # the offsets of the text are not those of the file
        whole = b"".join([chunk, *iter(lambda: self._read(_MOST_STRIDE), b"")])
        return decode_text(whole, self.name).encode()

    def more(self, size: int = 0) -> bool:
        """Read further ahead, by up to `size` bytes and a stride; False at the end."""
        held, size = len(self.data) - self.at, size + self._stride
        self._stride = min(2 * self._stride, _MOST_STRIDE)
        if self._fresh:
            chunk = self._first_chunk()
        elif self.size is not None and self._taken < self.size and 0 < held < size:
            self._taken -= held  # reading those again costs less than joining them on
            self.data, self.at = self._read(held + size), 0
            return len(self.data) > held
        else:
            chunk = self._read(size)
        self.data, self.at = self.data[self.at :] + chunk, 0
        return bool(chunk) or not self._ended

    def grow(self) -> bool:
        """Read on for an object of unknown length. Long ones double, so retries stay linear."""
        held = len(self.data) - self.at
        if held > MAX_UNSIZED_BYTES:
            raise FormatError(_ENDLESS)
        if held > 4 * _CHUNK:
            self.ahead(min(2 * held, MAX_UNSIZED_BYTES + 1))
            return len(self.data) - self.at > held
        return self.more()

    def ahead(self, size: int) -> bool:
        """Try to have `size` bytes read ahead."""
        held = len(self.data) - self.at
        if held >= size:
            return True
        if self.size is not None and size <= _MOST_STRIDE and self.more(size - held):
            held = len(self.data) - self.at
            if held >= size:
                return True
        parts = []
        while held < size:
            parts.append(self.data[self.at :])
            self.at = len(self.data)
            if not self.more(min(size - held, 1 << 26)):
                break
            held += len(self.data)
        self.data, self.at = b"".join([*parts, self.data[self.at :]]), 0
        return held >= size

    def peek(self, size: int) -> bytes:
        if len(self.data) - self.at < size:
            self.ahead(size)
        return self.data[self.at : self.at + size]

    def take(self, size: int) -> bytes:
        if len(self.data) - self.at < size and not self.ahead(size):
            raise self.truncated()
        self.at += size
        return self.data[self.at - size : self.at]

    def view(self, size: int) -> Array:
        """`take` for binary data, as bytes that are not copied."""
        if len(self.data) - self.at < size and not self.ahead(size):
            raise self.truncated()
        self.at += size
        return np.frombuffer(self.data, np.uint8, size, self.at - size)

    def scan(self, pattern: re.Pattern[bytes]) -> re.Match[bytes]:
        """Consume a pattern that always matches, reading on while the match could grow."""
        while True:
            match = pattern.match(self.data, self.at)
            assert match is not None
            length = match.end() - self.at
            if match.end() < len(self.data) or not self.grow():
                self.at += length
                return match

    def until(self, stops: bytes) -> bytes:
        """Consume all that comes before the first of some bytes, or before the end."""
        parts, size = [], 0
        while True:
            end = len(self.data)
            for stop in stops:
                if (found := self.data.find(stop, self.at, end)) >= 0:
                    end = found
            parts.append(self.data[self.at : end])
            size += end - self.at
            self.at = end
            if size > MAX_UNSIZED_BYTES:
                raise FormatError(_ENDLESS)
            if end < len(self.data) or not self.more():
                return b"".join(parts)

    def line(self) -> bytes:
        """The rest of the line, whatever its ending, without byte-order marks."""
        text = self.scan(_LINE)[0]
        self.at = min(self.at + 1, len(self.data))
        return text if text.isascii() else text.replace(codecs.BOM_UTF8, b"")

    def array(self, dtype: Any, shape: tuple[int, ...]) -> Array:
        """An array read straight into its own memory."""
        size, held = np.dtype(dtype).itemsize * math.prod(shape), len(self.data) - self.at
        check_size(size, shape)
        if held < size <= 4 * _CHUNK and not self._seekable:
            # Each read of a pipe wakes its writer, which on a shared core costs more than a copy.
            self.ahead(size)
            held = len(self.data) - self.at
        if size <= held or (self._read_elsewhere and self.ahead(size)):
            self.at += size
            return np.ndarray(shape, dtype, self.data, self.at - size).copy()
        if self.size is not None and size > self.size - self._taken + held:
            raise self.truncated()
        out = np.empty(shape, dtype)
        view = out.data.cast("B")
        view[:held] = memoryview(self.data)[self.at :]
        self.data, self.at = b"", 0
        if self._seekable:
            os.lseek(self._descriptor, self._taken, os.SEEK_SET)
        while held < size:  # the next key and header come with the same system call
            count = 0 if self._ended else os.readv(self._descriptor, (view[held:], self._spare))
            if not count:
                self._reach_end()
                raise self.truncated()
            self._taken += count
            held += count
        self.data = bytes(self._spare[: held - size])
        return out

    def tell(self) -> int:
        return self._taken - len(self.data) + self.at

    def seek(self, offset: int) -> None:
        if self.size is None:
            raise QfmllrError(f"cannot read '{self.name}' at an offset: it is not a plain file")
        if offset > self.size:
            raise FormatError(f"offset {offset} lies past the file's end; the file is truncated")
        if 0 <= self._taken - offset <= len(self.data):
            self.at = len(self.data) - (self._taken - offset)
        else:
            self._taken, self._ended, self._stride = offset, False, _LEAST_STRIDE
            self.data, self.at = self._read(self._stride), 0

    @staticmethod
    def truncated() -> FormatError:
        return FormatError(_TRUNCATED)

    def close(self) -> None:
        """Finish reading; a pipe runs to its end so that its exit status counts."""
        try:
            while self._command and self._read(1 << 20):
                pass
        finally:
            self.abort()

    def abort(self) -> None:
        self._ended = True
        if self._command:
            self._command.stop()
        if self._owned:
            self._owned = False
            os.close(self._descriptor)

    def __enter__(self) -> "Input":
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        self.abort() if kind else self.close()
