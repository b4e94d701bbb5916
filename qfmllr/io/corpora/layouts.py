"""The layouts of well-known corpora, which keep transcripts elsewhere than beside the audio.

Each is known from a recording's surroundings, so AUDIO may be a corpus's top folder or a part.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from qfmllr.errors import QfmllrError
from qfmllr.io.corpora.columns import Chosen
from qfmllr.io.corpora.folder_files import FolderFiles
from qfmllr.io.corpora.listing import ListedRecording, Listing, as_key
from qfmllr.io.corpora.sheets import NoHeader
from qfmllr.io.corpora.tables import read_table
from qfmllr.io.files import read_lines

LIBRISPEECH_SUFFIX = ".trans.txt"
_METADATA_NAMES = ("metadata.csv", "metadata.jsonl", "metadata.tsv")
_MICROPHONE = re.compile(r"_mic\d$")  # VCTK 0.92 has each sentence from two
_UNTRANSCRIBED = "p315"  # VCTK is published without this speaker's transcripts


class Layout(ABC):
    """Takes the recordings of a listing one by one, and adds to its notes and warnings."""

    def __init__(self, listing: Listing):
        self._listing = listing

    @abstractmethod
    def describe(self, recording: ListedRecording, beside: list[Path]) -> list[Path] | None:
        """Fill in any speaker and text. None if the recording is not in this layout.

        `beside` are the transcripts with the recording's own name, which come before any other.
        The result is the transcript files that the caller is to read.
        """

    @abstractmethod
    def unused(self) -> Iterator[str]:
        """The transcripts that no recording has asked for, as a message names them."""

    def _note(self, line: str) -> None:
        if line not in self._listing.notes:
            self._listing.notes.append(line)


class LibriSpeech(Layout):
    """SPEAKER-CHAPTER-N.flac, with a line for each in SPEAKER-CHAPTER.trans.txt beside them."""

    def __init__(self, listing: Listing):
        super().__init__(listing)
        self._lines: dict[Path, dict[str, tuple[str, Path]]] = {}  # by folder and name: text, file
        self._used: set[Path] = set()

    def add_folder(self, files: FolderFiles) -> None:
        for name in files.names:
            if name.endswith(LIBRISPEECH_SUFFIX):
                path, texts = files.folder / name, self._lines.setdefault(files.folder, {})
                for key, *words in filter(None, map(str.split, read_lines(str(path)))):
                    if texts.setdefault(key, (" ".join(words), path))[0] != " ".join(words):
                        raise QfmllrError(f"'{path}' has a second, different line for '{key}'")

    def describe(self, recording: ListedRecording, beside: list[Path]) -> list[Path] | None:
        path = recording.path
        if (texts := self._lines.get(path.parent)) is None:
            return None
        self._note("The layout is LibriSpeech's: speakers by name, and text in *.trans.txt.")
        recording.speaker = as_key(path.stem.partition("-")[0])
        self._used.add(path.parent / path.stem)
        if path.stem in texts and not beside:
            recording.text, file = texts[path.stem]
            recording.transcript_file = str(file)
        return beside

    def unused(self) -> Iterator[str]:
        for folder, texts in self._lines.items():
            for key, (_, file) in texts.items():
                if folder / key not in self._used:
                    yield f"'{key}' in '{file}'"


class Vctk(Layout):
    """wav48/SPEAKER/NAME.wav, and txt/SPEAKER/NAME.txt beside that folder, whatever its name."""

    def __init__(self, listing: Listing):
        super().__init__(listing)
        self._texts: dict[Path, FolderFiles | None] = {}  # by folder of recordings
        self._used: set[Path] = set()

    @staticmethod
    def _texts_for(folder: Path) -> FolderFiles | None:
        texts = folder.parent.parent / "txt" / folder.name
        is_vctks = folder.parent.name.startswith("wav48") or folder.name == _UNTRANSCRIBED
        if texts.is_dir() or (is_vctks and texts.parent.is_dir()):
            return FolderFiles.read(texts)
        return None

    def describe(self, recording: ListedRecording, beside: list[Path]) -> list[Path] | None:
        folder = recording.path.parent
        if folder not in self._texts:
            self._texts[folder] = self._texts_for(folder)
        if (texts := self._texts[folder]) is None:
            return None
        self._note("The layout is VCTK's: a folder for each speaker, and text in txt/.")
        recording.speaker = as_key(folder.name)
        stem = recording.path.stem
        own = texts.transcripts.get(stem) or texts.transcripts.get(_MICROPHONE.sub("", stem), [])
        self._used.update(own)
        return beside or own

    def leave_out_untranscribed(self) -> None:
        """It is no loss that a speaker cannot be aligned whom the corpus never transcribed."""
        listing = self._listing
        folders = [
            own for own, texts in self._texts.items() if texts and own.name == _UNTRANSCRIBED
        ]
        kept = [r for r in listing.recordings if r.transcript_file or r.path.parent not in folders]
        if len(kept) < len(listing.recordings) and any(each.transcript_file for each in kept):
            self._note(
                f"{_UNTRANSCRIBED} is left out, as VCTK has no transcripts for that speaker."
            )
            listing.recordings = kept

    def unused(self) -> Iterator[str]:
        for texts in filter(None, self._texts.values()):
            for paths in texts.transcripts.values():
                yield from (f"'{path}'" for path in paths if path not in self._used)


class MetadataTable(Layout):
    """A metadata.csv that lists the recordings near it: LJSpeech's, or Hugging Face's."""

    def __init__(self, listing: Listing, columns: Chosen):
        super().__init__(listing)
        self._columns = columns
        self._rows: dict[Path, dict[Path, ListedRecording]] = {}  # by table and recording
        self._used: set[Path] = set()
        self._tables_above = cache(self._find_tables)

    def _find_tables(self, folder: Path) -> list[Path]:
        """In the folder and those above it, as far as the one that holds AUDIO."""
        own = [folder / name for name in _METADATA_NAMES if (folder / name).is_file()]
        is_inside = folder.is_relative_to(self._listing.top) and folder != folder.parent
        return own + self._tables_above(folder.parent) if is_inside else own

    def _read(self, table: Path) -> dict[Path, ListedRecording]:
        try:
            listed = read_table(str(table), self._columns)
        except QfmllrError as error:
            is_own = table.is_relative_to(self._listing.top) and not isinstance(error, NoHeader)
            if is_own or self._columns:
                raise
            self._note(f"A table is not used: {error}.")  # it may describe something else
            return {}
        if not any(self._rows.values()):  # there may be a table for every speaker
            self._listing.notes += listed.notes
        self._listing.warnings += listed.warnings
        self._listing.has_table = True
        return {recording.path: recording for recording in listed.recordings}

    def describe(self, recording: ListedRecording, beside: list[Path]) -> list[Path] | None:
        if beside:
            self._used.add(recording.path)
            return None
        for table in self._tables_above(recording.path.parent):
            if table not in self._rows:
                self._rows[table] = self._read(table)
            if row := self._rows[table].get(recording.path):
                self._used.add(recording.path)
                recording.speaker, recording.transcript_file = row.speaker, row.transcript_file
                recording.text, recording.turns, recording.fault = row.text, row.turns, row.fault
                return []
        return None

    def unused(self) -> Iterator[str]:
        for table, rows in self._rows.items():
            is_inside = table.is_relative_to(self._listing.top)
            for path, row in rows.items():
                if path not in self._used and (is_inside or row.fault):
                    yield f"'{row.place}' in '{table}'"
