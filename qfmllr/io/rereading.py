"""Keeping what comes through a pipe, so that it can be read again, by another process too."""

import os

from qfmllr.io.inputs import Input, split_offset


def rereadable(name: str) -> str | None:
    """A name for the same bytes that can be read any number of times while this process lasts.

    It outlasts an exec. None if the system has no way to make one; nothing has then been read.
    """
    is_stream = name in ("", "-") or name.rstrip().endswith("|")
    path = split_offset(name)[0]
    if not is_stream and (os.path.isfile(path) or not os.path.exists(path)):
        return name
    folder = f"/proc/{os.getpid()}/fd"
    if not (hasattr(os, "memfd_create") and os.path.isdir(folder)):
        return None
    descriptor = os.memfd_create("qfmllr", 0)
    with Input(name) as source, open(descriptor, "wb", closefd=False) as copy:
        while source.peek(1):
            copy.write(source.take(len(source.data) - source.at))
    return f"{folder}/{descriptor}"
