"""What a folder or a table says about its recordings, before they have keys."""

import contextlib
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from qfmllr.errors import QfmllrError
from qfmllr.io.audio.formats import file_duration, file_location, header_duration, open_sound
from qfmllr.io.corpora.columns import Chosen
from qfmllr.io.corpora.segment import Segment
from qfmllr.io.corpora.textgrid import PointTier, Tier
from qfmllr.settings import option_name

_NOT_IN_KEYS = re.compile(r"[\s\x00-\x1f\x7f-\x9f]+")


def as_key(name: str) -> str:
    return _NOT_IN_KEYS.sub("_", name)


def typed_as_key(name: str) -> str:
    """For a name that was typed in a file, where an accent may have either Unicode form."""
    return as_key(unicodedata.normalize("NFC", name))


def seconds_of(path: Path) -> float | None:
    """A recording's length. A fault is left for whoever reads the samples to report."""
    with contextlib.suppress(QfmllrError):
        return header_duration(file_location(path)) or file_duration(file_location(path))
    return None


@dataclass
class ListedRecording:
    path: Path  # absolute
    place: Path  # its path below AUDIO; `path` again if a table names a file elsewhere
    speaker: str = ""  # a key; empty until `choose_speakers`, if the layout names none
    text: str | None = None  # of the whole recording
    turns: Sequence[Segment] = ()  # instead of `text`
    transcript_file: str = ""  # where the text or the turns come from
    fault: str = ""  # why it cannot be used
    kept_tiers: list[Tier | PointTier] = field(default_factory=list)  # those that are not speech
    local_names: Collection[str] = ()  # speakers such as CHI, who are other people in other files

    def is_stereo(self) -> bool:
        location = file_location(self.path)
        with contextlib.suppress(QfmllrError), open_sound(location, to_read=False) as sound:
            return sound.channels == 2
        return False


@dataclass
class Listing:
    top: Path  # the folder that the recordings' places count from
    columns: Chosen  # as the user names them
    tier_pattern: str = ""  # the user's, for the tiers that are speech
    recordings: list[ListedRecording] = field(default_factory=list)
    by_subfolder: list[ListedRecording] = field(default_factory=list)  # speakers from folder names
    unnamed: set[str] = field(default_factory=set)  # speakers that are only recordings' names
    has_table: bool = False  # whether a table was read for it
    has_tiers: bool = False  # and whether any tiers were
    other_tiers: set[str] = field(default_factory=set)  # the names of those that are not speech
    unread: str = ""  # why a recording has no transcript, if a file may hold one
    notes: list[str] = field(default_factory=list)  # what was decided for the user
    warnings: list[str] = field(default_factory=list)  # input that is probably wrong
    # The transcripts that were seen, as a message names them, and those that have a recording.
    # A file stands for itself, and a line of a list for the recording that it names.
    offered: dict[Path, str] = field(default_factory=dict)
    used: set[Path] = field(default_factory=set)
    # By whether they are warnings, and by subject: the messages that many files may cause.
    repeated: dict[tuple[bool, str], list[str]] = field(default_factory=dict)

    @property
    def finds_labels(self) -> bool:
        return self.columns.get("speaker") != ""

    def note_once(self, line: str) -> None:
        if line not in self.notes:
            self.notes.append(line)

    def note_of(self, subject: str, line: str) -> None:
        self.repeated.setdefault((False, subject), []).append(line)

    def warn_of(self, subject: str, line: str) -> None:
        self.repeated.setdefault((True, subject), []).append(line)

    def sum_up(self) -> None:
        """Tell of each repeated subject once."""
        if names := sorted(self.other_tiers):
            self.notes.append(
                f"{len(names)} tiers are not aligned, such as {', '.join(map(repr, names[:10]))}; "
                f"{option_name('tiers')} names those that are speech."
            )
        for (is_warning, _), (first, *others) in self.repeated.items():
            line = first + (f" (and {len(others)} more like it)" if others else "")
            if is_warning:
                self.warnings.append(line)
            else:
                self.notes.append(f"{line}.")

    def usual_spellings(self, names: Iterable[str]) -> dict[str, str]:
        """For each speaker's name, the commonest of its spellings, such as Ann, ANN and Ann."""
        first: dict[str, str] = {}
        usual = {
            name: first.setdefault(typed_as_key(name.strip(" .,;:") or name).casefold(), name)
            for name, _ in Counter(names).most_common()
        }
        if others := [name for name in usual if typed_as_key(name) != typed_as_key(usual[name])]:
            self.notes.append(
                f"{len(others)} names count as other spellings of a speaker, "
                f"such as '{others[0]}' for '{usual[others[0]]}'."
            )
        return usual
