"""What the tests of the drop-in share: the launchers, and Kaldi's programs where they are."""

import os
import subprocess
from functools import cache
from pathlib import Path

import pytest

from qfmllr.cli.kaldi.launchers import install, launchers

KALDI_ROOT = os.environ.get("KALDI_ROOT")
needs_kaldi = pytest.mark.skipif(not KALDI_ROOT, reason="KALDI_ROOT is not set")


@cache
def ours(quick=False):
    """The folder of `kaldi-path --all`."""
    return install(launchers(quick, extra=True))


@cache
def kaldis():
    """Kaldi's folders of programs, as a part of PATH."""
    return os.pathsep.join(map(str, Path(KALDI_ROOT).absolute().glob("src/*bin")))


def without_kaldi():
    """PATH less any Kaldi in it, to which the launchers would hand small jobs over."""
    marks = ("gmm-est-fmllr", "transform-feats", "latgen-faster-mapped")
    folders = os.environ["PATH"].split(os.pathsep)
    return os.pathsep.join(f for f in folders if not any(Path(f, m).exists() for m in marks))


def shell(command, *folders, **variables):
    """Run a command line with these folders at the front of PATH."""
    path = os.pathsep.join([*map(str, folders), without_kaldi()])
    result = subprocess.run(
        ["bash", "-c", command],
        env={**os.environ, "PATH": path, **variables},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
        timeout=120,
    )
    assert "Traceback" not in result.stderr, result.stderr
    return result


def succeed(command, *folders, **variables):
    """The same, for a command that must work; the result is its log."""
    result = shell(command, *folders, **variables)
    assert result.returncode == 0, result.stderr
    return result.stderr


def script(path, text):
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_text(f"#!/bin/sh\n{text}\n")
    Path(path).chmod(0o755)
