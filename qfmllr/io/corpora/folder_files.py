"""The files in a folder of recordings: which of them are audio, and which are transcripts."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from qfmllr.errors import QfmllrError
from qfmllr.io.audio.kinds import holds_audio
from qfmllr.io.results.manifest import MANIFEST

# A file with one of these names is a recording whatever it holds, so a damaged one is reported.
AUDIO_SUFFIXES = (
    *(".wav", ".flac", ".mp3", ".ogg", ".oga", ".opus", ".sph", ".aif", ".aiff", ".au", ".caf"),
    *(".m4a", ".aac", ".wma", ".webm", ".amr", ".mp2"),
)
_OTHER_MEDIA_SUFFIXES = (".w64", ".rf64", ".nist", ".mp4", ".mov", ".mkv", ".avi")
_TRANSCRIPT_SUFFIXES = (".lab", ".txt", ".textgrid")


class FolderFiles(NamedTuple):
    """One folder's own files."""

    folder: Path
    names: list[str]  # of all that are not hidden, in order
    transcripts: dict[str, list[Path]]  # by the name of their recording, without its suffix

    @classmethod
    def of(cls, folder: Path, names: list[str]) -> "FolderFiles":
        files = cls(folder, sorted(name for name in names if not name.startswith(".")), {})
        for name in files.names:
            stem, suffix = os.path.splitext(name)
            if suffix.lower() in _TRANSCRIPT_SUFFIXES:
                files.transcripts.setdefault(stem, []).append(folder / name)
        return files

    @classmethod
    def read(cls, folder: Path) -> "FolderFiles":
        """A folder that cannot be listed has no files."""
        try:
            return cls.of(folder, os.listdir(folder))
        except OSError:
            return cls.of(folder, [])

    def recordings(self) -> tuple[list[Path], list[Path]]:
        """The recordings; and the copies that are left out, such as a.mp4 beside a.wav."""
        usual, others = [], []
        for name in self.names:
            path, suffix = self.folder / name, os.path.splitext(name)[1].lower()
            if suffix in AUDIO_SUFFIXES:
                usual.append(path)
            elif suffix in _OTHER_MEDIA_SUFFIXES or (
                suffix not in _TRANSCRIPT_SUFFIXES and path.is_file() and holds_audio(str(path))
            ):
                others.append(path)
        stems = {path.stem for path in usual} | {path.name for path in usual}
        copies = [path for path in others if path.stem in stems]
        return usual + [path for path in others if path.stem not in stems], copies


def _unreadable(error: OSError) -> None:
    raise QfmllrError(f"cannot read '{error.filename}': {error.strerror}")


def walk_folders(top: Path) -> Iterator[FolderFiles]:
    """Follows links, but not in circles.

    Leaves out hidden folders, what macOS adds to zips, and the results of an earlier run.
    """
    for place, subfolders, names in os.walk(top, onerror=_unreadable, followlinks=True):
        folder = Path(place)
        above = {path.resolve() for path in (folder, *folder.parents)} if subfolders else set()
        subfolders[:] = [
            name
            for name in sorted(subfolders)
            if not name.startswith((".", "__MACOSX"))
            and (folder / name).resolve() not in above
            and not os.path.exists(folder / name / MANIFEST)
        ]
        yield FolderFiles.of(folder, names)
