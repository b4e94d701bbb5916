"""How many cores a process may use, and how speakers that are in progress share them."""

import contextlib
import math
import os
import resource
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, product
from operator import length_hint
from pathlib import Path
from typing import TypeVar

from qfmllr.idle_threads import shared_map

T = TypeVar("T")
R = TypeVar("R")

_ADDRESSES_PER_THREAD = 256 << 20  # bytes: its stack, the heap of malloc, BLAS's buffer, its work


def _cgroup_limits(root: Path) -> Iterator[float]:
    """The CPU quotas, in cores, of this process's control groups and of those above them."""
    for line in (root / "proc/self/cgroup").read_text().splitlines():
        _, controllers, name = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        # Version 1 mounts "cpuacct,cpu" under any order of those names. Version 2 has no names.
        base = root / "sys/fs/cgroup"
        mounts = list(base.glob("*cpu*")) if controllers else [base]
        files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        for mount, group in product(mounts, (Path(name), *Path(name).parents)):
            folder = mount / str(group).lstrip("/")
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


def threads_that_fit(num_threads: int) -> int:
    """Fewer threads under a limit on virtual memory, as `ulimit -v` and GridEngine set one."""
    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    if limit == resource.RLIM_INFINITY:
        return num_threads
    return max(1, min(num_threads, limit // _ADDRESSES_PER_THREAD))


class Workers:
    """Lends the job's idle threads to the work within a speaker.

    Threads are idle when too few speakers are left. Maps may nest, and all of them together
    never keep more than `num_threads` busy.
    """

    def __init__(self, num_threads: int = 1, num_speakers: int = 1):
        self._num_threads = num_threads
        self._num_idle = num_threads - num_speakers  # below 0 while speakers wait for a thread
        self._lock = threading.RLock()  # the garbage collector may end a map at any time

    def finish_speaker(self) -> None:
        self._give_back(1)

    def _give_back(self, count: int) -> None:
        with self._lock:
            self._num_idle += count

    def _borrow(self, wanted: int) -> int:
        with self._lock:
            count = max(min(wanted, self._num_idle, self._num_threads - 1), 0)
            self._num_idle -= count
        return count

    def call(self, function: Callable[[T], R], item: T) -> R:
        """Kernels in the function may then use the idle threads, for a long recording."""
        token = shared_map.set(self.map)
        try:
            return function(item)
        finally:
            shared_map.reset(token)

    def map(self, function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        """`map`, in order: on the caller's thread until others are idle, and then on those too."""
        num_left, remaining = length_hint(items, sys.maxsize), iter(items)
        for item in remaining:
            if borrowed := self._borrow(num_left - 1):
                yield from self._on_threads(function, chain([item], remaining), num_left, borrowed)
                return
            yield self.call(function, item)
            num_left -= 1

    def _on_threads(
        self, function: Callable[[T], R], items: Iterable[T], num_left: int, borrowed: int
    ) -> Iterator[R]:
        """The caller waits, so one more thread works than was borrowed."""
        from qfmllr.tables.threads import threaded_map_in_groups

        def counted(item: T) -> R:
            nonlocal num_left, borrowed
            result = self.call(function, item)
            with self._lock:
                num_left -= 1
                if 0 < num_left <= borrowed:  # no item is left for this thread
                    borrowed -= 1
                    self._give_back(1)
            return result

        try:
            yield from threaded_map_in_groups(counted, items, 1 + borrowed)
        finally:
            with self._lock:
                self._give_back(borrowed)
                borrowed = 0


ONE_THREAD = Workers()
