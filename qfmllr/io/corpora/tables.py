"""A table of recordings: a path on each row, and perhaps a text, a speaker, a start and an end.

A cell is only ever the name of a file. It is never a command, as an entry of wav.scp can be.
"""

import os
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from qfmllr.errors import QfmllrError, located
from qfmllr.io.corpora.columns import find_columns, seconds_per_unit, usual_names
from qfmllr.io.corpora.listing import ListedRecording, Listing, typed_as_key
from qfmllr.io.corpora.sheets import NoHeader, Row, Sheet, parse_sheet
from qfmllr.io.corpora.times import TimeReader
from qfmllr.io.corpora.turns import Turn
from qfmllr.io.text import decode_text

TABLE_SUFFIXES = (".csv", ".tsv", ".jsonl", ".ndjson", ".json", ".psv", ".tab")
WORKBOOK_SUFFIXES = (".xlsx", ".xls", ".ods", ".numbers", ".parquet")

_AUDIO_FOLDERS = ("", "clips", "wavs")  # beside the table: any table's, Common Voice's, LJSpeech's
_OMITTED_SUFFIXES = ("", ".wav", ".flac", ".mp3")
_WINDOWS_DRIVE = re.compile(r"[A-Za-z]:[\\/]|\\\\")  # C:\ or \\server
_LJSPEECH_ID = re.compile(r"LJ\d{3}-\d{4}")


class _Entry(NamedTuple):
    """What a row says."""

    line: int
    path: str
    text: str | None
    speaker: str
    times: tuple[float, float] | None  # None for the whole recording


def _spellings(cell: str) -> Iterator[str]:
    """The cell itself; then as Windows writes paths, and with accents in either Unicode form."""
    yield cell
    slashed = cell.replace("\\", "/")
    forms = [unicodedata.normalize("NFC", slashed), unicodedata.normalize("NFD", slashed)]
    yield from (name for name in dict.fromkeys([slashed, *forms]) if name != cell)


def _find_file(cell: str, folder: Path) -> Path | None:
    """Beside the table, in its usual subfolders, or else in the working directory."""
    bases = [*(os.path.join(folder, name) for name in _AUDIO_FOLDERS), ""]
    for suffix in _OMITTED_SUFFIXES:
        for name in _spellings(cell):
            for base in bases:
                if os.path.isfile(path := os.path.join(base, name + suffix)):
                    return Path(os.path.abspath(path))
    return None


def _why_absent(cell: str) -> str:
    if _WINDOWS_DRIVE.match(cell):
        return f"'{cell}' is on a Windows drive; write paths from the table's folder"
    if os.path.isabs(cell):
        return f"there is no file '{cell}'"
    return f"there is no file '{cell}' beside the table, in clips/ or wavs/ there, or here"


