"""A folder of recordings, or one recording, with the transcripts that belong to it."""

import os
import re
from pathlib import Path

from qfmllr.errors import QfmllrError
from qfmllr.io.corpora.columns import Chosen
from qfmllr.io.corpora.folder_files import (
    TRANSCRIPT_SUFFIXES,
    FolderFiles,
    is_named_as_transcript,
    may_hold_words,
    walk_folders,
)
from qfmllr.io.corpora.layouts import (
    LIBRISPEECH_SUFFIX,
    LibriSpeech,
    MetadataTable,
    Sphinx,
    Timit,
    Vctk,
)
from qfmllr.io.corpora.listing import ListedRecording, Listing, as_key
from qfmllr.io.corpora.tables import AUDIO_FOLDERS, TABLE_SUFFIXES, lists_transcripts
from qfmllr.io.corpora.transcript_files import read_transcript

# Text files that come with corpora, and are no transcripts.
_DOCUMENT = re.compile(
    r"(read_?me|licen[cs]e|copying|changelog|lexicon)\w*|dict|dictionary"
    r"|speakers|speaker-info|chapters|books|subsets|update|notes|log",
    re.IGNORECASE,
)
_MOST_NAMED = 10


class _FolderReader:
    def __init__(self, listing: Listing):
        self.listing = listing
        self._librispeech, self._vctk = LibriSpeech(listing), Vctk(listing)
        others = Timit(listing), Sphinx(listing), MetadataTable(listing)
        self._layouts = self._librispeech, self._vctk, *others
        self._unread: list[Path] = []  # files that have the name of a recording
        self._num_plain = 0

    def add_folder(self, files: FolderFiles, only: Path | None = None) -> None:
        """All its recordings, or `only` one."""
        self._librispeech.add_folder(files)
        paths, copies = ([only], []) if only else files.recordings()
        self._unread += copies
        for stem, transcripts in files.transcripts.items():
            if not (_DOCUMENT.fullmatch(stem) or f"{stem}.txt".endswith(LIBRISPEECH_SUFFIX)):
                self.listing.offered |= {path: f"'{path}'" for path in transcripts}
        companions = files.companions(paths)
        for path in paths:
            self._add(path, companions.get(path, []))

    def _add(self, path: Path, companions: list[Path]) -> None:
        listing = self.listing
        recording = ListedRecording(path, path.relative_to(listing.top))
        listing.recordings.append(recording)
        named = [each for each in companions if is_named_as_transcript(each, path)]
        beside = [each for each in named if each.suffix.lower() in TRANSCRIPT_SUFFIXES]
        for layout in self._layouts:
            if (transcripts := layout.describe(recording, beside)) is not None:
                break
        else:
            transcripts = beside
            self._num_plain += 1
        if not recording.speaker and recording.place.parent.parts:
            recording.speaker = as_key(recording.place.parts[0])
            listing.by_subfolder.append(recording)
        read = (
            []
            if recording.transcript_file
            else read_transcript(transcripts or named, recording, listing)
        )
        unread = [each for each in companions if each not in read and each not in listing.used]
        self._unread += unread
        listing.used.update(read, named)
        if recording.transcript_file and recording.fault:
            listing.unread = listing.unread or recording.fault
        elif not recording.transcript_file and (file := next(filter(may_hold_words, unread), None)):
            cause = f"'{file}' may be the transcript of '{path.name}', but its form is not read"
            listing.unread = listing.unread or f"{cause}; save its words as '{path.stem}.txt'"
            listing.warn_of("unread", cause)

    def note_decisions(self) -> None:
        self.listing.sum_up()
        if unread := list(dict.fromkeys(self._unread)):
            of_each_kind = {path.suffix.lower(): f"'{path}'" for path in reversed(unread)}
            self.listing.notes.append(
                f"{len(unread)} files have the name of a recording and are not read, such as "
                f"{', '.join(sorted(of_each_kind.values())[:_MOST_NAMED])}."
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


def read_folder(name: str, columns: Chosen, tier_pattern: str) -> Listing:
    reader = _FolderReader(Listing(Path(os.path.abspath(name)), columns, tier_pattern))
    for files in walk_folders(reader.listing.top):
        reader.add_folder(files)
    if not reader.listing.recordings:
        raise QfmllrError(f"'{name}' has no wav.scp, no feats.scp, and no recordings such as .wav")
    reader.note_folder()
    reader.note_decisions()
    return reader.listing


def read_one_recording(name: str, columns: Chosen, tier_pattern: str) -> Listing:
    path = Path(os.path.abspath(name))
    reader = _FolderReader(Listing(path.parent, columns, tier_pattern))
    reader.add_folder(FolderFiles.read(path.parent), only=path)
    reader.note_decisions()
    return reader.listing
