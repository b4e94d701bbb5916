"""Checks that an installed wheel adapts on its compiled kernels, with no compiler on PATH.

Run it with the Python into which the wheel and its 'recipes' extra are installed.
test_install.py and cibuildwheel both do.
"""

import os
import subprocess
import sysconfig
import tempfile
from pathlib import Path

import tones

import qfmllr


def call(*words):
    environment = {"PATH": sysconfig.get_path("scripts")}  # the installed commands alone
    result = subprocess.run(words, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout + result.stderr


def main():
    assert Path(qfmllr.__file__).is_relative_to(sysconfig.get_path("platlib")), qfmllr.__file__
    version = call("qfmllr", "--version")
    assert "numpy" not in version, version
    tones.write_recipe(Path.cwd())
    truth = tones.write_speakers(Path("recordings"), {"ann": 1.05})
    call("qfmllr", "adapt", "exp/mono", "recordings", "out")
    starts = [float(line.split()[2]) for line in Path("out/words.ctm").read_text().splitlines()]
    true_starts = [start for words in truth.values() for _, start, _ in words]
    errors = [abs(found - true) for found, true in zip(starts, true_starts, strict=True)]
    assert max(errors) < 0.05, errors
    print(f"{version.strip()} aligned {len(starts)} words")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        main()
