"""A folder of recordings, or one recording, with the transcripts that belong to it."""

import os
import re
from pathlib import Path

from qfmllr.errors import QfmllrError
from qfmllr.io.corpora.columns import Chosen
from qfmllr.io.corpora.folder_files import FolderFiles, walk_folders
from qfmllr.io.corpora.layouts import LIBRISPEECH_SUFFIX, LibriSpeech, MetadataTable, Vctk
from qfmllr.io.corpora.listing import ListedRecording, Listing, as_key
from qfmllr.io.corpora.tables import AUDIO_FOLDERS, TABLE_SUFFIXES, lists_transcripts
from qfmllr.io.corpora.turns import read_turns
from qfmllr.io.files import read_document

# Text files that come with corpora, and are no transcripts.
_DOCUMENT = re.compile(
    r"(read_?me|licen[cs]e|copying|changelog|lexicon)\w*|dict|dictionary"
    r"|speakers|speaker-info|chapters|books|subsets|update|notes|log",
    re.IGNORECASE,
)


def _is_textgrid(path: Path) -> bool:
    return path.suffix.lower() == ".textgrid"


def _plain_text(paths: list[Path]) -> str:
    texts = {" ".join(read_document(path).split()) for path in paths}
    if len(texts) > 1:
        raise QfmllrError(f"'{paths[0]}' and '{paths[1]}' differ; keep one transcript")
    return texts.pop()


class _FolderReader:
    def __init__(self, top: Path, columns: Chosen):
        self.listing = listing = Listing(top)
        self._librispeech, self._vctk = LibriSpeech(listing), Vctk(listing)
        self._layouts = self._librispeech, self._vctk, MetadataTable(listing, columns)
        self._copies: list[Path] = []
        self._textgrid_warnings: list[str] = []
        self._num_plain = self._num_unread_textgrids = 0

    def add_folder(self, files: FolderFiles, only: Path | None = None) -> None:
        """All its recordings, or `only` one."""
        self._librispeech.add_folder(files)
        paths, copies = ([only], []) if only else files.recordings()
        self._copies += copies
        for stem, transcripts in files.transcripts.items():
            if not (_DOCUMENT.fullmatch(stem) or f"{stem}.txt".endswith(LIBRISPEECH_SUFFIX)):
                self.listing.offered |= {path: f"'{path}'" for path in transcripts}
        for path in paths:
            self._add(path, files.transcripts.get(path.stem, []))

    def _add(self, path: Path, beside: list[Path]) -> None:
        recording = ListedRecording(path, path.relative_to(self.listing.top))
        self.listing.recordings.append(recording)
        for layout in self._layouts:
            if (transcripts := layout.describe(recording, beside)) is not None:
                break
        else:
            transcripts = beside
            self._num_plain += 1
        if not recording.speaker and recording.place.parent.parts:
            recording.speaker = as_key(recording.place.parts[0])
            self.listing.by_subfolder.append(recording)
        self.listing.used.update(transcripts)
        try:
            self._read_transcripts(recording, transcripts)
        except QfmllrError as error:
            recording.fault = str(error)

    def _read_transcripts(self, recording: ListedRecording, paths: list[Path]) -> None:
        """As in MFA, a plain transcript comes before a TextGrid."""
        if plain := [path for path in paths if not _is_textgrid(path)]:
            self._num_unread_textgrids += len(plain) < len(paths)
            recording.text, recording.transcript_file = _plain_text(plain), str(plain[0])
        elif paths:
            recording.transcript_file = str(paths[0])
            recording.turns = read_turns(str(paths[0]), self._textgrid_warnings)

    def note_decisions(self) -> None:
        notes = self.listing.notes
        if warnings := self._textgrid_warnings:
            others = f", and so in {len(warnings) - 1} more TextGrids" if warnings[1:] else ""
            self.listing.warnings.append(warnings[0] + others)
        if self._num_unread_textgrids:
            notes.append(
                f"{self._num_unread_textgrids} TextGrids are not read, "
                "as a .lab or .txt beside each comes first."
            )
        if self._copies:
            notes.append(
                f"{len(self._copies)} files are not read, as each has the name of a recording "
                f"beside it; the first is '{self._copies[0]}'."
            )

    def note_folder(self) -> None:
        """The layout, and the transcripts that were left over."""
        listing = self.listing
        self._vctk.leave_out_untranscribed()
        if self._num_plain:
            is_all = self._num_plain == len(listing.recordings)
            count = "" if is_all else f" for {self._num_plain} recordings"
            listing.notes.append(f"The layout is a plain folder{count}: a subfolder is a speaker.")
        if unused := [name for path, name in listing.offered.items() if path not in listing.used]:
            listing.warnings.append(
                f"{len(unused)} transcripts have no recording, such as {', '.join(unused[:3])}"
            )
        if not any(recording.transcript_file for recording in listing.recordings):
            folder = listing.top.parent if listing.top.name in AUDIO_FOLDERS else listing.top
            names = FolderFiles.read(folder).names
            if tables := [name for name in names if name.lower().endswith(TABLE_SUFFIXES)]:
                # Of Common Voice's many tables, validated.tsv has all the clips that were checked.
                best = max(
                    tables, key=lambda n: (n == "validated.tsv", lists_transcripts(folder / n))
                )
                listing.notes.append(
                    "No transcript was found. If they are in a table such as "
                    f"'{folder / best}', give that table instead of the folder."
                )


def read_folder(name: str, columns: Chosen) -> Listing:
    reader = _FolderReader(Path(os.path.abspath(name)), columns)
    for files in walk_folders(reader.listing.top):
        reader.add_folder(files)
    if not reader.listing.recordings:
        raise QfmllrError(f"'{name}' has no wav.scp, no feats.scp, and no recordings such as .wav")
    reader.note_folder()
    reader.note_decisions()
    return reader.listing


def read_one_recording(name: str, columns: Chosen) -> Listing:
    path = Path(os.path.abspath(name))
    reader = _FolderReader(path.parent, columns)
    reader.add_folder(FolderFiles.read(path.parent), only=path)
    reader.note_decisions()
    return reader.listing
