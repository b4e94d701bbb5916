"""The package's exceptions."""


class QfmllrError(Exception):
    """Something is wrong with the input; the message says what, for the user to read."""


class FormatError(QfmllrError):
    """Bytes that are not the object expected. Whoever knows the file and the key adds them."""


class NoUpdate(QfmllrError):
    """The statistics cannot support an update, so the starting transform stays."""
