"""A labeller's habits in a model: JSON, with the seconds of each term of asr/boundaries.py."""

import json
from collections.abc import Mapping

from qfmllr.errors import QfmllrError

HABITS_FILE = "boundary.habits"
_VERSION = "<QfmllrHabits> <Version> 1"
_MOST_SECONDS = 1e6


def habits_bytes(habits: Mapping[str, float]) -> bytes:
    document = {"format": _VERSION, "seconds": dict(habits)}
    return json.dumps(document, indent=1, sort_keys=True).encode() + b"\n"


def parse_habits(data: bytes, name: str) -> dict[str, float]:
    try:
        document = json.loads(data)
        habits = {term: float(seconds) for term, seconds in document["seconds"].items()}
        if document["format"] == _VERSION and all(abs(s) < _MOST_SECONDS for s in habits.values()):
            return habits
    except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError):
        pass
    raise QfmllrError(f"'{name}' is damaged, or is from a later version of qfmllr")
