"""run_slurm.sh on a real one-node Slurm, which the tests start for themselves."""

import getpass
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import online_speech
import pytest
import tones
from test_adapt import contents
from test_ivector_programs import make_corpus, read_basis
from test_write_model import assert_same_models

from qfmllr import adapt_corpus

STEPS = Path(__file__).resolve().parent.parent / "egs/steps"
RUNNER = STEPS / "run_slurm.sh"
SEARCH = os.environ["PATH"] + ":/usr/sbin:/usr/local/sbin"

CONFIGURATION = """
ClusterName=test
SlurmctldHost=localhost({address})
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/munge
AuthInfo=socket={home}/munge.socket
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1,sched_min_interval=0
SlurmdParameters=config_overrides
MaxArraySize=3
MailProg=/bin/true
KillWait=1
ReturnToService=2
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
NodeName=localhost NodeAddr={address} CPUs=4 RealMemory=1000
PartitionName=all Nodes=localhost Default=YES State=UP
"""


def wait_for(condition, what, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.1)
    return result


def free_ports():
    with socket.socket() as first, socket.socket() as second:
        for each in first, second:
            each.bind(("127.0.0.1", 0))
        return first.getsockname()[1], second.getsockname()[1]


def stop(process):
    process.terminate()
    try:
        process.wait(20)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


class Cluster:
    def __init__(self, home):
        self.env = {k: v for k, v in os.environ.items() if not k.startswith(("SLURM", "SBATCH"))}
        self.env |= {"SLURM_CONF": f"{home}/slurm.conf", "PATH": SEARCH}

    def start(self, *words, **options):
        options.setdefault("stderr", subprocess.PIPE)
        return subprocess.Popen(list(map(str, words)), env=self.env, text=True, **options)

    def run(self, *words, **options):
        command = list(map(str, words))
        return subprocess.run(
            command, env=self.env, capture_output=True, text=True, timeout=200, **options
        )

    def idle(self):
        return not self.run("squeue", "--noheader").stdout


@pytest.fixture(scope="module")
def slurm():
    for name in ("munged", "slurmctld", "slurmd", "sbatch"):
        if not shutil.which(name, path=SEARCH):
            pytest.skip(f"{name} is absent; install slurmctld, slurmd, slurm-client and munge")
    try:  # Slurm listens either everywhere or on the address of the host's name
        address = socket.gethostbyname(socket.gethostname())
    except OSError:
        address = ""
    if not address.startswith("127."):
        pytest.skip("this host's name is not a loopback address, so Slurm would not stay private")
    with ExitStack() as cleanup:
        # A socket's path must be short, so this is not pytest's directory.
        home = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="slurm.", dir="/tmp")))
        home.chmod(0o755)
        for name in "state", "spool":
            (home / name).mkdir()
        (home / "munge.key").touch(0o600)
        (home / "munge.key").write_bytes(os.urandom(128))
        text = CONFIGURATION.format(
            home=home, address=address, ports=free_ports(), user=getpass.getuser()
        )
        (home / "slurm.conf").write_text(text)
        cluster, log = Cluster(home), cleanup.enter_context(open(home / "log", "w"))
        daemons = []

        def daemon(*words):
            daemons.append(cluster.start(*words, stdout=log, stderr=log, cwd=home))
            cleanup.callback(stop, daemons[-1])

        def alive():
            assert all(d.poll() is None for d in daemons), (home / "log").read_text()
            return True

        files = (f"--{name}-file={home}/munge.{name}" for name in ("key", "pid", "seed", "log"))
        daemon("munged", "--foreground", f"--socket={home}/munge.socket", *files)
        wait_for(lambda: alive() and (home / "munge.socket").exists(), "munged")
        daemon("slurmctld", "-D", "-c")
        daemon("slurmd", "-D", "-N", "localhost")
        wait_for(lambda: alive() and cluster.run("sinfo", "-ho%T").stdout == "idle\n", "the node")
        yield cluster
        cluster.run("scancel", "--partition=all")
        wait_for(cluster.idle, "the last jobs to end")


