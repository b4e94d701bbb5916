"""A folder of results that appears whole or not at all, and replaces only one of its own kind."""

import contextlib
import fcntl
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote

from qfmllr import log
from qfmllr.errors import QfmllrError
from qfmllr.io.outputs import Staged
from qfmllr.io.results.manifest import HEADING, MANIFEST, manifest_lines, require_only_our_files
from qfmllr.settings import option_name

JOURNAL = "journal"  # beside a draft whose run can be resumed
_TARGET = "target"  # beside a draft: the name of the folder that it is to become
_DRAFT = ".qfmllr-draft-"


def file_name(key: str, suffix: str) -> str:
    """A key as the name of a file. Only what would lead out of its folder, or hide it, changes."""
    name = key.replace("%", "%25").replace("/", quote("/", safe=""))
    return ("%2E" + name[1:] if name.startswith(".") else name) + suffix


def require_replaceable(folder: Path) -> None:
    """An error unless the folder is absent, empty, or holds only what an earlier run put there."""
    if not os.path.lexists(folder):
        return
    if not folder.is_dir():
        raise QfmllrError(f"'{folder}' is a file; the results need a folder")
    if os.path.ismount(folder) or Path.cwd().is_relative_to(folder):
        raise QfmllrError(f"'{folder}' is in use and cannot be replaced; name a folder inside it")
    require_only_our_files(folder)


def _abandoned_drafts(parent: Path) -> Iterator[Path]:
    """A run that was killed leaves its draft. A live run's is locked, and a new one is empty."""
    for scratch in sorted(parent.glob(_DRAFT + "*")):
        with contextlib.suppress(OSError):
            with open(scratch / "new" / MANIFEST, "r+b") as manifest:
                fcntl.flock(manifest, fcntl.LOCK_EX | fcntl.LOCK_NB)
                is_abandoned = manifest.read(1) and not (scratch / "old").exists()
            if is_abandoned:
                yield scratch


def _has_progress(scratch: Path) -> bool:
    return (scratch / JOURNAL).is_file() and (scratch / JOURNAL).stat().st_size > 0


class StagedFolder(Staged):
    """Files are written in `draft`, beside `target`. The target may change until `prepare`.

    If a run is stopped or fails, and has a journal in `scratch`, its draft is kept, and `resume`
    takes it up.
    """

    def __init__(self, name: str, resume: bool = False):
        if not name or "\n" in name or "\r" in name:
            raise QfmllrError(f"{name!r} cannot name the folder of results")
        self.target = Path(os.path.realpath(name))
        self.scratch = self.target.parent / (_DRAFT + os.urandom(8).hex())
        try:
            require_replaceable(self.target)
            self._stopped = self._stopped_runs()
            self.is_resumed = resume and bool(self._stopped)
            if self.is_resumed:
                self.scratch = self._stopped.pop()
            self.draft = self.scratch / "new"
            self.draft.mkdir(parents=True, exist_ok=True)
            (self.scratch / _TARGET).write_bytes(os.fsencode(self.target.name))
            self._manifest = open(self.draft / MANIFEST, "ab", buffering=0)  # noqa: SIM115
        except OSError as error:
            raise QfmllrError(f"cannot write '{name}': {error.strerror}") from None
        try:
            fcntl.flock(self._manifest, fcntl.LOCK_EX | (fcntl.LOCK_NB if self.is_resumed else 0))
        except BlockingIOError:
            raise QfmllrError(f"another run is resuming '{name}' already") from None
        except OSError:  # some network file systems have no locks
            pass
        if not self.is_resumed:
            self._manifest.write(HEADING.encode() + b"\n")

    def _stopped_runs(self) -> list[Path]:
        """The drafts of this target that can be resumed. Drafts that nobody can are removed."""
        found = []
        for scratch in _abandoned_drafts(self.target.parent):
            if not _has_progress(scratch):
                shutil.rmtree(scratch, ignore_errors=True)
            elif (scratch / _TARGET).read_bytes() == os.fsencode(self.target.name):
                found.append(scratch)
        return found

    def discard_stopped_runs(self) -> bool:
        """Whether there were any."""
        for scratch in self._stopped:
            shutil.rmtree(scratch, ignore_errors=True)
        return bool(self._stopped)

    def discard_progress(self) -> None:
        """For a run that need never be resumed."""
        (self.scratch / JOURNAL).unlink(missing_ok=True)

    @property
    def replaces_results(self) -> bool:
        return (self.target / MANIFEST).exists()

    def prepare(self) -> None:
        try:
            self._manifest.truncate(len(HEADING) + 1)
            with open(self.draft / MANIFEST, "ab") as manifest:
                manifest.writelines(manifest_lines(self.draft))
        except OSError as error:
            raise QfmllrError(f"cannot write '{self.target}': {error.strerror}") from None
        require_replaceable(self.target)  # someone may have used it in the meantime

    def commit(self) -> None:
        old = self.scratch / "old"
        try:
            if self.target.exists():
                self.target.rename(old)
            self.draft.rename(self.target)
        except OSError as error:
            raise QfmllrError(f"cannot write '{self.target}': {error.strerror}") from None
        finally:
            if old.exists() and not self.target.exists():
                old.rename(self.target)
        self.discard_progress()

    def abort(self) -> None:
        if self._manifest.closed:
            return
        self._manifest.close()
        if _has_progress(self.scratch):
            log.info(f"What was finished waits in '{self.scratch}', for {option_name('resume')}.")
        else:
            shutil.rmtree(self.scratch, ignore_errors=True)
