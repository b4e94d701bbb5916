"""The files in a folder of recordings: which of them are audio, and which are transcripts."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from qfmllr.errors import QfmllrError
from qfmllr.io.audio.kinds import holds_audio
from qfmllr.io.results.manifest import MANIFEST
from qfmllr.io.text import UTF16_MARKS

# A file with one of these names is a recording whatever it holds, so a damaged one is reported.
AUDIO_SUFFIXES = (
    *(".wav", ".flac", ".mp3", ".ogg", ".oga", ".opus", ".sph", ".aif", ".aiff", ".au", ".caf"),
    *(".m4a", ".aac", ".wma", ".webm", ".amr", ".mp2"),
)
_OTHER_MEDIA_SUFFIXES = (".w64", ".rf64", ".nist", ".mp4", ".mov", ".mkv", ".avi")
_MEDIA_SUFFIXES = (*AUDIO_SUFFIXES, *_OTHER_MEDIA_SUFFIXES)
_SUBTITLE_SUFFIXES = (".srt", ".vtt")
TRANSCRIPT_SUFFIXES = (".lab", ".txt", ".textgrid", ".eaf", ".cha", *_SUBTITLE_SUFFIXES)
_DOCUMENT_SUFFIXES = (".doc", ".docx", ".odt", ".pages", ".pdf", ".xls", ".xlsx", ".ods")
# Text that programs keep beside a recording, and that holds no words.
_NO_WORDS = (
    *(".pfsx", ".pfs", ".md5", ".sha256", ".log", ".info.json", ".description", ".xmp", ".rttm"),
    *(".f0", ".pitch", ".pitchtier", ".formant", ".intensity", ".pointprocess", ".pm", ".uem"),
)


def may_hold_words(path: Path) -> bool:
    """Whether a file is a document, or text of a kind that may be a transcript."""
    if path.name.lower().endswith(_NO_WORDS) or not path.is_file():
        return False
    try:
        with open(path, "rb") as file:
            head = file.read(1024)
    except OSError:
        return True
    is_text = bool(head) and (b"\0" not in head or head.startswith(UTF16_MARKS))
    return is_text or path.suffix.lower() in _DOCUMENT_SUFFIXES


def is_named_as_transcript(path: Path, recording: Path) -> bool:
    """a.txt is, for a.wav. So are a.wav.txt, and subtitles with a language, such as a.en.vtt."""
    names = recording.name, recording.stem, _bare_name(recording.name)
    return path.stem in names or path.suffix.lower() in _SUBTITLE_SUFFIXES


def _bare_name(name: str) -> str:
    """Without the suffixes of audio, of which SX1.WAV.wav has two."""
    stem, suffix = os.path.splitext(name)
    return _bare_name(stem) if suffix.lower() in _MEDIA_SUFFIXES else name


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
            if suffix.lower() in TRANSCRIPT_SUFFIXES:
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
                suffix not in TRANSCRIPT_SUFFIXES and path.is_file() and holds_audio(str(path))
            ):
                others.append(path)
        stems = {path.stem for path in usual} | {path.name for path in usual}
        names = {path.name for path in usual}
        copies = [p for p in usual if p.stem in names] + [p for p in others if p.stem in stems]
        left_out = set(copies)
        return [path for path in usual + others if path not in left_out], copies

    def companions(self, recordings: list[Path]) -> dict[Path, list[Path]]:
        """By recording: the files that have its name and then any suffixes, and are no audio."""
        owners: dict[str, list[Path]] = {}  # a file belongs to the longest of these that it has
        for path in recordings:
            for name in {path.name, path.stem, _bare_name(path.name)}:
                owners.setdefault(name, []).append(path)
        media = {name for name in self.names if name.lower().endswith(_MEDIA_SUFFIXES)}
        stems = {os.path.splitext(name)[0] for name in media} | owners.keys()
        media |= {path.name for path in recordings}
        found: dict[Path, list[Path]] = {}
        for name in self.names:
            stem = name.rpartition(".")[0] if name not in media else ""
            while stem and stem not in stems:
                stem = stem.rpartition(".")[0]
            for owner in owners.get(stem, ()):
                found.setdefault(owner, []).append(self.folder / name)
        return found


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
