"""Files in a draft folder that only grow, so that a killed run can go on from known sizes."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

from qfmllr.errors import QfmllrError
from qfmllr.io.files import put_object
from qfmllr.io.kaldi.objects import to_bytes
from qfmllr.io.kaldi.tokens import Codec

_BUFFER_BYTES = 1 << 20


class GrowingFiles:
    """Those in `sizes` are cut back to their sizes. Any other starts empty, on its first use."""

    def __init__(self, folder: Path, sizes: Mapping[str, int]):
        self._folder, self._files = folder, dict[str, BinaryIO]()
        for name, size in sizes.items():
            if not (folder / name).is_file() or (folder / name).stat().st_size < size:
                raise QfmllrError(f"'{folder / name}' has lost data since the run was stopped")
            os.truncate(folder / name, size)
            self._files[name] = open(folder / name, "ab", _BUFFER_BYTES)  # noqa: SIM115

    @contextlib.contextmanager
    def _writing(self, name: str) -> Iterator[BinaryIO]:
        try:
            if name not in self._files:
                self._files[name] = open(self._folder / name, "wb", _BUFFER_BYTES)  # noqa: SIM115
            yield self._files[name]
        except OSError as error:
            raise QfmllrError(f"cannot write '{self._folder / name}': {error.strerror}") from None

    def write_bytes(self, name: str, data: bytes) -> None:
        with self._writing(name) as file:
            file.write(data)

    def write_text(self, name: str, text: str) -> None:
        self.write_bytes(name, to_bytes(text))

    def write_entry(self, name: str, key: str, codec: Codec[Any], value: Any, binary: bool) -> int:
        """Add to an archive. The result is the offset that an scp file needs."""
        with self._writing(name) as file:
            file.write(to_bytes(key) + b" ")
            offset = file.tell()
            put_object(file, codec, value, binary)
        return offset

    def flush(self) -> dict[str, int]:
        """The size of each file, which is on the disk afterwards."""
        for name in self._files:
            with self._writing(name) as file:
                file.flush()
        return {name: file.tell() for name, file in self._files.items()}

    def close(self) -> None:
        """What was not flushed may be lost."""
        for file in self._files.values():
            with contextlib.suppress(OSError):
                file.close()
