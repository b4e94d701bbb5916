"""Output to a file, standard output or a pipe. A file appears whole or not at all."""

import contextlib
import errno
import io
import os
import stat
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import BinaryIO, TypeVar

from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi.specifiers import is_table
from qfmllr.io.pipes import Command, widen

Self = TypeVar("Self", bound="Staged")

# Linux takes a third less time over writes that start and end at round offsets in a file. And each
# write to a pipe wakes its reader, so a pipe gets several utterances at a time.
BLOCK_BYTES = 1 << 18


def write_in_blocks(file: BinaryIO, offset: int, data: bytes | memoryview) -> int:
    """To a file with `offset` bytes so far, and a buffer of one block. Gives the data's size."""
    size = len(data)
    while len(data) >= (room := BLOCK_BYTES - offset % BLOCK_BYTES):
        data = memoryview(data)
        file.write(data[:room])
        file.flush()
        data, offset = data[room:], 0
    file.write(data)
    return size


class Staged(ABC):
    """Output that is built first and appears later.

    As a context manager it prepares and commits, or discards the output on an error.
    """

    @abstractmethod
    def prepare(self) -> None:
        """Do all that can fail."""

    @abstractmethod
    def commit(self) -> None:
        """Make the files appear."""

    @abstractmethod
    def abort(self) -> None:
        """Discard whatever has not been committed."""

    def __enter__(self: Self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        try:
            if not kind:
                self.prepare()
                self.commit()
        finally:
            self.abort()


class Output(Staged):
    """Bytes to one destination.

    A regular file is built beside its final place, without a name where the system allows (so that
    even a kill leaves nothing behind), and `commit` renames it.
    """

    def __init__(self, name: str):
        self.name = name if name not in ("", "-") else "standard output"
        self.written = 0
        self.target: str | None = None  # the regular file that commit replaces
        self._draft: str | None = None
        self._command: Command | None = None
        with self._reporting():
            if name in ("", "-"):
                descriptor = os.dup(1)
                widen(descriptor)
            elif name.lstrip().startswith("|"):
                self._command = Command(name.lstrip()[1:], reading=False)
                descriptor = os.dup(self._command.descriptor)
            elif name.rstrip().endswith("|") or is_table(name):
                kind = "a table" if is_table(name) else "an input pipe"
                raise QfmllrError(f"cannot write to '{name}', which is {kind}; check the arguments")
            else:
                descriptor = self._open_file(name)
        self._file = io.BufferedWriter(io.FileIO(descriptor, "wb"), BLOCK_BYTES)

    def _open_file(self, path: str) -> int:
        existing = os.stat(path) if os.path.exists(path) else None
        is_descriptor = os.path.abspath(path).startswith(("/dev/std", "/dev/fd/", "/proc/"))
        if is_descriptor or (existing and not stat.S_ISREG(existing.st_mode)):
            return os.open(path, os.O_WRONLY | os.O_APPEND)
        if existing and not os.access(path, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        self.target = os.path.realpath(path)
        try:
            os.stat("/proc/self/fd")  # through which the file gets its name later
            descriptor = os.open(os.path.dirname(self.target), os.O_TMPFILE | os.O_RDWR, 0o666)
        except (OSError, AttributeError):
            descriptor = os.open(self._name_draft(), os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o666)
        if existing:
            with contextlib.suppress(OSError):
                os.fchmod(descriptor, stat.S_IMODE(existing.st_mode))
        return descriptor

    def _name_draft(self) -> str:
        assert self.target
        self._draft = os.path.join(os.path.dirname(self.target), f".qfmllr-{os.urandom(8).hex()}")
        return self._draft

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise self._explain(error) from None

    def _explain(self, error: OSError) -> Exception:
        if not isinstance(error, BrokenPipeError):
            return QfmllrError(f"cannot write '{self.name}': {error.strerror}")
        if self._command:
            self._command.finish()
        return error

    def write(self, data: bytes | memoryview) -> None:
        try:
            self.written += write_in_blocks(self._file, self.written, data)
        except OSError as error:
            raise self._explain(error) from None

    def flush(self) -> None:
        with self._reporting():
            self._file.flush()

    def prepare(self) -> None:
        if self._file.closed:
            return
        with self._reporting():
            self._file.flush()
            if self.target and not self._draft:
                self._link()
            self._file.close()
        if self._command:
            self._command.finish()

    def _link(self) -> None:
        handles = os.open("/proc/self/fd", os.O_RDONLY)
        try:
            os.link(str(self._file.fileno()), self._name_draft(), src_dir_fd=handles)
        except OSError:  # some file systems make nameless files but cannot name them
            import shutil

            shutil.copy(f"/proc/self/fd/{self._file.fileno()}", self._name_draft())
        finally:
            os.close(handles)

    def commit(self) -> None:
        if self._draft and self.target:
            with self._reporting():
                os.replace(self._draft, self.target)
            self._draft = None

    def abort(self) -> None:
        if self._command:
            self._command.stop()
        with contextlib.suppress(OSError, ValueError):
            self._file.raw.close()  # drops the buffer: flushing it to a full pipe would block
        if self._draft:
            with contextlib.suppress(OSError):
                os.unlink(self._draft)
