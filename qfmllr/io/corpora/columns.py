"""The columns of a table of recordings, by their usual names or as the user names them."""

import re
from collections.abc import Mapping, Sequence

from qfmllr.errors import QfmllrError
from qfmllr.settings import option_name

Chosen = Mapping[str, str]  # a column's name by its role; an empty name leaves the role out

# By role: the usual names, and then the names that count only if none of those is there.
_NAMES = {
    "path": (
        "path filepath filename audiopath audiofilepath audiofile audiofilename wavpath wavfile "
        "wavfilename wavfilepath soundfile",
        "file audio wav recording clip",
    ),
    "text": (
        "text sentence transcript transcription",
        "normalizedtext textnormalized normalizedtranscription rawtext words wrd utterance prompt "
        "annotation",
    ),
    "text_file": ("textfilepath textfilename", ""),
    "speaker": (
        "speaker speakerid speakername clientid spk spkid",
        "talker participant participantid subject subjectid",
    ),
    "tier": ("tier tiername", ""),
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
_ELAN_TIME = re.compile(r"(begintime|endtime|duration)(ssmsec|hhmmssms)")
_ENDS_IN_MILLISECONDS = re.compile(r"[\W_](milliseconds|msec|ms)\W*$", re.IGNORECASE)


def parse_columns(option: str) -> Chosen:
    """From ROLE=NAME,ROLE=NAME. A name may hold commas."""
    chosen: dict[str, str] = {}
    for part in re.split(r",(?=\s*\w+\s*=)", option) if option else []:
        role, equals, name = map(str.strip, part.partition("="))
        if not equals or role not in _NAMES or role in chosen or (role, name) == ("path", ""):
            raise QfmllrError(
                f"{option_name('columns')} has '{part}'; it takes ROLE=NAME, once for each of the "
                f"roles {', '.join(_NAMES)}, and only the path cannot be left out"
            )
        chosen[role] = name
    return chosen


def _plain(name: str) -> str:
    """File Name, file_name and fileName are the same."""
    return re.sub(r"[\W_]+", "", name.casefold())


def _meaning(name: str) -> tuple[str, int, float] | None:
    """A column's role, the rank of its name, and for a time the seconds in its unit."""
    plain = _plain(name)
    if plain in _ROLES:
        return *_ROLES[plain], 1.0
    if match := _ELAN_TIME.fullmatch(plain):  # ELAN may write each time in several forms
        return _ROLES[match[1]][0], -1 if match[2] == "ssmsec" else -2, 1.0
    for known, (role, rank) in _ROLES.items():
        is_time = role in _TIMES and plain.startswith(known)
        if is_time and (match := _UNIT.fullmatch(plain, len(known))):
            return role, rank, 0.001 if match["unit"].startswith("m") else 1.0
    return ("path", 1, 1.0) if name.strip().endswith("_file_name") else None  # Hugging Face's


def _role(name: str, chosen: Chosen) -> tuple[str, int] | None:
    """With the name's rank. A chosen role has no other column, and its column no other role."""
    for role, own in chosen.items():
        if own and _plain(own) == _plain(name):
            return role, 0 if own == name else 1
    meaning = _meaning(name)
    return meaning[:2] if meaning and meaning[0] not in chosen else None


def roles_in(header: Sequence[str], chosen: Chosen) -> set[str]:
    return {found[0] for name in header if (found := _role(name, chosen))}


def is_named(title: str, *names: str) -> bool:
    return _plain(title) in map(_plain, names)


def seconds_per_unit(name: str) -> float:
    """For a column of times, such as start_ms."""
    if meaning := _meaning(name):
        return meaning[2]
    return 0.001 if _ENDS_IN_MILLISECONDS.search(name) else 1.0


def path_names(chosen: Chosen) -> str:
    """What a column of paths is called, for a message."""
    if "path" in chosen:
        return f"'{chosen['path']}', as {option_name('columns')} says"
    return f"path, file_name or audio_filepath, or as in {option_name('columns')}=path=NAME"


def _say_the_same(role: str, first: list[str], second: list[str]) -> bool:
    """Two columns of speakers agree if they group the rows alike, as a name and a number do."""
    if role == "speaker":
        return len(set(first)) == len(set(second)) == len(set(zip(first, second, strict=True)))
    return first == second


def find_columns(
    header: Sequence[str], rows: Sequence[Sequence[str]], chosen: Chosen
) -> dict[str, int]:
    """Each role's column. Two columns that could have one role, and differ, are an error."""
    candidates: dict[str, list[tuple[int, int]]] = {}  # by role: (rank, column)
    has_onset = any(_plain(name).startswith("onset") for name in header)
    for column, name in enumerate(header):
        # Alone, as in NeMo's manifests, an offset is a start.
        is_end = has_onset and _plain(name).startswith("offset")
        if meaning := _role(
            "to" if is_end and not is_named(name, *chosen.values()) else name, chosen
        ):
            candidates.setdefault(meaning[0], []).append((meaning[1], column))
    for role, name in chosen.items():
        if name and role not in candidates:
            raise QfmllrError(
                f"{option_name('columns')} takes the {role} from '{name}', but the columns are "
                + ", ".join(f"'{title}'" for title in header)
            )
    columns = {}
    for role, found in candidates.items():
        best_rank = min(found)[0]
        first, *others = (column for rank, column in found if rank == best_rank)
        for other in others:
            if not _say_the_same(role, [row[first] for row in rows], [row[other] for row in rows]):
                raise QfmllrError(
                    f"the columns '{header[first]}' and '{header[other]}' could both be the "
                    f"{role}, and they differ; choose one, as in "
                    f"{option_name('columns')}={role}={header[first]}"
                )
        columns[role] = first
    return columns
