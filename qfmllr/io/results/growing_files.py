"""Files in a draft folder that only grow, so that a killed run can go on from known sizes."""

import contextlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi.objects import to_bytes
from qfmllr.io.kaldi.tokens import Codec, Encoder
from qfmllr.io.outputs import BLOCK_BYTES, write_in_blocks


class GrowingFiles:
    """Those in `sizes` are cut back to their sizes. Any other starts with its heading, if any."""

    def __init__(self, folder: Path, sizes: Mapping[str, int], headings: Mapping[str, str] = {}):
        self._folder, self._files = folder, dict[str, BinaryIO]()
        self._sizes, self._headings = dict(sizes), headings
        for name, size in sizes.items():
            if not (folder / name).is_file() or (folder / name).stat().st_size < size:
                raise QfmllrError(f"'{folder / name}' has lost data since the run was stopped")
            os.truncate(folder / name, size)
            self._files[name] = open(folder / name, "ab", BLOCK_BYTES)  # noqa: SIM115

    def _failure(self, name: str, error: OSError) -> QfmllrError:
        return QfmllrError(f"cannot write '{self._folder / name}': {error.strerror}")

    def write_bytes(self, name: str, data: bytes | memoryview) -> None:
        try:
            if name not in self._files:
                self._files[name] = open(self._folder / name, "wb", BLOCK_BYTES)  # noqa: SIM115
                self.write_text(name, self._headings.get(name, ""))
            size = self._sizes.get(name, 0)
            self._sizes[name] = size + write_in_blocks(self._files[name], size, data)
        except OSError as error:
            raise self._failure(name, error) from None

    def write_text(self, name: str, text: str) -> None:
        self.write_bytes(name, to_bytes(text))

    def write_entry(self, name: str, key: str, codec: Codec[Any], value: Any, binary: bool) -> int:
        """Add to an archive. The result is the offset that an scp file needs."""
        self.write_text(name, f"{key} ")
        offset, encoder = self._sizes[name], Encoder(binary)
        codec.write(encoder, value)
        for part in encoder.parts:
            self.write_bytes(name, part)
        return offset

    def append_range(self, path: Path, start: int, stop: int) -> None:
        """Some bytes of another folder's file of the same name. Its heading is never among them."""
        self.write_bytes(path.name, b"")
        with open(path, "rb", buffering=0) as file:
            file.seek(start := max(start, len(self._headings.get(path.name, ""))))
            for at in range(start, stop, 4 * BLOCK_BYTES):
                self.write_bytes(path.name, file.read(min(stop - at, 4 * BLOCK_BYTES)))

    @property
    def sizes(self) -> dict[str, int]:
        return dict(self._sizes)

    def flush(self) -> dict[str, int]:
        """The size of each file, which is on the disk afterwards."""
        for name, file in self._files.items():
            try:
                file.flush()
            except OSError as error:
                raise self._failure(name, error) from None
        return self.sizes

    def close(self) -> None:
        """What was not flushed may be lost."""
        for file in self._files.values():
            with contextlib.suppress(OSError):
                file.close()
