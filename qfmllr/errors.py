"""The package's exceptions."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager


class QfmllrError(Exception):
    """Something is wrong with the input; the message says what, for the user to read."""


class FormatError(QfmllrError):
    """Bytes that are not the object expected. Whoever knows the file and the key adds them."""


class NoRoom(QfmllrError):
    """A temporary file cannot be written. That ends the job, since no utterance is at fault."""

    @classmethod
    def of(cls, error: OSError) -> "NoRoom":
        return cls(f"cannot write a temporary file: {error.strerror}; point TMPDIR at more space")


class NoUpdate(QfmllrError):
    """The statistics cannot support an update, so the starting transform stays."""


def require_unix() -> None:
    """The package relies on Unix's pipes, signals and file locks."""
    if sys.platform == "win32":
        raise QfmllrError(
            "qfmllr does not run on Windows itself; install and run it in WSL, "
            "the Windows Subsystem for Linux (wsl --install)"
        )


@contextmanager
def located(place: str) -> Iterator[None]:
    """Start the message of any QfmllrError from within with the file, key or argument at fault."""
    try:
        yield
    except QfmllrError as error:
        raise QfmllrError(f"{place}: {error}") from None
