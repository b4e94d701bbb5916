"""Outputs appear whole or not at all, and endings are quiet and clean."""

import os
import resource
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from synthetic import BY_SPEAKER, assert_same_tables, load, write_corpus

from qfmllr import write_table
from qfmllr.adapt import speech
from qfmllr.cli import main
from qfmllr.io import spool
from qfmllr.io.files import write_object
from qfmllr.io.kaldi.objects import MATRIX

COPY = ("apply-transform", "--print-args=false", "unit")
PROGRAM = (sys.executable, "-m", "qfmllr")


@pytest.fixture
def earlier(corpus):
    """Earlier outputs; the result tells whether they, and the directory, are as they were."""
    write_object("unit", MATRIX, np.eye(5))
    write_table("ark,scp:out.ark,out.scp", {"old": np.ones((2, 2))})
    os.mkfifo("fifo")

    def snapshot():
        return {path.name: path.read_bytes() for path in Path().iterdir() if path.is_file()}

    before = snapshot()
    return lambda: snapshot() == before


def test_an_error_or_a_full_disk_leaves_the_earlier_files(earlier, run):
    run(*COPY, "ark:cat feats.ark; false |", "ark,scp:out.ark,out.scp", fails=True)

    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000))

    assert (
        "out.ark"
        in run(
            *COPY, "ark:feats.ark", "ark,scp:out.ark,out.scp", fails=True, preexec_fn=small_disk
        ).error
    )
    assert "No space" in run(*COPY, "ark:feats.ark", "ark,scp:out.ark,/dev/full", fails=True).error
    assert (
        "status 4"
        in run(*COPY, "ark:feats.ark", "ark,scp:out.ark,| cat >/dev/null; exit 4", fails=True).error
    )
    assert earlier()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_leaves_the_earlier_files_and_no_child(earlier, number):
    # The pipe's last command holds the FIFO open, so its end shows as the FIFO's end.
    sleeper = "sleep 2" if number == signal.SIGKILL else "sleep 200"
    source = f"ark:cat feats.ark; sleep 0.5; (echo; {sleeper}) >fifo | cat |"
    process = subprocess.Popen(
        [*PROGRAM, *COPY, source, "ark,scp:out.ark,out.scp"],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    with open("fifo", "rb", buffering=0) as fifo:
        fifo.read(1)
        process.send_signal(number)
        assert process.communicate(timeout=60)[1] == b""
        assert fifo.read() == b""
    assert process.returncode == -number
    assert earlier()


def test_a_closed_downstream_pipe_ends_quietly(earlier):
    endless = "ark:for i in $(seq 99999); do sed s/^ann/$i/ first.txt || exit; done |"
    write_table("ark,t:first.txt", {"ann": np.ones((3000, 5))})
    process = subprocess.Popen(
        [*PROGRAM, *COPY, endless, "ark:-"], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    )
    process.stdout.read(10)
    process.stdout.close()
    assert process.wait(timeout=60) == -signal.SIGPIPE
    assert process.stderr.read() == b""


def test_special_outputs_still_work(earlier, run):
    want = Path("feats.ark").read_bytes()
    os.symlink("out.ark", "link")
    os.chmod("out.ark", 0o640)
    reader = subprocess.Popen("cat fifo > from-fifo", shell=True)
    for output in ("link", "fifo", "/dev/null", "| cat > piped"):
        run(*COPY, "ark:feats.ark", f"ark:{output}")
    reader.wait(timeout=60)
    assert run(*COPY, "ark:feats.ark", "ark:/dev/stdout").stdout == want
    assert all(Path(name).read_bytes() == want for name in ("out.ark", "from-fifo", "piped"))
    assert (
        Path("link").is_symlink() and Path("fifo").is_fifo() and Path("/dev/null").is_char_device()
    )
    assert Path("out.ark").stat().st_mode & 0o777 == 0o640


def test_a_file_may_be_both_input_and_output(corpus, run):
    write_object("double", MATRIX, 2 * np.eye(5))
    run("apply-transform", "double", "scp:feats.scp", "ark,scp:feats.ark,feats.scp")
    assert_same_tables(load("feats.ark"), {key: 2 * x for key, x in corpus.feats.items()})


@pytest.mark.parametrize(
    "words",
    [
        ["est-fmllr"],
        ["est-qfmllr", "--prior-count=9"],
        ["est-mllr"],
        ["acc-stats"],
        ["compute-lik"],
    ],
)
def test_the_same_bytes_for_any_thread_count(tmp_path, monkeypatch, run, words):
    monkeypatch.chdir(tmp_path)
    write_corpus(dim=20, speakers="abcdefg", frames=700)
    arguments = BY_SPEAKER[1:3] if words == ["compute-lik"] else BY_SPEAKER
    assert (
        len({run(*words, f"--num-threads={n}", *arguments, "ark:-").stdout for n in (1, 2, 5)}) == 1
    )


def test_spilling_to_disk_and_cutting_utterances_change_nothing(corpus, monkeypatch):
    words = ["est-qfmllr", "--num-em-iters=2", *BY_SPEAKER]
    assert main.run([*words, "ark:held"]) == 0
    monkeypatch.setattr(spool, "MEMORY_BYTES", 9000)
    monkeypatch.setattr(speech, "BATCH_FRAMES", 70)
    assert main.run([*words, "ark:spilled"]) == 0
    assert_same_tables(load("spilled"), load("held"), 1e-5)
