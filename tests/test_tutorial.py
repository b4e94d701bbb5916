"""Every command of the tutorial runs, in order, and does what the page says."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

from conftest import ROOT

PAGE = (ROOT / "docs/tutorial.md").read_text()


def blocks(languages):
    return re.findall(rf"^```({languages})\n(.*?)^```", PAGE, re.S | re.M)


def without_numbers(text):
    return re.sub(r"[\d.]+", "N", text)


def errors(out):
    """Before and after adaptation to the speakers."""
    header, *rows = (line.split("\t") for line in Path(out, "report.tsv").read_text().splitlines())
    columns = header.index("errors_before"), header.index("errors_after")
    return [sum(int(row[column]) for row in rows) for column in columns]


def test_the_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("bin", "conf", "egs"):
        Path(name).symlink_to(ROOT / name)
    commands = [
        code if language == "sh" else shlex.join([sys.executable, "-c", code])
        for language, code in blocks("sh|python")
    ]
    shell = ["bash", "-eo", "pipefail", "-c", "\n".join(commands)]
    done = subprocess.run(shell, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr

    printed = without_numbers(done.stdout + done.stderr).splitlines()
    shown = [line for _, text in blocks("text") for line in without_numbers(text).splitlines()]
    assert shown and [line for line in shown if line not in printed] == []
    before, after = errors("exp/decoded")
    assert after < before
    assert errors("exp/with-new")[1] < errors("exp/with-old")[1]
    assert Path("exp/aligned/textgrids/ann-first.TextGrid").exists()
    voices = {}  # of each group that was found
    for line in Path("exp/heard/groups.tsv").read_text().splitlines()[1:]:
        key, group = line.split("\t")
        voices.setdefault(group, set()).add(key.split("-")[0])
    assert len(voices) <= 4 and all(len(own) == 1 for own in voices.values())