def test_training_survives_a_killed_task(slurm, tmp_path):
    model, data = make_corpus(tmp_path)
    # A stand-in for qfmllr holds the second mapper, once, for the test to kill it through Slurm.
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/qfmllr").write_text(
        f"""#!/bin/sh
        if [ "$1.$SLURM_ARRAY_TASK_ID" = acc-stats.1 ] && mkdir '{tmp_path}/held' 2>/dev/null; then
          cd '{tmp_path}/held' && echo "${{SLURM_ARRAY_JOB_ID}}_1" >id && mv id .. && sleep 100
        fi
        exec '{shutil.which("qfmllr")}' "$@"\n"""
    )
    (tmp_path / "bin/qfmllr").chmod(0o755)
    step = [STEPS / "train_ivector.sh", "--ivector-dim=2", "--num-iters=2", "--silence-phones=1"]
    path = f"PATH={tmp_path}/bin:{SEARCH}"
    cluster = [*step, "--nj=3", "--reducers=2", f"--cmd={RUNNER} --mem 100M"]
    training = slurm.start("env", path, *cluster, model, data, model, tmp_path / "cluster")
    try:
        wait_for(lambda: (tmp_path / "id").exists() or training.poll() is not None, "the mapper")
        assert training.poll() is None, training.stderr.read()
        assert slurm.run("scancel", (tmp_path / "id").read_text().strip()).returncode == 0
        log = training.communicate(timeout=200)[1]
    finally:
        stop(training)
    assert training.returncode == 0, log
    assert log.count("will run again") == 1 and "task 2 " in log
    alone = slurm.run(*step, model, data, model, tmp_path / "alone")
    assert alone.returncode == 0, alone.stderr
    got, want = (read_basis(tmp_path / name / "final.ie") for name in ("cluster", "alone"))
    np.testing.assert_allclose(got, want, rtol=0, atol=1e-6)


