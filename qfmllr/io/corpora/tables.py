"""A table of recordings: a path on each row, and perhaps a text, a speaker, a start and an end.

A cell is only ever the name of a file. It is never a command, as an entry of wav.scp can be.
"""

import math
import os
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from qfmllr.errors import QfmllrError, located
from qfmllr.io.corpora.columns import Chosen, find_columns, is_named, roles_in, seconds_per_unit
from qfmllr.io.corpora.conversations import sharing_times
from qfmllr.io.corpora.folder_files import FolderFiles
from qfmllr.io.corpora.listing import ListedRecording, Listing, seconds_of, typed_as_key
from qfmllr.io.corpora.segment import Segment
from qfmllr.io.corpora.sheets import NoHeader, Row, Sheet, parse_sheet, parse_turns_sheet
from qfmllr.io.corpora.textgrid import Interval
from qfmllr.io.corpora.tiers import SourceTier, add_tiers
from qfmllr.io.corpora.times import TimeReader
from qfmllr.io.files import read_document
from qfmllr.settings import option_name

TABLE_SUFFIXES = (".csv", ".tsv", ".jsonl", ".ndjson", ".json", ".psv", ".tab")
WORKBOOK_SUFFIXES = (".xlsx", ".xls", ".ods", ".numbers", ".parquet")

AUDIO_FOLDERS = ("clips", "audios", "wavs")  # beside the table: Common Voice's two, and LJSpeech's
_OMITTED_SUFFIXES = ("", ".wav", ".flac", ".mp3")
_WINDOWS_DRIVE = re.compile(r"[A-Za-z]:[\\/]|\\\\")  # C:\ or \\server
_LJSPEECH_ID = re.compile(r"LJ\d{3}-\d{4}")
_ID = re.compile(r"\S*[\d_]\S*")
_ROUNDING = 0.1  # seconds by which a table's length may differ from the file's own
_MEASURED_CLIPS = 20
_FAR_BEYOND = 10  # times a recording's length


class _Entry(NamedTuple):
    """What a row says."""

    line: int
    path: str
    text: str | None
    speaker: str
    times: tuple[float, float] | None  # None for the whole recording
    fault: str = ""
    tier: str = ""


def _spellings(cell: str) -> Iterator[str]:
    """The cell itself; then as Windows writes paths, in either Unicode form, and from ~."""
    yield cell
    slashed = cell.replace("\\", "/")
    forms = [unicodedata.normalize("NFC", slashed), unicodedata.normalize("NFD", slashed)]
    yield from (name for name in dict.fromkeys([slashed, *forms]) if name != cell)
    if cell.startswith("~"):
        yield os.path.expanduser(slashed)


def _find_file(cell: str, folder: Path) -> Path | None:
    """Beside the table, in its usual subfolders, or else in the working directory."""
    if cell.lower().endswith(".eaf"):  # ELAN names its own file, which lies beside the recording
        stem = os.path.splitext(re.split(r"[\\/]", cell)[-1])[0]
        return next((p for p in FolderFiles.read(folder).recordings()[0] if p.stem == stem), None)
    bases = [*(os.path.join(folder, name) for name in ("", *AUDIO_FOLDERS)), ""]
    for suffix in _OMITTED_SUFFIXES:
        for name in _spellings(cell):
            for base in bases:
                if os.path.isfile(path := os.path.join(base, name + suffix)):
                    return Path(os.path.abspath(path))
    return None


def _why_absent(cell: str) -> str:
    if _WINDOWS_DRIVE.match(cell):
        return f"'{cell}' is on a Windows drive; write paths from the table's folder"
    if cell.startswith(("/", "~")):
        return f"there is no file '{cell}'"
    return f"there is no file '{cell}' beside the table, in clips/, audios/ or wavs/ there, or here"


def _is_conversation(entries: list[_Entry]) -> bool:
    """Whether a recording's rows are turns with no times."""
    speakers, texts = {each.speaker for each in entries}, {each.text for each in entries}
    return len(speakers) > 1 and len(texts) > 1 and not any(each.times for each in entries)


