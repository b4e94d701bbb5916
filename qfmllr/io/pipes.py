"""Shell commands as inputs and outputs."""

import contextlib
import fcntl
import functools
import os
import signal
import sys

from qfmllr import log
from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi import compatibility

_USUAL_SIZE, _WIDEST = 1 << 16, 1 << 18  # the widest holds 16 seconds of 40-dimensional features
_PIPES_PER_CORE = 8  # a recipe runs a job on each core, and a job is a chain of programs
_QUOTA_FILE = "/proc/sys/fs/pipe-user-pages-soft"


def pipe_size(quota: int, num_cores: int) -> int:
    """The size at which a machine full of jobs uses half of a user's quota, which is in bytes.

    Once the quota is spent, Linux gives every new pipe of that user only a page or two.
    """
    size = _WIDEST
    while size > _USUAL_SIZE and size * _PIPES_PER_CORE * num_cores > quota // 2:
        size //= 2
    return size


@functools.cache
def _affordable_size() -> int:
    try:
        with open(_QUOTA_FILE, "rb") as file:
            pages = int(file.read())
    except (OSError, ValueError):
        pages = 16384  # Linux's default
    if not pages:  # there is no quota
        return _WIDEST
    return pipe_size(pages * os.sysconf("SC_PAGE_SIZE"), os.cpu_count() or 1)


def widen(descriptor: int) -> None:
    """Let a pipe hold whole utterances, so that its two ends need not take turns."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):  # it may be no pipe
            if fcntl.fcntl(descriptor, fcntl.F_GETPIPE_SZ) < _affordable_size():
                fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, _affordable_size())


class Command:
    """A running pipeline in a process group of its own, so that all of it can be stopped."""

    def __init__(self, text: str, reading: bool):
        import shutil
        import subprocess

        if "\0" in text:
            raise QfmllrError("a pipe command holds a zero byte; the file is corrupt")
        self.text = text.strip()
        self.may_fail = reading and compatibility.like_kaldi  # with a warning
        bash = shutil.which("bash")
        pipefail = (
            "+o" if compatibility.like_kaldi else "-o"
        )  # it shows a failure anywhere in the pipe
        self._process = subprocess.Popen(
            [bash, pipefail, "pipefail", "-c", text] if bash else ["/bin/sh", "-c", text],
            bufsize=0,
            stdin=None if reading else subprocess.PIPE,
            stdout=subprocess.PIPE if reading else None,
            start_new_session=True,
        )
        end = self._process.stdout if reading else self._process.stdin
        assert end is not None
        self._end = end
        self.descriptor = end.fileno()
        widen(self.descriptor)

    def finish(self) -> None:
        """Close our end and wait; a failure is an error, but `| head` cutting a pipe is not."""
        self._end.close()
        status = self._process.wait()
        if status not in (0, 128 + signal.SIGPIPE):
            how = (
                f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
            )
            message = f"the pipe command '{self.text}' {how}"
            if not self.may_fail:
                raise QfmllrError(message)
            log.warning(message)

    def stop(self) -> None:
        """End the whole pipeline now."""
        import subprocess

        for number in (signal.SIGTERM, signal.SIGKILL):
            if self._process.returncode is None:
                with contextlib.suppress(OSError):
                    os.killpg(self._process.pid, number)
                with contextlib.suppress(subprocess.TimeoutExpired):
                    self._process.wait(2)
        self._end.close()