def test_online_ivectors_are_trained_and_extracted_over_several_jobs(slurm, run, tmp_path):
    data = online_speech.write_data(tmp_path / "data")
    jobs, sizes = ["--nj=2", f"--cmd={RUNNER} --mem 100M"], online_speech.SIZES
    for words in (
        ["train_online_ivector.sh", "--num-iters=2", data, "cluster", *sizes],
        ["extract_online_ivector.sh", "cluster", data, "parts", "--utts-per-spk-max=2"],
    ):
        done = slurm.run(STEPS / words[0], *jobs, *words[1:], cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    run("train-online-ivector", "--num-iters=2", *sizes, data, "alone", cwd=tmp_path)
    run("extract-online-ivector", "--utts-per-spk-max=2", "alone", data, "whole", cwd=tmp_path)
    got, want = (online_speech.read_ivectors(tmp_path / name) for name in ("parts", "whole"))
    signs = np.sign(sum(np.sum(got[key] * want[key], axis=0) for key in want))
    online_speech.assert_same_ivectors({key: signs * got[key] for key in got}, want)
    for name in ("parts/ivector_period", "parts/conf/ivector_extractor.conf"):
        assert (tmp_path / name).exists()
    assert (
        len({(tmp_path / name / "final.ie.id").read_text() for name in ("parts", "cluster")}) == 1
    )


def test_a_model_is_adapted_over_several_jobs(slurm, tmp_path):
    tones.write_recipe(tmp_path)
    tones.write_speakers(tmp_path / "audio", {"ann": 1.08, "bob": 1.1}, utterances=2)
    inputs = tmp_path / "exp/mono", tmp_path / "audio"
    step = STEPS / "adapt_model.sh", "--nj=2", f"--cmd={RUNNER}"
    done = slurm.run(*step, *inputs, tmp_path / "cluster", tmp_path / "work")
    assert done.returncode == 0, done.stderr
    adapt_corpus(*inputs, tmp_path / "out", write_model=tmp_path / "alone")
    assert_same_models(tmp_path / "cluster", tmp_path / "alone")


def test_a_corpus_is_adapted_over_several_jobs(slurm, tmp_path):
    tones.write_recipe(tmp_path)
    tones.write_speakers(tmp_path / "audio", {"ann": 1.08, "bob": 1.1, "cy": 1.0}, utterances=2)
    paths = tmp_path / "exp/mono", tmp_path / "audio", tmp_path / "out"
    step = STEPS / "adapt_corpus.sh", "--nj=2", f"--cmd={RUNNER}"
    done = slurm.run(*step, *paths, tmp_path / "work", "--textgrid")
    assert done.returncode == 0, done.stderr
    merged = contents(tmp_path / "out")
    adapt_corpus(*paths, textgrid=True)
    assert contents(tmp_path / "out") == merged


def test_tasks_that_keep_failing_are_named(slurm, tmp_path):
    """Five tasks make two arrays here, and their numbers are beyond MaxArraySize."""
    folder = tmp_path / "a %j 'b' $(touch x)"
    folder.mkdir()
    line = ["echo", "two words", ">>", "ran.N", ";", "test", "N", "-ne", 12]
    done = slurm.run(RUNNER, "--retries=1", "N=11:15", folder / "log/x.N.log", *line, cwd=folder)
    assert done.returncode == 1 and "1 of 5 tasks failed: 12;" in done.stderr
    assert f"its log is {folder}/log/x.12.log" in done.stderr
    for task in range(11, 16):
        assert (folder / f"ran.{task}").read_text() == "two words\n" * (1 + (task == 12))
    assert (folder / "log/x.12.log.try1").exists() and not (folder / "x").exists()


def test_a_refusal_is_reported(slurm, tmp_path):
    done = slurm.run(RUNNER, "--partition", "absent", tmp_path / "x.log", "true")
    assert done.returncode == 1 and "sbatch refused" in done.stderr and "absent" in done.stderr


def test_stopping_the_runner_cancels_its_jobs(slurm, tmp_path):
    line = ["touch", tmp_path / "started", ";", "sleep", 300]
    runner = slurm.start(RUNNER, "--max-jobs-run", 1, "JOB=1:4", tmp_path / "JOB.log", *line)
    try:
        wait_for((tmp_path / "started").exists, "a task")
    finally:
        stop(runner)
    assert runner.returncode == -signal.SIGTERM
    wait_for(slurm.idle, "the jobs to be cancelled")
    assert len(list(tmp_path.glob("*.log"))) == 1


# A task that outlasts the runner's first questions to squeue, and its wait for a late status file.
LONG_TASK = ["echo", "JOB", ">>", "starts", ";", "sleep", 7]


def hiding_defaults():
    return [
        *("SQUEUE_ACCOUNT=other", "SQUEUE_QOS=other", "SQUEUE_USERS=nobody", "SQUEUE_STATES=S"),
        *("SQUEUE_PARTITION=other", "SCANCEL_ACCOUNT=other", "SCANCEL_STATE=PENDING"),
    ]


def two_clusters(folder):
    """A PATH on which the real Slurm is the cluster 'far', and the local one has no jobs.

    Slurm's own --clusters needs an accounting database, so these stand-ins route the commands.
    """
    folder.mkdir()
    for name in "sbatch", "squeue", "scancel", "scontrol":
        far = {
            "sbatch": '"$real" "$@" | sed "s/$/;far/"',
            "squeue": 'echo CLUSTER: far; "$real" "$@"',
        }
        (folder / name).write_text(
            f"""#!/bin/bash
            set -o pipefail
            real='{shutil.which(name, path=SEARCH)}' rest=()
            for word; do [ "$word" = --clusters=far ] || rest+=("$word"); done
            [ ${{#rest[@]}} -lt $# ] || exit 0
            set -- "${{rest[@]}}"
            {far.get(name, '"$real" "$@"')}\n"""
        )
        (folder / name).chmod(0o755)
    return f"PATH={folder}:{SEARCH}"


@pytest.fixture
def awkward_runners(tmp_path):
    """Two ways of starting the runner in which a plain squeue does not show its jobs."""
    return {
        "defaults": ["env", *hiding_defaults(), RUNNER],
        "far": ["env", two_clusters(tmp_path / "bin"), RUNNER, "--clusters", "far"],
    }


def test_running_jobs_are_not_taken_for_killed(slurm, tmp_path, awkward_runners):
    runners = []
    with ExitStack() as cleanup:
        for name, runner in awkward_runners.items():
            (tmp_path / name).mkdir()
            runners.append(slurm.start(*runner, "JOB=1", "log", *LONG_TASK, cwd=tmp_path / name))
            cleanup.callback(stop, runners[-1])
        for name, runner in zip(awkward_runners, runners, strict=True):
            log = runner.communicate(timeout=100)[1]
            assert runner.returncode == 0 and "again" not in log, log
            assert (tmp_path / name / "starts").read_text() == "1\n"


@pytest.mark.parametrize("way", ["defaults", "far"])
def test_stopping_a_step_cancels_its_jobs_wherever_they_are(slurm, tmp_path, awkward_runners, way):
    step = f'. "{STEPS}/common.sh"; "$@"; true'
    line = ["touch", "started", ";", "sleep", 300]
    process = slurm.start(
        "bash", "-c", step, "-", *awkward_runners[way], "log", *line, cwd=tmp_path
    )
    try:
        wait_for((tmp_path / "started").exists, "a task")
    finally:
        stop(process)
    assert process.returncode == -signal.SIGTERM
    wait_for(slurm.idle, "the job to be cancelled")


def test_gridengines_options_are_not_taken_for_the_log(slurm, tmp_path):
    options = ["-l", "mem_free=1G", "-p", "all", "-V", "-tc", 1]
    done = slurm.run(RUNNER, *options, "JOB=1", "JOB.log", "echo", "=JOB", cwd=tmp_path)
    assert done.returncode == 0 and "ignoring -l mem_free=1G" in done.stderr, done.stderr
    assert "\n=1\n" in (tmp_path / "1.log").read_text()
