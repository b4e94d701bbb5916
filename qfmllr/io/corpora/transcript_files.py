"""The transcript that lies beside a recording, in any of its formats."""

import re
from collections.abc import Sequence
from pathlib import Path

from qfmllr.errors import QfmllrError
from qfmllr.io.corpora.conversations import labelled_turns, sharing_times
from qfmllr.io.corpora.listing import ListedRecording, Listing, seconds_of
from qfmllr.io.corpora.segment import Segment
from qfmllr.io.corpora.tables import read_table_beside
from qfmllr.io.corpora.textgrid import read_all_tiers
from qfmllr.io.corpora.tiers import SourceTier, add_tiers
from qfmllr.io.files import read_document
from qfmllr.settings import option_name

_PLAIN, _WITH_TIERS, _TABLES = (".lab", ".txt"), (".textgrid", ".eaf"), (".tsv", ".csv")
_KINDS = (_PLAIN, *((suffix,) for suffix in (*_WITH_TIERS, ".cha", ".vtt", ".srt", *_TABLES)))

_TIMIT_SAMPLES = re.compile(r"\A\s*0\s+\d{4,}\s+(?=\D)")  # the numbers of the first and the last
_HAS_CELLS = re.compile(r'\t|\d[.:]\d+"?[,;]"?\d+[.:]\d|\d,\d+;\d+,\d')  # a tab, or two times
_TIMED_LINE = re.compile(
    r"^\W*\d+:\d\d\b|\b\d+:\d\d[\])]?:?$|^.{0,40}[\[(]\d+:\d\d|-->"
    r"|^(\S+\s+){0,2}(\d+\.\d+\s+\d+\.\d+|\d+\s+\d{5,})\s+[^\d\s]"
)
_NUMBERED_SPEAKER = re.compile(r"(speaker|spk|participant|person|[sp])[ _#-]*(\d+|\b\w)|\w", re.I)


def _read_plain(paths: Sequence[Path], recording: ListedRecording, listing: Listing) -> None:
    """Running text, a conversation with labels, or a table."""
    text, *others = map(read_document, paths)
    if any(other.split() != text.split() for other in others):
        raise QfmllrError(f"'{paths[0]}' and '{paths[1]}' differ; keep one transcript")
    if _HAS_CELLS.search(text) and read_table_beside(text, recording, listing):
        return
    lines = [line.strip() for line in text.split("\n") if line.strip()]
    timed = list(filter(_TIMED_LINE.search, lines))
    if len(timed) > 1 and 4 * len(timed) >= len(lines) and listing.columns.get("start") != "":
        raise QfmllrError(
            f"'{paths[0]}' has times in a form that is not read, as in '{timed[0][:60]}'; remove "
            f"them, or give {option_name('columns')}=start= if they are spoken"
        )
    if lines[1:] and listing.finds_labels:
        recording.turns = sharing_times(
            labelled_turns([Segment(text=line.replace("\u00a0", " ")) for line in lines])
        )
    if recording.turns:
        listing.note_of(
            "labels",
            f"'{paths[0]}' is a conversation, with labels such as '{recording.turns[0].speaker}:'; "
            f"{option_name('columns')}=speaker= takes them as words",
        )
    else:
        recording.text = " ".join(_TIMIT_SAMPLES.sub("", text).split())


def _read(paths: Sequence[Path], recording: ListedRecording, listing: Listing) -> bool:
    """False for a table of something else. Each format's library is loaded only if it is needed."""
    path, suffix = paths[0], paths[0].suffix.lower()
    if suffix in _PLAIN:
        _read_plain(paths, recording, listing)
    elif paths[1:]:
        raise QfmllrError(f"'{path}' and '{paths[1]}' could both be the transcript; keep one")
    elif suffix in _TABLES:
        return read_table_beside(read_document(path), recording, listing)
    elif suffix == ".textgrid":
        tiers, point_tiers, miscount = read_all_tiers(str(path))
        if miscount:
            listing.warn_of("counts", f"{miscount}; all are read")
        add_tiers([SourceTier(*tier) for tier in tiers], recording, listing, by_side=True)
        recording.kept_tiers += point_tiers
    elif suffix == ".eaf":
        from qfmllr.io.corpora.elan import read_elan

        add_tiers(read_elan(path, recording.path), recording, listing)
    elif suffix == ".cha":
        from qfmllr.io.corpora.chat import read_chat

        recording.turns = read_chat(path)
    else:
        from qfmllr.io.corpora.subtitles import read_subtitles

        recording.turns = read_subtitles(path, seconds_of(recording.path), listing.finds_labels)
    return True


def read_transcript(
    paths: Sequence[Path], recording: ListedRecording, listing: Listing
) -> list[Path]:
    """Read the kind that comes first, and give those files. A fault is the recording's.

    As in MFA, a plain transcript comes before a TextGrid, unless the user has chosen tiers.
    """
    kinds = list(_KINDS)
    if listing.tier_pattern:
        kinds.sort(key=lambda kind: kind[0] not in _WITH_TIERS)
    for kind in kinds:
        if own := [path for path in paths if path.suffix.lower() in kind]:
            recording.transcript_file = str(own[0])
            try:
                if not _read(own, recording, listing):
                    recording.transcript_file = ""
                    continue
            except QfmllrError as error:
                recording.fault = str(error)
            if kind[0] not in _WITH_TIERS:
                names = {turn.speaker for turn in recording.turns}
                is_local = bool if kind == (".cha",) else _NUMBERED_SPEAKER.fullmatch
                recording.local_names = set(filter(is_local, names))
            return own
    return []
