"""Where a browser finds the recording of an utterance."""

import os
import re
import shlex
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

from qfmllr.io.audio.formats import shown_location

# The words of a command that only decodes, resamples or takes a channel, and so keeps the times.
_KEEPS_TIMES = re.compile(
    r"(.*/)?(flac|sox|ffmpeg)|wav|remix|channels|rate|signed(-integer)?|pcm_\w+|pipe:1?|quiet|error"
    r"|[0-9]+k?|-(?!ss|-skip|itsoffset).*|\|"
)


def audio_file(location: str) -> str:
    """The absolute path of the file behind an entry of wav.scp; empty if it has other times."""
    paths = [shown_location(location)]
    if location.rstrip().endswith("|"):
        with suppress(ValueError):
            paths = [word for word in shlex.split(location) if not _KEEPS_TIMES.fullmatch(word)]
    return os.path.abspath(paths[0]) if len(paths) == 1 and os.path.isfile(paths[0]) else ""


def addresses(file: str, folder: Path) -> list[str]:
    """For a page in `folder`: one serves if it moves alone, and one if the file moves with it."""
    relative = os.path.relpath(os.path.realpath(file), os.path.realpath(folder))
    return [Path(file).as_uri(), quote(os.fsencode(relative))]
