"""Kaldi's notation for tables: ark:FILE, scp:FILE, ark,scp:ARK,SCP, and their options."""

import re
from typing import NamedTuple

from qfmllr.errors import QfmllrError

_PREFIX = re.compile(r"((?:\w+ *, *)*(?:ark|scp)(?: *, *\w+)*):(.*)", re.S)
_READ_OPTIONS = ("t", "b", "s", "cs", "o", "p", "bg")
_WRITE_OPTIONS = ("t", "b", "f", "p")


class ReadSpecifier(NamedTuple):
    is_script: bool
    path: str
    is_sorted: bool  # s: the table's keys ascend
    called_sorted: bool  # cs: keys are asked for in ascending order
    once: bool  # o: no key is asked for twice
    permissive: bool  # p: an unreadable entry counts as absent
    background: bool  # bg: read ahead in a thread


class WriteSpecifier(NamedTuple):
    archive: str | None
    script: str | None  # with no archive, it lists where each key goes
    binary: bool | None
    flush: bool
    permissive: bool


def is_table(text: str) -> bool:
    """Whether an argument names a table rather than a single file."""
    return _PREFIX.match(text) is not None


def _split(text: str, known: tuple[str, ...]) -> tuple[list[str], dict[str, bool], str]:
    """The kinds (ark, scp), the options as last set or negated, and what follows the colon."""
    match = _PREFIX.match(text)
    if not match:
        guess = "scp" if text.endswith(".scp") else "ark"
        raise QfmllrError(
            f"'{text}' is not a table specifier: write '{guess}:{text}', "
            "or check the order of the arguments"
        )
    kinds, options = [], {}
    for word in match[1].replace(" ", "").split(","):
        negated = word.startswith("n")
        name = word[negated:]
        if word in ("ark", "scp"):
            kinds.append(word)
        elif name in ("t", "b"):
            options["b"] = (name == "b") != negated
        elif name in known:
            options[name] = not negated
        else:
            raise QfmllrError(f"'{text}' has the option '{word}'; known here: {', '.join(known)}")
    return kinds, options, match[2]


def parse_rspecifier(text: str) -> ReadSpecifier:
    kinds, options, path = _split(text, _READ_OPTIONS)
    if len(kinds) != 1:
        raise QfmllrError(f"'{text}' is for writing: an input is either ark: or scp:")
    promises = (options.get(name, False) for name in ("s", "cs", "o", "p", "bg"))
    return ReadSpecifier(kinds == ["scp"], path, *promises)


def parse_wspecifier(text: str) -> WriteSpecifier:
    kinds, options, path = _split(text, _WRITE_OPTIONS)
    rest = options.get("b"), options.get("f", False), options.get("p", False)
    if kinds == ["ark"]:
        return WriteSpecifier(path, None, *rest)
    if kinds == ["scp"]:
        return WriteSpecifier(None, path, *rest)
    split = path.find(".ark,") + 4 if ".ark," in path else path.find(",")  # folders may hold commas
    archive, script = path[:split], path[split + 1 :]
    if kinds != ["ark", "scp"] or split < 0:
        raise QfmllrError(f"'{text}' is not an output table: write ark,scp:ARCHIVE,SCRIPT")
    return WriteSpecifier(archive, script, *rest)
