"""Kaldi-style LOG, WARNING and ERROR lines on standard error."""

import sys
from collections.abc import Callable


def to_stderr(line: str) -> None:
    if sys.stderr is not None:
        sys.stderr.write(line + "\n")
        sys.stderr.flush()


program = "qfmllr"
verbosity = 0
sink: Callable[[str], None] = to_stderr  # a progress bar puts its own here


def printable(text: str) -> str:
    """Escape what would break the line or drive the terminal: keys and paths are the user's."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def _emit(level: str, message: str, speaker: str = "") -> None:
    sink(f"{level} ({speaker or program}) {printable(message)}")


def info(message: str, on_behalf_of: str = "") -> None:
    if verbosity >= 0:
        _emit("LOG", message, on_behalf_of)


def detail(message: str) -> None:
    if verbosity >= 1:
        _emit("VLOG[1]", message)


def warning(message: str) -> None:
    _emit("WARNING", message)


def error(message: str) -> None:
    _emit("ERROR", message)
