"""The list of what we wrote in a folder, so that a later run replaces nothing else.

Version 2 has a checksum and a path on each line. Version 1 has only the paths.
"""

import os
from collections.abc import Iterator
from pathlib import Path

from qfmllr.errors import QfmllrError
from qfmllr.io.results.checksums import checksum

MANIFEST = ".qfmllr-folder"
HEADING, HEADING_V1 = "<QfmllrFolder> <Version> 2", "<QfmllrFolder> <Version> 1"
_LITTER = {".DS_Store", "Thumbs.db", ".backup", ".directory"}  # left by tools that only look
_CLEARLY_NEWER = 2.0  # seconds; some file systems round times to that
_MOST_NAMED = 10


def _contents(folder: Path) -> list[str]:
    """Everything under a folder but its list, by relative path."""
    names = []
    for place, subfolders, files in os.walk(folder):
        subfolders[:] = [name for name in subfolders if name not in _LITTER]
        prefix = os.path.relpath(place, folder) + "/" if place != str(folder) else ""
        names += [prefix + name for name in (*subfolders, *files) if name not in _LITTER]
    return sorted(name for name in names if name != MANIFEST)


def _mark(path: Path) -> str:
    return checksum(path) if path.is_file() else "-"


def manifest_lines(folder: Path) -> Iterator[bytes]:
    """Those that follow the heading."""
    for name in _contents(folder):
        yield os.fsencode(f"{_mark(folder / name)} {name}\n")


def read_manifest(folder: Path) -> tuple[str, dict[str, str]]:
    """The heading, and each path's checksum. Both are empty if we did not make the folder."""
    if not (folder / MANIFEST).is_file():
        return "", {}
    heading, *lines = os.fsdecode((folder / MANIFEST).read_bytes()).split("\n")
    if heading == HEADING_V1:
        return heading, dict.fromkeys(lines, "")
    if heading == HEADING:
        return heading, {name: mark for mark, _, name in (line.partition(" ") for line in lines)}
    return "", {}


def damaged_files(folder: Path) -> list[str]:
    """Those on the folder's list that are lost or changed."""
    marks = read_manifest(folder)[1]
    return [name for name, mark in marks.items() if name and _mark(folder / name) != mark]


def _named(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(f"'{name}'" for name in names[:_MOST_NAMED]) + more


def require_only_our_files(folder: Path) -> None:
    """An error unless all that the folder holds is as an earlier run wrote it."""
    (heading, marks), present = read_manifest(folder), _contents(folder)
    if present and not heading:
        raise QfmllrError(f"'{folder}' exists, and qfmllr did not make it; name another")

    def is_changed(name: str) -> bool:
        if not (path := folder / name).is_file():
            return False
        if heading == HEADING_V1:
            return path.stat().st_mtime > (folder / MANIFEST).stat().st_mtime + _CLEARLY_NEWER
        return checksum(path) != marks[name]

    causes = []
    if changed := [name for name in present if name in marks and is_changed(name)]:
        causes.append(f"has changes in {_named(changed)}")
    if added := [name for name in present if name not in marks]:
        causes.append(f"now also holds {_named(added)}")
    if causes:
        raise QfmllrError(
            f"'{folder}' {' and '.join(causes)}, which replacing it would lose; "
            "move those away, or name another folder"
        )
