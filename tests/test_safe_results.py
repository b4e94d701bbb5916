"""`adapt` replaces nothing that someone changed, keeps finished work, and fails for wrong text."""

import errno
import os
import resource
import shutil
import signal
from pathlib import Path

import pytest
import tones
from conftest import ROOT, shared
from test_adapt import MODEL, assert_kaldi_data_directory, contents, table, template, truth  # noqa: F401
from test_resume import assert_resumes, drafts, whole_run

from qfmllr import QfmllrError, adapt_corpus
from qfmllr.io import spool
from qfmllr.io.results.folders import require_replaceable
from qfmllr.model.verdict import NO_TEXT, NOT_SPOKEN, POOR_FIT, Stretch, Verdict, WordScore
from qfmllr.workflow.adaptation.acceptance import count_words
from qfmllr.workflow.adaptation.new_model.population import Population

pytestmark = pytest.mark.usefixtures("truth")


def correct(path):
    """An edit that keeps the file's size and its time."""
    status = os.stat(path)
    data = Path(path).read_bytes()
    Path(path).write_bytes(data[:-2] + bytes([data[-2] ^ 1]) + data[-1:])
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


@pytest.mark.parametrize(
    "paths", [["out/textgrids/ann-1.TextGrid", "out/words.ctm"], ["new/final.mdl"]]
)
def test_changed_files_are_named_before_any_work(paths):
    adapt_corpus(MODEL, "audio", "out", textgrid=True, write_model="new")
    for path in paths:
        correct(path)
    before = contents("out") | contents("new")
    with pytest.raises(QfmllrError, match="has changes in") as error:
        adapt_corpus(MODEL, "no such audio", "out", write_model="new")
    assert all(f"'{path[4:]}'" in str(error.value) for path in paths)
    assert contents("out") | contents("new") == before and not drafts()


def test_a_copy_with_new_times_and_a_deleted_file_are_no_changes():
    adapt_corpus(MODEL, "audio", "out")
    shutil.copytree("out", "copy", copy_function=shutil.copy)
    os.utime("copy/.qfmllr-folder", (0, 0))
    os.remove("copy/text")
    adapt_corpus(MODEL, "audio", "copy")
    assert Path("copy/text").exists()


def test_a_change_during_the_run_loses_neither_side(monkeypatch, capfd):
    adapt_corpus(MODEL, "audio", "out")
    wanted, write = contents("out"), Population.write

    def correct_and_write(*arguments):
        correct("out/text")
        return write(*arguments)

    monkeypatch.setattr(Population, "write", correct_and_write)
    with pytest.raises(QfmllrError, match="has changes in 'text'"):
        adapt_corpus(MODEL, "audio", "out", write_model="new")
    os.rename("out/text", "my text")
    assert Path("my text").read_bytes() != wanted["out/text"]
    assert_resumes(wanted, capfd, 3)


@pytest.mark.parametrize("version", [1, 2])
def test_each_version_of_the_list_opens(version):
    folder = Path("stored").absolute()
    folder.mkdir()
    (folder / "feats.scp").write_text("a feats.ark:2\n")
    shutil.copy(ROOT / f"tests/data/folder.v{version}", folder / ".qfmllr-folder")
    require_replaceable(folder)
    (folder / "feats.scp").write_text("b feats.ark:2\n")
    later = (folder / ".qfmllr-folder").stat().st_mtime + 60
    os.utime(folder / "feats.scp", (later, later))
    with pytest.raises(QfmllrError, match=r"has changes in 'feats\.scp'"):
        require_replaceable(folder)


def test_a_full_disk_keeps_the_finished_speakers(run, capfd):
    wanted = whole_run()

    def limit():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(wanted["out/feats.ark"]) - 100,) * 2)

    log = run("adapt", MODEL, "audio", "out", fails=True, preexec_fn=limit).log
    assert "feats.ark" in log and "--resume" in log and not Path("out").exists()
    assert_resumes(wanted, capfd, 2)


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left"), MemoryError()])
def test_a_full_tmpdir_or_memory_keeps_them_too_and_skips_no_utterance(capfd, error):
    def refuse():
        raise error

    tones.write_speakers(Path("audio"), {"dee": 1.0}, utterances=40)
    wanted = whole_run()
    with pytest.MonkeyPatch.context() as patch, pytest.raises((QfmllrError, MemoryError)):
        patch.setattr(spool, "MEMORY_BYTES", 150_000)
        patch.setattr(spool, "_temporary_file", refuse)
        adapt_corpus(MODEL, "audio", "out", allow_loss=True)
    assert_resumes(wanted, capfd, 3)


@pytest.mark.parametrize("error", [QfmllrError("it is worse"), MemoryError()])
def test_a_failure_of_the_new_model_keeps_the_results(monkeypatch, error):
    def fail(*_):
        raise error

    wanted = whole_run()
    monkeypatch.setattr(Population, "write", fail)
    with pytest.raises(QfmllrError, match=r"'new' was not written: .*(worse|memory)"):
        adapt_corpus(MODEL, "audio", "out", write_model="new")
    assert Path("out/feats.ark").read_bytes() == wanted["out/feats.ark"]
    assert "was not written" in Path("out/report.html").read_text()
    assert not Path("new").exists() and not drafts()


def test_text_in_another_language_fails_and_replaces_nothing(run):
    adapt_corpus(MODEL, "audio", "out")
    good = contents("out")
    for path in Path("audio").rglob("*.txt"):
        path.write_text("eins zwei drei vier " + path.read_text().split()[-1])
    error = run("adapt", "--write-model=new", MODEL, "audio", "out", fails=True).error
    assert "of 60 words are doubtful or unknown" in error and "out.incomplete" in error
    assert contents("out") == good and not Path("new").exists()
    assert "most transcripts" in run("adapt", "--allow-loss", MODEL, "audio", "out").log


def test_surplus_text_counts_only_where_speech_is_left_without_text():
    right, tag = WordScore("a", 0, 30, 2.0), WordScore("[noise]", 30, 40, None)
    poor, surplus = right._replace(flag=POOR_FIT), WordScore("b", None, None, None, NOT_SPOKEN)
    rows = [right, right, poor, tag, *[surplus] * 20]
    assert count_words(Verdict(0, "", rows), 0.01) == (3, 1)
    assert count_words(Verdict(0, "", rows, [Stretch(100, 250, NO_TEXT)]), 0.01) == (8, 6)


def test_a_real_clip_with_surplus_text_succeeds():
    model = shared("kaldi-reference/speechocean762/exp/sat")
    assert adapt_corpus(model, shared("cases/recordings/does-not-fit/in"), "out").flagged


def test_the_text_is_valid_for_kaldi_whatever_the_references_hold():
    Path("audio/ann/0.txt").write_text("one\x07 two\x1b #0 three")
    Path("audio/bob/0.txt").write_text(Path("audio/bob/0.txt").read_text() + " \x01x")
    adapt_corpus(MODEL, "audio", "out", allow_loss=True)
    assert_kaldi_data_directory("out")
    adapt_corpus(MODEL, "audio", "out", graph=f"{MODEL}/graph")
    assert_kaldi_data_directory("out")
    assert table("out/text")["ann-0"] == "one two 0 three"
    Path("audio/bob/1.txt").unlink()
    adapt_corpus(MODEL, "audio", "out", graph=f"{MODEL}/graph")
    assert_kaldi_data_directory("out")
    assert table("out/text")["ann-0"] == "one two 0 THREE"
