"""Noticing that a folder of adapted features was moved or copied after it was written.

Its feats.scp names the archives by absolute path. After `mv out old` and a new run into `out`,
old/feats.scp would silently give the new run's features: their keys and offsets are the same.
"""

import os
import re

from qfmllr import log
from qfmllr.io.inputs import split_offset

_MARK = "adapted"  # the file that every such folder has
_SPLIT = re.compile(r"/split\d+(utt)?/\d+$")  # where Kaldi's split_data.sh puts a folder's parts


def _is_same_file(first: str, second: str) -> bool:
    return os.path.exists(second) and os.path.samefile(first, second)


def _has_entry(archive: str, key: bytes, offset: int) -> bool:
    """Whether the object at this offset of an archive has this key."""
    if offset <= len(key):
        return False
    with open(archive, "rb", buffering=0) as file:
        file.seek(offset - len(key) - 1)
        return file.read(len(key) + 1) == key + b" "


class MovedArchives:
    """Points a script's entries at the archives in its own folder, with one warning."""

    def __init__(self, script: str, folder: str):
        self._script, self._folder = script, folder
        self._own_copies: dict[str, str | None] = {}
        self._warned = False

    @classmethod
    def of(cls, script: str) -> "MovedArchives | None":
        """None unless the script is a file in a folder of adapted features."""
        if not os.path.isfile(script):
            return None
        folder = _SPLIT.sub("", os.path.dirname(os.path.realpath(script)))
        return cls(script, folder) if os.path.isfile(f"{folder}/{_MARK}") else None

    def _own_copy(self, archive: str) -> str | None:
        """The folder's archive of the same name, if that is another file."""
        if archive not in self._own_copies:
            own = os.path.join(self._folder, os.path.basename(archive))
            differs = os.path.isfile(own) and not _is_same_file(own, archive)
            self._own_copies[archive] = own if differs else None
        return self._own_copies[archive]

    def own_location(self, key: bytes, location: str) -> str | None:
        """Where the folder's own archive has an entry, if `location` is in another folder's."""
        archive, offset = split_offset(location)
        if offset is None or not (own := self._own_copy(archive)):
            return None
        return f"{own}:{offset}" if _has_entry(own, key, offset) else None

    def corrected(self, key: bytes, location: str) -> str:
        """An entry's location: in the folder's own archive if that has the entry, else as given."""
        if not (own := self.own_location(key, location)):
            return location
        if not self._warned:
            import shlex

            self._warned, folder = True, shlex.quote(self._folder)
            log.warning(
                f"'{self._script}' names another folder's archive, '{split_offset(location)[0]}', "
                f"so its folder was moved or copied; reading its own '{split_offset(own)[0]}' "
                f"instead. To repair it for other programs: qfmllr subset-data {folder} {folder}"
            )
        return own
