"""The journal of a run: JSON Lines, with a heading and then an entry for each finished step."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from qfmllr.errors import QfmllrError

PART_FILE = "part.jsonl"  # the whole journal of one part of a job, in its folder
_VERSION = "<QfmllrJournal> <Version> 2"
_EARLIER = "<QfmllrJournal> <Version> 1"  # the same lines, with other fields in the entries


def journal_line(entry: object) -> bytes:
    """A dataclass is written as a dict."""
    return json.dumps(entry, default=vars).encode() + b"\n"


def journal_start(heading: dict[str, Any], entries: Iterable[object]) -> bytes:
    return b"".join(map(journal_line, [{"format": _VERSION, **heading}, *entries]))


def read_journal(path: Path) -> tuple[dict[str, Any], list[Any]]:
    """The heading and the entries. A last line that was cut short is left out."""
    try:
        heading, *entries = map(json.loads, path.read_bytes().split(b"\n")[:-1])
        if heading["format"] in (_VERSION, _EARLIER) and heading["fingerprint"]:
            return heading, entries
    except (ValueError, KeyError, TypeError):
        pass
    raise QfmllrError(f"'{path}' is damaged, or is from another version of qfmllr")
