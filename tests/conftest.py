import os
import subprocess
import sys
from pathlib import Path

import pytest
from synthetic import write_corpus

ROOT = Path(__file__).resolve().parent.parent
SHARED = Path(os.environ.get("QFMLLR_SHARED", ROOT.parent / "shared"))

# Tests and the scripts that they start use the interpreter that runs pytest.
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def shared(path):
    if not (SHARED / path).exists():
        pytest.skip(f"../shared/{path} is absent")
    return SHARED / path


@pytest.fixture(scope="session")
def reference():
    """Files that Kaldi wrote from AN4."""
    return shared("kaldi-reference")


@pytest.fixture(scope="session")
def an4_corpus():
    return shared("corpora/an4")


@pytest.fixture
def run():
    """Runs a program in a new process; it must succeed, or with fails=True give one ERROR."""

    def run(*words, fails=False, **options):
        command = [sys.executable, "-m", "qfmllr", *map(str, words)]
        options.setdefault("stdin", None if "input" in options else subprocess.DEVNULL)
        result = subprocess.run(command, capture_output=True, timeout=300, **options)
        result.log = result.stderr.decode(errors="replace")
        errors = [line for line in result.log.splitlines() if line.startswith("ERROR")]
        assert "Traceback" not in result.log, result.log
        assert (result.returncode, len(errors)) == ((1, 1) if fails else (0, 0)), result.log
        result.error = "".join(errors)
        return result

    return run


@pytest.fixture
def corpus(tmp_path, monkeypatch):
    """A small synthetic system in the working directory; see synthetic.write_corpus."""
    monkeypatch.chdir(tmp_path)
    return write_corpus()
