"""Storage for what must be read again but may not fit in memory."""

import errno
import os
import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import IO, Any, Generic, TypeVar

import numpy as np

from qfmllr.errors import NoRoom

T = TypeVar("T")

MEMORY_BYTES = 24 << 20
_LARGE_ARRAY_BYTES, _MOST_LARGE_ARRAYS = 1 << 14, 64


def _size_of(item: Any) -> int:
    if isinstance(item, tuple | list):
        return 64 + sum(map(_size_of, item))
    return 64 + int(getattr(item, "nbytes", 0))


def _temporary_file() -> IO[bytes]:
    import tempfile

    # Left to choose, tempfile would pass over a full TMPDIR in silence, and fill another disk.
    folder = os.environ.get("TMPDIR", "")
    return tempfile.TemporaryFile(dir=folder if os.access(folder, os.W_OK) else None)


def _pickled(item: Any) -> list[memoryview]:
    """The item's large arrays, which are not copied, and then the pickle of the rest."""
    parts: list[memoryview] = []

    def stays_inside(buffer: pickle.PickleBuffer) -> bool:
        view = buffer.raw()
        is_inside = len(view) < _LARGE_ARRAY_BYTES or len(parts) == _MOST_LARGE_ARRAYS
        if not is_inside:
            parts.append(view)
        return is_inside

    rest = pickle.dumps(item, protocol=5, buffer_callback=stays_inside)
    return [*parts, memoryview(rest)]


def _transfer(call: Callable[..., int], file: IO[bytes], parts: list[memoryview], at: int) -> None:
    """os.preadv or os.pwritev, repeated if it does only some of the bytes."""
    while parts:
        if not (count := call(file.fileno(), parts, at)):
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        at += count
        while parts and count >= len(parts[0]):
            count, parts = count - len(parts[0]), parts[1:]
        if parts:
            parts = [parts[0][count:], *parts[1:]]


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
        self._places: list[tuple[int, ...]] = []  # in the file: a start, and the size of each part
        self._end = 0

    def append(self, item: T) -> None:
        self._room -= self._size_of(item)
        if self._room >= 0 or not self._held:
            self._held.append(item)
            return
        parts = _pickled(item)
        try:
            self._file = self._file or _temporary_file()
            _transfer(os.pwritev, self._file, parts, self._end)
        except OSError as error:
            raise NoRoom.of(error) from None
        self._places.append((self._end, *map(len, parts)))
        self._end += sum(map(len, parts))

    def __len__(self) -> int:
        return len(self._held) + len(self._places)

    def __getitem__(self, index: int) -> T:
        if index < len(self._held) or self._file is None:
            return self._held[index]
        start, *sizes = self._places[index - len(self._held)]
        parts = [np.empty(size, np.uint8).data for size in sizes]
        _transfer(os.preadv, self._file, parts, start)
        item: T = pickle.loads(parts[-1], buffers=parts[:-1])
        return item

    def __iter__(self) -> Iterator[T]:
        return (self[index] for index in range(len(self)))

    def __del__(self) -> None:
        if self._file:
            self._file.close()


class SpooledDict(Mapping[str, T]):
    """The same, by key."""

    def __init__(self, items: Iterable[tuple[str, T]] = (), size_of: Callable[[T], int] = _size_of):
        self._values, self._places = Spool(size_of), dict[str, int]()
        for key, value in items:
            self.add(key, value)

    def add(self, key: str, value: T) -> None:
        self._values.append(value)  # first, so that a reader never finds a key without its value
        self._places[key] = len(self._values) - 1

    def __getitem__(self, key: str) -> T:
        return self._values[self._places[key]]

    def __contains__(self, key: object) -> bool:
        return key in self._places

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)
