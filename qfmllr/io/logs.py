"""The warnings in a program's log."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi.objects import to_text

_WARNING = re.compile(r"WARNING \((?P<program>\S*?)\) (?P<message>.*)")
_KEYED = re.compile(r"'.*?', key '(?P<key>\S+?)': (?P<cause>.*)")


class LoggedWarning(NamedTuple):
    """If the message is about one entry of a table, `key` names it, as `log.printable` shows it."""

    log: str
    program: str
    key: str
    cause: str


def read_warnings(path: str) -> Iterator[LoggedWarning]:
    """A log may hold anything that a pipe's command printed, so it is read as bytes."""
    try:
        with open(path, "rb") as lines:
            for line in lines:
                if warning := _WARNING.match(to_text(line).rstrip()):
                    keyed = _KEYED.match(warning["message"])
                    key, cause = keyed.groups() if keyed else ("", warning["message"])
                    yield LoggedWarning(path, warning["program"], key, cause)
    except OSError as error:
        raise QfmllrError(f"cannot read '{path}': {error.strerror}") from None