class _Table:
    def __init__(self, name: str, sheet: Sheet):
        self._name, self._sheet = name, sheet
        self._columns = find_columns(sheet.header, [row.cells for row in sheet.rows])
        if "start" not in self._columns or "end" in self._columns:
            self._columns.pop("duration", None)  # alone, it is the whole recording's
        if "start" in self._columns and self._columns.keys().isdisjoint(["end", "duration"]):
            raise QfmllrError(f"it has '{self._title('start')}', but no column end or duration")
        if "end" in self._columns and "start" not in self._columns:
            raise QfmllrError(f"it has '{self._title('end')}', but no column start")
        if not any(self._cell(row, "speaker") for row in sheet.rows):
            self._columns.pop("speaker", None)
        times = [self._cell(r, role) for r in sheet.rows for role in ("start", "end", "duration")]
        self._time_reader = TimeReader(filter(None, times), sheet.delimiter)
        self._listing = Listing(Path(os.path.abspath(name)).parent)
        self._repeated_lines: list[int] = []

    def _title(self, role: str) -> str:
        return self._sheet.header[self._columns[role]]

    def _cell(self, row: Row, role: str) -> str:
        return row.cells[self._columns[role]] if role in self._columns else ""

    def _seconds(self, row: Row, role: str) -> float:
        with located(f"line {row.line}, column '{self._title(role)}'"):
            unit = seconds_per_unit(self._title(role))
            return self._time_reader.seconds(self._cell(row, role), unit)

    def _times(self, row: Row) -> tuple[float, float] | None:
        """None without a start or an end. After a start, no duration means all that is left."""
        if not (self._cell(row, "start") or self._cell(row, "end")):
            return None
        start = self._seconds(row, "start")
        if "end" in self._columns:
            return start, self._seconds(row, "end")
        if self._cell(row, "duration"):
            return start, start + self._seconds(row, "duration")
        return start, -1.0

    def _entry(self, row: Row) -> _Entry:
        for role in "path", "speaker":
            if role in self._columns and not self._cell(row, role):
                raise QfmllrError(
                    f"line {row.line} has nothing in the column '{self._title(role)}'; "
                    "fill it in on every row, or remove the row"
                )
        text = " ".join(self._cell(row, "text").split()) if "text" in self._columns else None
        speaker = " ".join(self._cell(row, "speaker").split())
        return _Entry(row.line, self._cell(row, "path"), text, speaker, self._times(row))

    def _without_repeats(self, entries: list[_Entry]) -> list[_Entry]:
        """The rows of one recording. Only rows with different times or speakers may share it."""
        kept: dict[object, _Entry] = {}
        for entry in entries:
            first = kept.setdefault(entry.times and (entry.times, entry.speaker), entry)
            if (first.text, first.speaker) != (entry.text, entry.speaker):
                raise QfmllrError(
                    f"lines {first.line} and {entry.line} differ about the same audio, in "
                    f"'{entry.path}'; keep one, or tell them apart by the columns start and end"
                )
            if first is not entry:
                self._repeated_lines.append(entry.line)
        return list(kept.values())

    def _recording(self, path: Path, entries: list[_Entry]) -> ListedRecording:
        top = self._listing.top
        place = path.relative_to(top) if path.is_relative_to(top) else path
        recording = ListedRecording(path, place)
        if "text" in self._columns:
            recording.transcript_file = self._name
        if len(speakers := {typed_as_key(entry.speaker) for entry in entries}) == 1:
            recording.speaker = speakers.pop()
        if any(entry.times for entry in entries):
            turns = [Turn(e.speaker, *(e.times or (0.0, -1.0)), e.text) for e in entries]
            recording.turns = tuple(sorted(turns, key=lambda turn: (turn.start, turn.end)))
        else:
            recording.text = entries[0].text
        return recording

    def _describe(self) -> None:
        listing, sheet = self._listing, self._sheet
        if sheet.is_ljspeech:
            names = (recording.path.stem for recording in listing.recordings)
            speaker = "LJ" if all(map(_LJSPEECH_ID.fullmatch, names)) else listing.top.name
            for recording in listing.recordings:
                recording.speaker = typed_as_key(speaker)
            listing.notes.append(f"The layout is LJSpeech's: one speaker, and '{self._name}'.")
            return
        used = ", ".join(f"the {role} in '{self._title(role)}'" for role in self._columns)
        listing.notes.append(f"The layout is the table '{self._name}', with {used}.")
        if "text" not in self._columns:
            for column, title in enumerate(sheet.header):
                is_prose = 2 * sum(" " in row.cells[column] for row in sheet.rows) > len(sheet.rows)
                if is_prose and column not in self._columns.values():
                    listing.warnings.append(
                        f"'{self._name}' has no column of transcripts; if '{title}' holds them, "
                        f"name it {usual_names('text')}"
                    )

    def listing(self) -> Listing:
        listing = self._listing
        by_path: dict[Path, list[_Entry]] = {}
        absent = set()
        for entry in map(self._entry, self._sheet.rows):
            if (path := _find_file(entry.path, listing.top)) is None:
                absent.add(path := listing.top / entry.path.replace("\\", "/"))
            by_path.setdefault(path, []).append(entry)
        for path, entries in by_path.items():
            recording = self._recording(path, self._without_repeats(entries))
            if path in absent:
                line, cell = entries[0][:2]
                recording.fault = f"'{self._name}', line {line}: {_why_absent(cell)}"
            listing.recordings.append(recording)
        if lines := self._repeated_lines:
            listing.warnings.append(
                f"'{self._name}' has {len(lines)} rows that repeat an earlier one, such as line "
                f"{min(lines)}; each is used once"
            )
        self._describe()
        return listing


def read_table(name: str) -> Listing:
    """A row whose file is absent gives a recording with a fault. Anything ambiguous is an error."""
    if name.lower().endswith(WORKBOOK_SUFFIXES):
        raise QfmllrError(f"'{name}' is not a text file; save the table as CSV in UTF-8")
    try:
        text = decode_text(Path(name).read_bytes(), name)
    except OSError as error:
        raise QfmllrError(f"cannot read '{name}': {error.strerror}") from None
    try:
        sheet = parse_sheet(text)
        if not sheet.rows:
            raise QfmllrError("it has a header, but no rows")
        return _Table(name, sheet).listing()
    except QfmllrError as error:
        kind = NoHeader if isinstance(error, NoHeader) else QfmllrError
        raise kind(f"'{name}': {error}") from None
