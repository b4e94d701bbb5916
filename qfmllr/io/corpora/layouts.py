"""The layouts of well-known corpora, which keep transcripts elsewhere than beside the audio.

Each is known from a recording's surroundings, so AUDIO may be a corpus's top folder or a part.

A layout's `describe` fills in a recording's speaker and text, and gives the transcript files that
the caller is to read; or None, if the recording is not in this layout. It is told which transcripts
lie `beside` the recording with its name, as those come before any other.
"""

import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from qfmllr.errors import QfmllrError
from qfmllr.io.corpora.folder_files import FolderFiles
from qfmllr.io.corpora.listing import ListedRecording, Listing, as_key
from qfmllr.io.corpora.sheets import NoHeader
from qfmllr.io.corpora.tables import read_table
from qfmllr.io.files import read_document

LIBRISPEECH_SUFFIX = ".trans.txt"
_METADATA_NAMES = ("metadata.csv", "metadata.jsonl", "metadata.tsv")
_MICROPHONE = re.compile(r"_mic\d$")  # VCTK 0.92 has each sentence from two
_UNTRANSCRIBED = "p315"  # VCTK is published without this speaker's transcripts
_TIMIT_PLACE = re.compile(r"(dr\d-)?[fm][a-z]{3}\d/s[aix]\d+(\.\w+)+", re.IGNORECASE)
_SPHINX_LINE = re.compile(r"(?P<text>.*?)(\((?P<name>[^()\s]+)(\s+-?\d+)?\))?")
_SPHINX_CODES = re.compile(r"</?s>|<sil>|(?<=\S)\(\d+\)", re.IGNORECASE)  # and WORD(2)
_SPHINX_NOISE = re.compile(r"\+\+(\w+)\+\+")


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


class Timit:
    """REGION/SPEAKER/SENTENCE.WAV. Its transcripts lie beside it."""

    def __init__(self, listing: Listing):
        self._listing = listing

    def describe(self, recording: ListedRecording, beside: list[Path]) -> list[Path] | None:
        if not _TIMIT_PLACE.fullmatch("/".join(recording.path.parts[-2:])):
            return None
        self._listing.note_once("The layout is TIMIT's: a folder for each speaker.")
        recording.speaker = recording.path.parent.name
        return beside


def _sphinx_lines(path: Path) -> Iterator[tuple[str, str]]:
    """Each recording's name and text. A line may name its recording, as `words (NAME)`."""
    listed = path.with_suffix(".fileids")
    names = read_document(listed).replace("\\", "/").split("\n") if listed.exists() else []
    names = list(filter(None, map(str.strip, names)))
    by_last_part = {name.rpartition("/")[2].casefold(): name for name in names}
    lines = list(filter(None, map(str.strip, read_document(path).split("\n"))))
    for index, line in enumerate(lines):
        match = _SPHINX_LINE.fullmatch(line)
        assert match
        name, in_order = match["name"] or "", names[index] if len(names) == len(lines) else ""
        if in_order and (not name or f"/{in_order}".casefold().endswith(f"/{name}".casefold())):
            name = in_order
        elif not name:
            raise QfmllrError(f"'{path}': '{line[:60]}' needs its recording's name in brackets")
        text = _SPHINX_NOISE.sub(r"[\1]", _SPHINX_CODES.sub(" ", match["text"]))
        if name != in_order:
            name = by_last_part.get(name.casefold(), name)
        yield name, " ".join(text.split())


class Sphinx:
    """NAME.transcription and NAME.fileids, in a folder above the recordings or in its etc/."""

    def __init__(self, listing: Listing):
        self._listing = listing
        self._lists_above = cache(self._find_lists)

    def _find_lists(self, folder: Path) -> list[tuple[Path, dict[str, str]]]:
        """Each with its texts by name. Outside AUDIO, only the etc/ beside a wav/ counts."""
        top, lists = self._listing.top, []
        places = (
            [folder, folder / "etc"] if folder.is_relative_to(top) or folder == top.parent else []
        )
        if folder.name == "wav" and not folder.is_relative_to(top):
            places.append(folder.parent / "etc")
        for path in (
            path for place in places for path in sorted(place.glob("[!.]*.transcription"))
        ):
            lists.append((path, texts := dict(_sphinx_lines(path))))
            if path.is_relative_to(top):
                self._listing.offered |= {path / name: f"'{name}' in '{path}'" for name in texts}
        return lists + self._lists_above(folder.parent) if folder != folder.parent else lists

    def describe(self, recording: ListedRecording, beside: list[Path]) -> list[Path] | None:
        for path, texts in self._lists_above(recording.path.parent):
            parts = recording.path.with_suffix("").parts
            names = ("/".join(parts[start:]) for start in range(1, len(parts)))
            if name := next(filter(texts.__contains__, names), None):
                self._listing.note_once("The layout is Sphinx's: text in *.transcription.")
                self._listing.used |= {path, path / name, path.with_suffix(".fileids")}
                recording.speaker = as_key(Path(name).parent.name)
                if not beside:
                    recording.text, recording.transcript_file = texts[name], str(path)
                return beside
        return None


class MetadataTable:
    """A metadata.csv that lists the recordings near it: LJSpeech's, or Hugging Face's."""

    def __init__(self, listing: Listing):
        self._listing = listing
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
            listed = read_table(str(table), self._listing.columns, self._listing.tier_pattern)
        except QfmllrError as error:
            if self._listing.columns or (is_inside and not isinstance(error, NoHeader)):
                raise
            self._listing.note_once(
                f"A table is not used: {error}."
            )  # it may describe something else
            return {}
        if not any(self._rows.values()):  # there may be a table for every speaker
            self._listing.notes += listed.notes
        self._listing.warnings += listed.warnings
        self._listing.has_table = True
        self._listing.has_tiers |= listed.has_tiers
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
                recording.kept_tiers = row.kept_tiers
                return []
        return None