class _Table:
    def __init__(self, name: str, sheet: Sheet, listing: Listing):
        chosen, listing.has_table = listing.columns, True
        self._name, self._sheet, self._chosen, self._listing = name, sheet, chosen, listing
        self._columns = find_columns(sheet.header, [row.cells for row in sheet.rows], chosen)
        # In NeMo's manifests a duration counts from 0. Elsewhere it only describes the recording.
        self._counts_from_zero = "duration" in chosen or self._title("path") == "audio_filepath"
        if "end" in self._columns or not ("start" in self._columns or self._counts_from_zero):
            self._columns.pop("duration", None)
        self._has_text = not self._columns.keys().isdisjoint(["text", "text_file"])
        self._refuse_ids_as_text()
        if "start" in self._columns and self._columns.keys().isdisjoint(["end", "duration"]):
            raise QfmllrError(f"it has '{self._title('start')}', but no column end or duration")
        if "end" in self._columns and "start" not in self._columns:
            raise QfmllrError(f"it has '{self._title('end')}', but no column start")
        if not ("start" in self._columns and self._has_text):
            self._columns.pop("tier", None)
        if not any(self._cell(row, "speaker") for row in sheet.rows):
            self._columns.pop("speaker", None)
        times = [self._cell(r, role) for r in sheet.rows for role in ("start", "end", "duration")]
        self._time_reader = TimeReader(filter(None, times), sheet.delimiter)
        self._repeated_lines: list[int] = []

    def _title(self, role: str) -> str:
        return self._sheet.header[self._columns[role]] if role in self._columns else ""

    def _cell(self, row: Row, role: str) -> str:
        return row.cells[self._columns[role]] if role in self._columns else ""

    def _seconds(self, row: Row, role: str) -> float:
        with located(f"line {row.line}, column '{self._title(role)}'"):
            unit = seconds_per_unit(self._title(role))
            return self._time_reader.seconds(self._cell(row, role), unit)

    def _refuse_ids_as_text(self) -> None:
        """A column with one of these names may as well hold ids or counts."""
        if "text" in self._chosen or "text" not in self._columns:
            return
        if not is_named(title := self._title("text"), "utterance", "prompt", "words"):
            return
        cells = [(self._cell(row, "text"), self._cell(row, "path")) for row in self._sheet.rows]
        ids = [text for text, path in cells if _ID.fullmatch(text) or text == Path(path).stem]
        if 2 * len(ids) > len(cells):
            columns = option_name("columns")
            raise QfmllrError(
                f"the column '{title}' seems to hold ids, such as '{ids[0]}', and not transcripts; "
                f"name the transcripts' column with {columns}=text=NAME, or give {columns}=text= "
                "if there is none"
            )

    def _times(self, row: Row) -> tuple[float, float] | None:
        """None for the whole recording. No duration, or one of 0, means all that is left."""
        has_times = self._cell(row, "start") or self._cell(row, "end")
        if not (has_times or self._counts_from_zero):
            return None
        duration = self._seconds(row, "duration") if self._cell(row, "duration") else 0.0
        if not has_times:
            path = _find_file(self._cell(row, "path"), self._listing.top)
            length = seconds_of(path) if path else None
            return (0.0, duration) if length and 0 < duration < length - _ROUNDING else None
        start = self._seconds(row, "start")
        if "end" in self._columns:
            return start, self._seconds(row, "end")
        return start, start + duration if duration else -1.0

    def _text(self, row: Row) -> str | None:
        text, name = self._cell(row, "text"), self._cell(row, "text_file")
        if name and not text:
            if (path := _find_file(name, self._listing.top)) is None:
                raise QfmllrError(_why_absent(name))
            text = read_document(path)
        return " ".join(text.split()) if text or name else None

    def _entry(self, row: Row) -> _Entry:
        for role in "path", "tier" if "tier" in self._columns else "speaker":
            if role in self._columns and not self._cell(row, role):
                raise QfmllrError(
                    f"line {row.line} has nothing in the column '{self._title(role)}'; "
                    "fill it in on every row, or remove the row"
                )
        speaker, text, fault = " ".join(self._cell(row, "speaker").split()), None, ""
        try:
            text = self._text(row)
        except QfmllrError as error:
            fault = str(error)
        path, tier = self._cell(row, "path"), self._cell(row, "tier")
        return _Entry(row.line, path, text, speaker, self._times(row), fault, tier)

    def _entries(self) -> list[_Entry]:
        """With one spelling of each speaker."""
        entries = list(map(self._entry, self._sheet.rows))
        usual = self._listing.usual_spellings(entry.speaker for entry in entries)
        return [entry._replace(speaker=usual[entry.speaker]) for entry in entries]

    def _are_cut_already(self, by_path: dict[Path, list[_Entry]]) -> bool:
        """Whether the files are clips, and the times are those of the recording they came from."""
        if "start" in self._chosen or any(len(own) > 1 for own in by_path.values()):
            return False
        timed = [(path, own.times) for path, (own,) in by_path.items() if own.times]
        late = [(path, times) for path, times in timed if times[0] > _ROUNDING]
        measured = matching = outside = 0
        for path, (start, end) in late[:: len(late) // _MEASURED_CLIPS + 1]:
            if length := seconds_of(path):
                measured += 1
                matching += abs(end - start - length) <= _ROUNDING
                outside += end > length + _ROUNDING
        if measured and matching == measured:
            return True
        if 2 * outside > measured > 1:
            columns = option_name("columns")
            raise QfmllrError(
                f"most of its times lie outside their files; if the files are clips that were cut "
                f"at those times, give {columns}=start=,end= to take them whole; or else "
                f"{columns}=start={self._title('start')} to keep the times"
            )
        return False

    def _without_repeats(self, entries: list[_Entry]) -> list[_Entry]:
        """The rows of one recording. Only rows with different times or speakers may share it."""
        if _is_conversation(entries):
            return entries
        kept: dict[object, _Entry] = {}
        for entry in entries:
            first = kept.setdefault(entry.times and (entry.times, entry.speaker, entry.tier), entry)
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
        recording = ListedRecording(path, place, transcript_file=self._name * self._has_text)
        if len(speakers := {typed_as_key(entry.speaker) for entry in entries}) == 1:
            recording.speaker = speakers.pop()
        self._add_rows(recording, entries)
        return recording

    def _add_rows(self, recording: ListedRecording, entries: list[_Entry]) -> None:
        if faulty := next((entry for entry in entries if entry.fault), None):
            recording.fault = f"'{self._name}', line {faulty.line}: {faulty.fault}"
        if any(entry.tier and entry.times for entry in entries):
            tiers: dict[tuple[str, str], list[Interval]] = {}
            for each in filter(lambda entry: entry.text, entries):
                interval = Interval(*(each.times or (0.0, -1.0)), each.text or "")
                tiers.setdefault((each.tier, each.speaker), []).append(interval)
            named = [SourceTier(name, sorted(own), who) for (name, who), own in tiers.items()]
            add_tiers(named, recording, self._listing)
        elif entries[1:] and not any(entry.times for entry in entries):
            recording.turns = sharing_times(
                Segment(speaker=e.speaker, text=e.text) for e in entries
            )
        elif any(entry.times for entry in entries):
            turns = [
                Segment("", "", *(each.times or (0.0, -1.0)), speaker=each.speaker, text=each.text)
                for each in entries
            ]
            recording.turns = sorted(turns, key=lambda turn: (turn.start, turn.end))
        else:
            recording.text = entries[0].text

    def names_several_files(self) -> bool:
        return len({self._cell(row, "path") for row in self._sheet.rows}) > 1

    def add_to(self, recording: ListedRecording) -> None:
        """All the rows are about this recording."""
        entries = self._entries()
        if any(entry.times for entry in entries):
            entries = self._without_repeats(entries)
            times = [time for entry in entries for time in entry.times or ()]
            # Whisper and ELAN write milliseconds without saying so.
            are_whole = all(time.is_integer() for time in times)
            if are_whole and max(times) > _FAR_BEYOND * (seconds_of(recording.path) or math.inf):
                entries = [
                    each._replace(times=each.times and (each.times[0] / 1000, each.times[1] / 1000))
                    for each in entries
                ]
            if not any(entry.tier or entry.speaker for entry in entries):  # it may time each word
                entries = [entry._replace(tier="text") for entry in entries]
        elif entries[0].speaker and not entries[1:]:
            recording.speaker = typed_as_key(entries[0].speaker)
        self._add_rows(recording, entries)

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
        if not self._has_text and "text" not in self._chosen:
            for column, title in enumerate(sheet.header):
                is_prose = 2 * sum(" " in row.cells[column] for row in sheet.rows) > len(sheet.rows)
                if is_prose and column not in self._columns.values():
                    listing.warnings.append(
                        f"'{self._name}' has no column of transcripts; if '{title}' holds them, "
                        f"give {option_name('columns')}=text={title}"
                    )

    def listing(self) -> Listing:
        listing = self._listing
        by_path: dict[Path, list[_Entry]] = {}
        for entry in self._entries():
            if (path := _find_file(entry.path, listing.top)) is None:
                path = listing.top / entry.path.replace("\\", "/")
                entry = entry._replace(fault=_why_absent(entry.path))
            by_path.setdefault(path, []).append(entry)
        by_path = {path: self._without_repeats(entries) for path, entries in by_path.items()}
        if self._are_cut_already(by_path):
            by_path = {path: [own._replace(times=None)] for path, (own,) in by_path.items()}
            listing.notes.append(
                f"Each file in '{self._name}' is as long as its times say, so it is taken whole."
            )
        listing.recordings = [self._recording(path, own) for path, own in by_path.items()]
        if lines := self._repeated_lines:
            listing.warnings.append(
                f"'{self._name}' has {len(lines)} rows that repeat an earlier one, such as line "
                f"{min(lines)}; each is used once"
            )
        self._describe()
        listing.sum_up()
        return listing


def lists_transcripts(path: Path) -> bool:
    """Whether a table's first line names both paths and texts."""
    try:
        with open(path, "rb") as file:
            names = re.findall(r"\w+", file.readline(4096).decode(errors="replace"))
    except OSError:
        return False
    return {"path", "text"} <= roles_in(names, {})


def read_table_beside(text: str, recording: ListedRecording, listing: Listing) -> bool:
    """Read the text of a recording's own transcript file. False if it is no table of turns."""
    with located(f"'{recording.transcript_file}'"):
        sheet = parse_turns_sheet(text, listing.columns)
        if sheet is None or not sheet.rows:
            return False
        table = _Table(recording.transcript_file, sheet, listing)
        if table.names_several_files():
            return False
        table.add_to(recording)
    return True


def read_table(name: str, chosen: Chosen, tier_pattern: str) -> Listing:
    """A row whose file is absent gives a recording with a fault. Anything ambiguous is an error."""
    if name.lower().endswith(WORKBOOK_SUFFIXES):
        raise QfmllrError(f"'{name}' is not a text file; save the table as CSV in UTF-8")
    text, top = read_document(name), Path(os.path.abspath(name)).parent
    try:
        sheet = parse_sheet(text, chosen)
        if not sheet.rows:
            raise QfmllrError("it has a header, but no rows")
        return _Table(name, sheet, Listing(top, chosen, tier_pattern)).listing()
    except QfmllrError as error:
        kind = NoHeader if isinstance(error, NoHeader) else QfmllrError
        raise kind(f"'{name}': {error}") from None
