"""The layouts of well-known corpora, which keep transcripts elsewhere than beside the audio.

Each is known from a recording's surroundings, so AUDIO may be a corpus's top folder or a part.

A layout's `describe` fills in a recording's speaker and text, and gives the transcript files that
the caller is to read; or None, if the recording is not in this layout. It is told which transcripts
lie `beside` the recording with its name, as those come before any other.
"""

import re
from functools import cache
from pathlib import Path

from qfmllr.errors import QfmllrError
from qfmllr.io.corpora.columns import Chosen
from qfmllr.io.corpora.folder_files import FolderFiles
from qfmllr.io.corpora.listing import ListedRecording, Listing, as_key
from qfmllr.io.corpora.sheets import NoHeader
from qfmllr.io.corpora.tables import read_table
from qfmllr.io.files import read_document

LIBRISPEECH_SUFFIX = ".trans.txt"
_METADATA_NAMES = ("metadata.csv", "metadata.jsonl", "metadata.tsv")
_MICROPHONE = re.compile(r"_mic\d$")  # VCTK 0.92 has each sentence from two
_UNTRANSCRIBED = "p315"  # VCTK is published without this speaker's transcripts


class LibriSpeech:
    """SPEAKER-CHAPTER-N.flac, with a line for each in SPEAKER-CHAPTER.trans.txt beside them."""

    def __init__(self, listing: Listing):
        self._listing = listing
        self._lines: dict[Path, dict[str, tuple[str, Path]]] = {}  # by folder and name: text, file

    def add_folder(self, files: FolderFiles) -> None:
        for name in files.names:
            if name.endswith(LIBRISPEECH_SUFFIX):
                path, texts = files.folder / name, self._lines.setdefault(files.folder, {})
                for key, *words in filter(None, map(str.split, read_document(path).split("\n"))):
                    if texts.setdefault(key, (" ".join(words), path))[0] != " ".join(words):
                        raise QfmllrError(f"'{path}' has a second, different line for '{key}'")
                    self._listing.offered[files.folder / key] = f"'{key}' in '{path}'"

    def describe(self, recording: ListedRecording, beside: list[Path]) -> list[Path] | None:
        path = recording.path
        if (texts := self._lines.get(path.parent)) is None:
            return None
        self._listing.note_once(
            "The layout is LibriSpeech's: speakers by name, and text in *.trans.txt."
        )
        recording.speaker = as_key(path.stem.partition("-")[0])
        self._listing.used.add(path.parent / path.stem)
        if path.stem in texts and not beside:
            recording.text, file = texts[path.stem]
            recording.transcript_file = str(file)
        return beside


class Vctk:
    """wav48/SPEAKER/NAME.wav, and txt/SPEAKER/NAME.txt beside that folder, whatever its name."""

    def __init__(self, listing: Listing):
        self._listing = listing
        self._texts: dict[Path, FolderFiles | None] = {}  # by folder of recordings

    def _texts_for(self, folder: Path) -> FolderFiles | None:
        texts = folder.parent.parent / "txt" / folder.name
        is_vctks = folder.parent.name.startswith("wav48") or folder.name == _UNTRANSCRIBED
        if texts.is_dir() or (is_vctks and texts.parent.is_dir()):
            files = FolderFiles.read(texts)
            for paths in files.transcripts.values():
                self._listing.offered |= {path: f"'{path}'" for path in paths}
            return files
        return None

    def describe(self, recording: ListedRecording, beside: list[Path]) -> list[Path] | None:
        folder = recording.path.parent
        if folder not in self._texts:
            self._texts[folder] = self._texts_for(folder)
        if (texts := self._texts[folder]) is None:
            return None
        self._listing.note_once(
            "The layout is VCTK's: a folder for each speaker, and text in txt/."
        )
        recording.speaker = as_key(folder.name)
        stem = recording.path.stem
        own = texts.transcripts.get(stem) or texts.transcripts.get(_MICROPHONE.sub("", stem), [])
        self._listing.used.update(own)
        return beside or own

    def leave_out_untranscribed(self) -> None:
        """It is no loss that a speaker cannot be aligned whom the corpus never transcribed."""
        listing = self._listing
        folders = [
            own for own, texts in self._texts.items() if texts and own.name == _UNTRANSCRIBED
        ]
        kept = [r for r in listing.recordings if r.transcript_file or r.path.parent not in folders]
        if len(kept) < len(listing.recordings) and any(each.transcript_file for each in kept):
            self._listing.note_once(
                f"{_UNTRANSCRIBED} is left out, as VCTK has no transcripts for that speaker."
            )
            listing.recordings = kept


class MetadataTable:
    """A metadata.csv that lists the recordings near it: LJSpeech's, or Hugging Face's."""

    def __init__(self, listing: Listing, columns: Chosen):
        self._listing = listing
        self._columns = columns
        self._rows: dict[Path, dict[Path, ListedRecording]] = {}  # by table and recording
        self._tables_above = cache(self._find_tables)

    def _find_tables(self, folder: Path) -> list[Path]:
        """In the folder and those above it, as far as the one that holds AUDIO."""
        own = [folder / name for name in _METADATA_NAMES if (folder / name).is_file()]
        is_inside = folder.is_relative_to(self._listing.top) and folder != folder.parent
        return own + self._tables_above(folder.parent) if is_inside else own

    def _read(self, table: Path) -> dict[Path, ListedRecording]:
        is_inside = table.is_relative_to(self._listing.top)
        try:
            listed = read_table(str(table), self._columns)
        except QfmllrError as error:
            if self._columns or (is_inside and not isinstance(error, NoHeader)):
                raise
            self._listing.note_once(
                f"A table is not used: {error}."
            )  # it may describe something else
            return {}
        if not any(self._rows.values()):  # there may be a table for every speaker
            self._listing.notes += listed.notes
        self._listing.warnings += listed.warnings
        self._listing.has_table = True
        for row in listed.recordings:
            if is_inside or row.fault:
                self._listing.offered[row.path] = f"'{row.place}' in '{table}'"
        return {recording.path: recording for recording in listed.recordings}

    def describe(self, recording: ListedRecording, beside: list[Path]) -> list[Path] | None:
        if beside:
            self._listing.used.add(recording.path)
            return None
        for table in self._tables_above(recording.path.parent):
            if table not in self._rows:
                self._rows[table] = self._read(table)
            if row := self._rows[table].get(recording.path):
                self._listing.used.add(recording.path)
                recording.speaker, recording.transcript_file = row.speaker, row.transcript_file
                recording.text, recording.turns, recording.fault = row.text, row.turns, row.fault
                return []
        return None
