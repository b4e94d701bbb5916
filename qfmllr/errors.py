"""The package's exceptions."""

from collections.abc import Iterator
from contextlib import contextmanager


class QfmllrError(Exception):
    """Something is wrong with the input; the message says what, for the user to read."""


class FormatError(QfmllrError):
    """Bytes that are not the object expected. Whoever knows the file and the key adds them."""


class NoUpdate(QfmllrError):
    """The statistics cannot support an update, so the starting transform stays."""


@contextmanager
def located(place: str) -> Iterator[None]:
    """Start the message of any QfmllrError from within with the file, key or argument at fault."""
    try:
        yield
    except QfmllrError as error:
        raise QfmllrError(f"{place}: {error}") from None
