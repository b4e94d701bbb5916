"""The journal of a run: JSON Lines, with a heading and then an entry for each finished step."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from qfmllr.errors import QfmllrError

_VERSION = "<QfmllrJournal> <Version> 2"
_EARLIER = "<QfmllrJournal> <Version> 1"  # the same lines, with other fields in the entries


def journal_line(entry: dict[str, Any]) -> bytes:
    return json.dumps(entry).encode() + b"\n"


def journal_start(fingerprint: dict[str, int], entries: Iterable[dict[str, Any]]) -> bytes:
    return b"".join(map(journal_line, [{"format": _VERSION, "fingerprint": fingerprint}, *entries]))


def read_journal(path: Path) -> tuple[dict[str, int], list[dict[str, Any]]]:
    """The fingerprint and the entries. A last line that was cut short is left out."""
    try:
        heading, *entries = map(json.loads, path.read_bytes().split(b"\n")[:-1])
        if heading["format"] in (_VERSION, _EARLIER):
            return heading["fingerprint"], entries
    except (ValueError, KeyError, TypeError):
        pass
    raise QfmllrError(f"'{path}' is damaged, or is from another version of qfmllr")
