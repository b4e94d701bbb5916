"""Checksums of files, which tell our own files from those that someone has changed."""

import os
import zlib
from functools import lru_cache
from pathlib import Path

_BLOCK_BYTES = 1 << 18
_LARGE_BYTES = 1 << 24


def _read_checksum(path: Path) -> str:
    total = 0
    with open(path, "rb", buffering=0) as file:
        while block := file.read(_BLOCK_BYTES):
            total = zlib.crc32(block, total)
    return f"{total:08x}"


@lru_cache(maxsize=16)
def _remembered_checksum(path: Path, *_stamps: int) -> str:
    return _read_checksum(path)


def checksum(path: Path) -> str:
    """The CRC-32 of a file's bytes. A large file is read again only if it has been touched."""
    status = os.stat(path)
    if status.st_size < _LARGE_BYTES:
        return _read_checksum(path)
    stamps = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return _remembered_checksum(path.resolve(), *stamps)
