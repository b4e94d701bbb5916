"""Storage for what must be read again but may not fit in memory."""

import contextlib
import os
import pickle
from collections.abc import Callable, Iterator
from typing import IO, Any, Generic, TypeVar

from qfmllr.errors import QfmllrError

T = TypeVar("T")

MEMORY_BYTES = 24 << 20


def _size_of(item: Any) -> int:
    if isinstance(item, tuple | list):
        return 64 + sum(map(_size_of, item))
    return 64 + int(getattr(item, "nbytes", 0))


def _temporary_file() -> IO[bytes]:
    import tempfile

    # Left to choose, tempfile would pass over a full TMPDIR in silence, and fill another disk.
    folder = os.environ.get("TMPDIR", "")
    return tempfile.TemporaryFile(dir=folder if os.access(folder, os.W_OK) else None)


class Spool(Generic[T]):
    """A list that moves to a nameless file in TMPDIR once it outgrows MEMORY_BYTES.

    The first item stays in memory whatever its size, since it would be read whole anyway.

    Pickle is safe here: it only ever loads what this object wrote. `size_of` may give an item's
    bytes more cheaply than going through all its parts does.
    """

    def __init__(self, size_of: Callable[[T], int] = _size_of) -> None:
        self._size_of = size_of
        self._held: list[T] = []
        self._room = MEMORY_BYTES
        self._file: IO[bytes] | None = None
        self._ends = [0]

    def append(self, item: T) -> None:
        self._room -= self._size_of(item)
        if self._room >= 0 or not self._held:
            self._held.append(item)
            return
        try:
            self._file = self._file or _temporary_file()
            pickle.dump(item, self._file, protocol=5)
            self._file.flush()
        except OSError as error:
            raise QfmllrError(
                f"cannot write a temporary file: {error.strerror}; point TMPDIR at more space"
            ) from None
        self._ends.append(self._file.tell())

    def __len__(self) -> int:
        return len(self._held) + len(self._ends) - 1

    def __getitem__(self, index: int) -> T:
        if index < len(self._held) or self._file is None:
            return self._held[index]
        start, end = self._ends[index - len(self._held) : index - len(self._held) + 2]
        item: T = pickle.loads(os.pread(self._file.fileno(), end - start, start))
        return item

    def __iter__(self) -> Iterator[T]:
        return (self[index] for index in range(len(self)))

    def __del__(self) -> None:
        if self._file:
            with contextlib.suppress(OSError):  # closing retries a write that has been reported
                self._file.close()
