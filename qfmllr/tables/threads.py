"""`map` on threads, for functions that spend their time in kernels, free of the GIL."""

import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from itertools import islice
from typing import TypeVar

import numpy as np

from qfmllr.errors import QfmllrError
from qfmllr.settings import option_name

T = TypeVar("T")
R = TypeVar("R")

_RESULTS_PER_THREAD = 4  # how far the other threads may run ahead of one slow item
_GROUP_SECONDS, _LARGEST_GROUP = 0.05, 32


def threaded_map(
    function: Callable[[T], R], items: Iterable[T], num_threads: int
) -> Generator[R, None, None]:
    """The function's results in the order of the items. Errors keep that order too.

    The caller's thread reads the items, so they may come from tables. It reads only one more than
    the threads are working on, which bounds the memory. Close the generator to stop early.
    """
    pending: deque[Future[R]] = deque()
    room = threading.Semaphore(num_threads + 1)
    float_errors = np.geterr()  # numpy keeps this setting by thread

    def work(item: T) -> R:
        try:
            with np.errstate(**float_errors):
                return function(item)
        finally:
            room.release()

    def submit(item: T) -> Future[R]:
        try:
            return pool.submit(work, item)
        except RuntimeError as error:
            raise QfmllrError(
                f"{error}, as memory or processes are limited; lower {option_name('num_threads')}"
            ) from None

    pool, remaining = ThreadPoolExecutor(num_threads), iter(items)
    try:
        while True:
            room.acquire()
            try:
                pending.append(submit(next(remaining)))
            except StopIteration:
                break
            except Exception:
                while pending:  # an error in an earlier item comes first
                    yield pending.popleft().result()
                raise
            while pending and (
                pending[0].done() or len(pending) >= _RESULTS_PER_THREAD * num_threads
            ):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def threaded_map_in_groups(
    function: Callable[[T], R], items: Iterable[T], num_threads: int
) -> Generator[R, None, None]:
    """The same, for items that may be quick: a thread takes as many as last `_GROUP_SECONDS`."""
    remaining, size = iter(items), 1

    def of_group(group: list[T]) -> list[R]:
        nonlocal size
        start = time.perf_counter()
        results = list(map(function, group))
        per_item = max(time.perf_counter() - start, 1e-9) / len(group)
        size = min(1 + int(_GROUP_SECONDS / per_item), 2 * len(group), _LARGEST_GROUP)
        return results

    groups = iter(lambda: list(islice(remaining, size)), [])
    with closing(threaded_map(of_group, groups, num_threads)) as finished:
        for results in finished:
            yield from results
