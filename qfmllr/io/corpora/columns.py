"""The columns of a table of recordings, by their usual names."""

import re
from collections.abc import Sequence

from qfmllr.errors import QfmllrError

# By role: the usual names, and then the names that count only if none of those is there.
_NAMES = {
    "path": (
        "path filepath filename audiopath audiofilepath audiofile audiofilename wavpath wavfile "
        "wavfilename wavfilepath soundfile",
        "file audio wav recording clip",
    ),
    "text": (
        "text sentence transcript transcription",
        "normalizedtext textnormalized normalizedtranscription rawtext words wrd utterance prompt",
    ),
    "speaker": (
        "speaker speakerid speakername clientid spk spkid",
        "talker participant participantid subject subjectid",
    ),
    "start": ("start starttime begin begintime onset tmin xmin", "offset from"),
    "end": ("end endtime stop stoptime tmax xmax", "to"),
    "duration": ("duration", "dur length"),
}
_TIMES = ("start", "end", "duration")
_ROLES = {
    name: (role, rank)
    for role, groups in _NAMES.items()
    for rank, names in enumerate(groups)
    for name in names.split()
}
_UNIT = re.compile(r"(in)?(?P<unit>milliseconds|msec|ms|seconds|secs|sec|s)")


def _plain(name: str) -> str:
    """File Name, file_name and fileName are the same."""
    return re.sub(r"[\W_]+", "", name.casefold())


def _meaning(name: str) -> tuple[str, int, float] | None:
    """A column's role, the rank of its name, and for a time the seconds in its unit."""
    plain = _plain(name)
    if plain in _ROLES:
        return *_ROLES[plain], 1.0
    for known, (role, rank) in _ROLES.items():
        is_time = role in _TIMES and plain.startswith(known)
        if is_time and (match := _UNIT.fullmatch(plain, len(known))):
            return role, rank, 0.001 if match["unit"].startswith("m") else 1.0
    return None


def roles_in(header: Sequence[str]) -> set[str]:
    return {meaning[0] for name in header if (meaning := _meaning(name))}


def seconds_per_unit(name: str) -> float:
    """For a column of times, such as start_ms."""
    meaning = _meaning(name)
    return meaning[2] if meaning else 1.0


def usual_names(role: str) -> str:
    """Some of them, for a message."""
    return {"path": "path, file_name or audio_filepath", "text": "text or sentence"}[role]


def _say_the_same(role: str, first: list[str], second: list[str]) -> bool:
    """Two columns of speakers agree if they group the rows alike, as a name and a number do."""
    if role == "speaker":
        return len(set(first)) == len(set(second)) == len(set(zip(first, second, strict=True)))
    return first == second


def find_columns(header: Sequence[str], rows: Sequence[Sequence[str]]) -> dict[str, int]:
    """Each role's column. Two columns that could have one role, and differ, are an error."""
    candidates: dict[str, list[tuple[int, int]]] = {}  # by role: (rank, column)
    has_onset = any(_plain(name).startswith("onset") for name in header)
    for column, name in enumerate(header):
        if meaning := _meaning(name):
            role, rank, _ = meaning
            if has_onset and _plain(name).startswith("offset"):
                role = "end"  # alone, as in NeMo's manifests, an offset is a start
            candidates.setdefault(role, []).append((rank, column))
    columns = {}
    for role, found in candidates.items():
        best_rank = min(found)[0]
        first, *others = (column for rank, column in found if rank == best_rank)
        for other in others:
            if not _say_the_same(role, [row[first] for row in rows], [row[other] for row in rows]):
                raise QfmllrError(
                    f"the columns '{header[first]}' and '{header[other]}' could both be the "
                    f"{role}, and they differ; rename or remove one"
                )
        columns[role] = first
    return columns
