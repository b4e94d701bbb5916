"""How many cores a process may use, and how speakers that are in progress share them."""

import contextlib
import math
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")


def _cgroup_limits(root: Path) -> Iterator[float]:
    """The CPU quotas, in cores, of this process's control groups and of those above them."""
    for line in (root / "proc/self/cgroup").read_text().splitlines():
        _, controllers, name = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        for group in (Path(name), *Path(name).parents):
            folder = root / "sys/fs/cgroup" / controllers / str(group).lstrip("/")
            files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
            with contextlib.suppress(OSError, ValueError):  # "max" and -1 mean no limit
                quota, period = map(int, " ".join((folder / f).read_text() for f in files).split())
                if quota > 0 and period > 0:
                    yield quota / period


def available_cores(root: Path = Path("/")) -> int:
    """The least of the CPU affinity, the control groups' quotas and a scheduler's allocation."""
    limits: list[float] = [os.cpu_count() or 1]
    if hasattr(os, "sched_getaffinity"):
        limits.append(len(os.sched_getaffinity(0)))
    with contextlib.suppress(OSError, ValueError):
        limits.extend(_cgroup_limits(root))
    granted = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE", "")
    if granted.isdecimal():
        limits.append(int(granted))
    return max(1, math.ceil(min(limits)))


class Workers:
    """Threads for the work within a speaker. They are used when there are too few speakers left."""

    def __init__(self, num_threads: int = 1, num_speakers: int = 1):
        self._num_threads, self._num_speakers = num_threads, num_speakers
        self._finished: list[None] = []  # appending is atomic, unlike +=

    def finish_speaker(self) -> None:
        self._finished.append(None)

    def map(self, function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        """`map`, in order, on this speaker's share of the threads."""
        unfinished = max(self._num_speakers - len(self._finished), 1)
        if (share := math.ceil(self._num_threads / unfinished)) == 1:
            return map(function, items)
        from qfmllr.tables.threads import threaded_map_in_groups

        return threaded_map_in_groups(function, items, share)


ONE_THREAD = Workers()
