"""How many threads `adapt` takes, and that its results do not depend on their number."""

import os
import resource
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import tones
from test_adapt import MODEL, contents, template, truth  # noqa: F401

from qfmllr import QfmllrError, adapt_corpus
from qfmllr.tables.workers import Workers, available_cores


def assert_same_with_threads(audio, **options):
    results = []
    for num_threads in (1, 3):
        report = adapt_corpus(MODEL, audio, "out", num_threads=num_threads, **options)
        results.append(contents("out") | contents("new"))
    assert results[0] == results[1]
    return report


@pytest.mark.usefixtures("truth")
@pytest.mark.parametrize(
    "options",
    [
        {"write_model": "new", "textgrid": True},
        {"method": "fmllr,mllr"},
        {"per_utterance": True},
        {"graph": f"{MODEL}/graph"},
    ],
    ids=lambda options: "-".join(options),
)
def test_one_speaker(options):
    tones.write_speakers(Path("one"), {"dee": 1.05}, utterances=24)
    for number in (3, 17):
        with open(f"one/dee/{number}.txt", "a") as file:
            file.write(" two four" * 12)
    report = assert_same_with_threads("one", **options)
    assert "graph" in options or set(report.flagged) >= {"dee-3", "dee-17"}


@pytest.mark.usefixtures("truth")
@pytest.mark.parametrize("unspoken", [0, 12])
def test_one_long_recording(unspoken):
    rng = np.random.default_rng(5)
    samples, _, times = tones.speak(rng, words := tones.sentence(rng, 400))
    assert times[-1][2] > 120  # seconds; such a recording is aligned in pieces
    tones.write_wav("long/a.wav", samples)
    Path("long/a.txt").write_text(" ".join(words[:200] + ["TWO"] * unspoken + words[200:]))
    report = assert_same_with_threads("long")
    assert report.total.utterances == 1 and (report.flagged or not unspoken)


@pytest.mark.parametrize("pieces", [[8] * 6, [40], [40, 1, 1, 1]])
def test_nested_maps_use_all_the_threads_and_no_more(pieces):
    workers, running, most = Workers(4), [], []

    def search(_):
        running.append(None)
        most.append(len(running))
        time.sleep(0.03)
        running.pop()
        return 1

    sums = workers.map(lambda count: sum(workers.map(search, range(count))), pieces)
    assert list(sums) == pieces and max(most) == 4
    assert max(most[len(most) // 4 :]) == 4  # also once the short recordings have ended


@pytest.mark.usefixtures("truth")
def test_a_limit_on_virtual_memory_means_fewer_threads(run):
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (500_000 << 10,) * 2)

    tones.write_speakers(Path("many"), {f"s{n}": 1.0 for n in range(9)}, utterances=2)
    assert (
        "Adapted 9 of 9"
        in run("adapt", "--num-threads=8", MODEL, "many", "out", preexec_fn=limit).log
    )


@pytest.mark.usefixtures("truth")
def test_a_thread_that_cannot_start_is_a_plain_error(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    with pytest.raises(QfmllrError, match="lower num_threads"):
        adapt_corpus(MODEL, "audio", "out", num_threads=2)


@pytest.fixture
def root(tmp_path, monkeypatch):
    """The file system of a machine with 16 cores, of which the process may use 12."""
    monkeypatch.setattr(os, "cpu_count", lambda: 16)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(12)), raising=False)
    for name in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"):
        monkeypatch.delenv(name, raising=False)
    return tmp_path


def version_1(quota):
    return {"cpu,cpuacct/job/cpu.cfs_quota_us": quota, "cpu,cpuacct/job/cpu.cfs_period_us": "1000"}


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/", {"cpu.max": "max 100000"}, 12),
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "1000 100000"}, 1),
        ("0::/", {"cpu.max": "6400000 100000"}, 12),
        ("0::/a/b", {"a/cpu.max": "200000 100000", "a/b/cpu.max": "400000 100000"}, 2),
        ("0::/outside/the/container", {"cpu.max": "400000 100000"}, 4),
        ("5:cpuset:/job\n4:cpu,cpuacct:/job", version_1("5000"), 5),
        ("4:cpuacct,cpu:/job", version_1("3000"), 3),
        ("4:cpu,cpuacct:/job", version_1("-1"), 12),
        ("nonsense", {}, 12),
    ],
)
def test_control_groups_limit_the_cores(root, groups, files, cores):
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (texts | {"proc/self/cgroup": groups}).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text + "\n")
    assert available_cores(root) == cores


def test_affinity_and_slurm_limit_the_cores(root, monkeypatch):
    assert available_cores(root) == 12
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "8")
    assert available_cores(root) == 8
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "3")
    assert available_cores(root) == 3
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "64")
    assert available_cores(root) == 12
    monkeypatch.delattr(os, "sched_getaffinity")  # as on macOS
    assert available_cores(root) == 16
