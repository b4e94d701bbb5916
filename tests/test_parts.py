"""`adapt --num-parts --part` and `merge-results` give the results of a single run."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest
from conftest import ROOT
from test_adapt import MODEL, contents, samples_of, template, truth, write_data  # noqa: F401
from test_resume import spoil_anns_speech, write_talks

pytestmark = pytest.mark.usefixtures("truth")


def taken(*folders):
    """Their files. They name their folders, so the next run must use the same names."""
    files = {name: data for folder in folders for name, data in contents(folder).items()}
    for folder in folders:
        shutil.rmtree(folder, ignore_errors=True)
    return files


def make_parts(run, count, *arguments):
    for part in range(1, count + 1):
        run("adapt", f"--num-parts={count}", f"--part={part}", *arguments, f"part{part}")
    return [f"part{part}" for part in range(1, count + 1)]


@pytest.mark.parametrize(
    ("count", "options"),
    [
        (2, ["--npy", "--textgrid-names=input", "--write-model=new", "--method=qfmllr,mllr"]),
        (4, [f"--graph={MODEL}/graph", "--per-utterance"]),  # one part has no speaker
    ],
)
def test_every_file_is_that_of_a_single_run(run, count, options):
    spoil_anns_speech()
    single = run("adapt", "--allow-loss", *options, MODEL, "audio", "out").log
    wanted = taken("out", "new")
    parts = make_parts(run, count, *options, MODEL, "audio")
    assert not Path("new").exists()
    places = (f"../{name}" for name in (*reversed(parts), "out"))
    merged = run("merge-results", "--allow-loss", *places, cwd="exp").log
    assert taken("out", "new") == wanted
    assert (
        merged.replace("(merge-results)", "(adapt)").splitlines()[-5:] == single.splitlines()[-5:]
    )


def test_speakers_of_one_recording_may_be_in_different_parts_of_the_step(run):
    write_talks()
    run("adapt", "--textgrid", os.path.abspath(MODEL), os.path.abspath("talks"), "out")
    wanted = taken("out")
    step = ROOT / "egs/steps/adapt_corpus.sh"
    subprocess.run([step, "--nj", "2", MODEL, "talks", "out", "work", "--textgrid"], check=True)
    assert taken("out") == wanted and b"bob - words" in wanted["out/textgrids/talk.TextGrid"]


def test_missing_repeated_foreign_and_damaged_parts_are_errors(run):
    def error(*parts):
        return run("merge-results", *parts, "out", fails=True).error

    make_parts(run, 2, MODEL, "audio")
    run("adapt", "--num-parts=2", "--part=2", "--beam=20", MODEL, "audio", "other")
    assert "of 2 parts, these are missing: 1" in error("part2")
    assert "part 1 is given twice" in error("part1", "part2", "part1")
    assert "they differ in the options" in error("part1", "other")
    assert "is not a part" in error("part1", "audio")
    Path("audio/cy/0.txt").write_text("one")
    assert "transcripts changed after" in error("part1", "part2")
    os.truncate("part2/ali.ark", 10)
    assert "lost or changed 'ali.ark'" in error("part1", "part2")
    assert (
        "--part must be" in run("adapt", "--num-parts=2", MODEL, "audio", "out", fails=True).error
    )
    assert not Path("out").exists()


def test_losses_are_judged_on_the_whole(run):
    for path in Path("audio/cy").glob("*.wav"):
        path.write_bytes(b"not audio")
    parts = make_parts(run, 3, MODEL, "audio")
    assert "all the speech of 'cy'" in run("merge-results", *parts, "out", fails=True).error
