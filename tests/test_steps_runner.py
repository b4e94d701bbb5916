"""The job runner, option parsing and quoting that every step relies on; and the AN4 download."""

import os
import re
import signal
import subprocess
import tarfile
import time
from pathlib import Path

import pytest

EGS = Path(__file__).resolve().parent.parent / "egs"
KALDI_RUNNER = Path(os.environ.get("KALDI_ROOT", "/nowhere"), "egs/wsj/s5/utils/parallel/run.pl")
WORDS = [
    "a b",
    "$(touch x)",
    "`y`",
    'it\'s "so"',
    "a;b&c|d",
    "*",
    "\\n",
    "JOBS",
    "语音",
    "",
    "a\nb",
]


def shell(*command):
    return subprocess.run(list(map(str, command)), capture_output=True, text=True)


@pytest.fixture
def step(tmp_path, monkeypatch):
    """A step that runs its extra arguments as three jobs."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "step.sh").write_text(
        "#!/usr/bin/env bash\n# Usage: step.sh DIR COMMAND...\n#   --my-size N  a size\n\n"
        f'. "{EGS}/steps/common.sh"\nmy_size=1 jobs=3\nparse_options 1+ "$@"\n'
        'run "${args[0]}/x.JOB.log" "${extra[@]}"\necho "size $my_size"\n'
    )
    return lambda *words: shell("bash", tmp_path / "step.sh", *words)


@pytest.mark.parametrize("runner", ["", f"{KALDI_RUNNER} --mem 1G"], ids=["local", "run.pl"])
def test_words_reach_the_job_unchanged(step, runner, tmp_path):
    if runner and not KALDI_RUNNER.exists():
        pytest.skip("KALDI_ROOT is not set, or has no utils/")
    done = step("--cmd", runner, "log", "printf", "%s\\0", *WORDS, "|", "tee", "out.JOB")
    assert done.returncode == 0, done.stderr
    for job in (1, 2, 3):
        assert (tmp_path / f"out.{job}").read_text().split("\0")[:-1] == WORDS
        assert (tmp_path / f"log/x.{job}.log").exists()
    assert not (tmp_path / "x").exists()


def test_a_failure_inside_a_pipe_stops_the_step_and_names_the_log(step, tmp_path):
    done = step("log", "qfmllr", "score", "absent", "absent", "|", "cat")
    assert done.returncode == 1 and "size" not in done.stdout
    assert "cannot read 'absent'" in done.stderr
    assert f"read {tmp_path}/log/x.1.log" in done.stderr


def test_no_job_starts_after_a_failure(tmp_path):
    runner = [EGS / "steps/run_local.sh", "--max-jobs-run", 1, "N=1:4", tmp_path / "N.log"]
    done = shell(*runner, "test", "N", "-ne", 2)
    assert done.returncode == 1 and "2.log" in done.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["1.log", "2.log"]


@pytest.mark.parametrize(
    "options", ["-l mem_free=1G", "-p all", "-V -pe smp 2 -tc 1", "--mem=2G", "JOB=1:2 -q all.q"]
)
def test_a_queues_options_are_not_taken_for_the_log(tmp_path, monkeypatch, options):
    monkeypatch.chdir(tmp_path)
    done = shell(EGS / "steps/run_local.sh", *options.split(), "JOB=1:2", "JOB.log", "echo", "=JOB")
    assert done.returncode == 0, done.stderr
    assert sorted(os.listdir()) == ["1.log", "2.log"] and "\n=2\n" in Path("2.log").read_text()


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


@pytest.mark.parametrize("target", ["step", "step in a recipe", "step with run.pl", "runner"])
def test_a_termination_signal_stops_the_jobs(step, tmp_path, target):
    if "run.pl" in target and not KALDI_RUNNER.exists():
        pytest.skip("KALDI_ROOT is not set, or has no utils/")
    Path("job.sh").write_text('echo $$ >"$1.part" && mv "$1.part" "$1" && exec sleep 60\n')
    runner = KALDI_RUNNER if "run.pl" in target else EGS / "steps/run_local.sh"
    job = ["bash", "job.sh", "pid.JOB", "|", "cat"]
    command = ["bash", "step.sh", "--cmd", f"{runner} --max-jobs-run 2", "log", *job]
    if target == "runner":
        command = [runner, "--max-jobs-run", "2", "JOB=1:3", "JOB.log", *job]
    elif "recipe" in target:
        command = ["bash", "-c", f'. "{EGS}/steps/common.sh"; "$@"; touch after', "-", *command]
    with subprocess.Popen(command) as process:
        deadline = time.monotonic() + 50
        while not (Path("pid.1").exists() and Path("pid.2").exists()):
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.02)
        process.terminate()
    assert process.returncode == -signal.SIGTERM
    while any(is_running(int(Path(f"pid.{n}").read_text())) for n in (1, 2)):
        assert time.monotonic() < deadline, "a job is still running"
        time.sleep(0.02)
    assert not Path("pid.3").exists() and not Path("after").exists()


def test_options_are_the_variables_set_and_not_the_words_of_the_help(step):
    script = Path("step.sh").read_text()
    Path("step.sh").write_text(script.replace("--my-size N ", "--only-in-help N "))
    assert step("--my-size=7", "log", "true").stdout == "size 7\n"
    assert "unknown option --only-in-help" in step("--only-in-help=7", "log", "true").stderr


def test_each_steps_help_lists_only_options_that_it_takes():
    for script in sorted(EGS.glob("steps/*.sh")):
        if "\nparse_options " in script.read_text() and os.access(script, os.X_OK):
            listed = re.findall(r"^  (--[a-z-]+) (\w+)", shell(script, "--help").stdout, re.M)
            words = [f"{name}={'true' if kind == 'BOOL' else 1}" for name, kind in listed]
            done = shell(script, *words, "--help")
            assert listed and done.returncode == 0, f"{script.name}: {done.stderr}"


def test_options(step):
    assert step("--my_size=7", "--stage", "2", "log", "true").stdout == "size 7\n"
    assert "--my-size N" in step("--help").stdout
    for words, cause in [
        (["--root", "x", "log"], "unknown option --root"),
        (["--my-size", "big", "log"], "whole number"),
        (["--allow-loss", "yes", "log"], "true or false"),
        (["--nj=0", "log"], "at least 1"),
        (["--nj"], "needs a value"),
        ([], "Usage"),
    ]:
        done = step(*words)
        assert done.returncode == 1 and cause in done.stderr


def test_an4_download(tmp_path):
    (tmp_path / "an4-master/etc").mkdir(parents=True)
    (tmp_path / "an4-master/etc/an4.dic").write_text("A EY\n")
    archive = tmp_path / "an4.tar.gz"

    def fails_clearly(cause):
        done = shell(EGS / "an4/run.sh", "--url", archive.as_uri(), "--dir", tmp_path / "exp")
        assert done.returncode == 1 and "Traceback" not in done.stderr
        assert cause in done.stderr and "--corpus DIR" in done.stderr

    fails_clearly("cannot download AN4")
    archive.write_text("<html>Sign in</html>")
    fails_clearly("not a whole archive")
    with tarfile.open(archive, "w:gz") as tar:
        tar.add(tmp_path / "an4-master", "an4-master")
    for _ in range(2):  # the second time, it is there already
        done = shell(EGS / "an4/download.sh", "--url", archive.as_uri(), tmp_path / "an 4")
        assert done.returncode == 0 and (tmp_path / "an 4/etc/an4.dic").exists()
        archive.unlink(missing_ok=True)
