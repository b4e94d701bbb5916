"""What a folder or a table says about its recordings, before they have keys."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from qfmllr.io.corpora.segment import Segment

_NOT_IN_KEYS = re.compile(r"[\s\x00-\x1f\x7f-\x9f]+")


def as_key(name: str) -> str:
    return _NOT_IN_KEYS.sub("_", name)


def typed_as_key(name: str) -> str:
    """For a name that was typed in a file, where an accent may have either Unicode form."""
    return as_key(unicodedata.normalize("NFC", name))


@dataclass
class ListedRecording:
    path: Path  # absolute
    place: Path  # its path below AUDIO; `path` again if a table names a file elsewhere
    speaker: str = ""  # a key; empty until `choose_speakers`, if the layout names none
    text: str | None = None  # of the whole recording
    turns: Sequence[Segment] = ()  # instead of `text`
    transcript_file: str = ""  # where the text or the turns come from
    fault: str = ""  # why it cannot be used


@dataclass
class Listing:
    top: Path  # the folder that the recordings' places count from
    recordings: list[ListedRecording] = field(default_factory=list)
    by_subfolder: list[ListedRecording] = field(default_factory=list)  # speakers from folder names
    has_table: bool = False  # whether a table was read for it
    notes: list[str] = field(default_factory=list)  # what was decided for the user
    warnings: list[str] = field(default_factory=list)  # input that is probably wrong
    # The transcripts that were seen, as a message names them, and those that have a recording.
    # A file stands for itself, and a line of a list for the recording that it names.
    offered: dict[Path, str] = field(default_factory=dict)
    used: set[Path] = field(default_factory=set)

    def note_once(self, line: str) -> None:
        if line not in self.notes:
            self.notes.append(line)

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
