"""`map` on threads, for functions that spend their time in kernels, free of the GIL."""

import threading
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from queue import SimpleQueue
from typing import Generic, TypeVar

import numpy as np

T = TypeVar("T")
R = TypeVar("R")


class ThreadedMap(Generic[T, R]):
    """Results keep their order, as do errors, and at most two items a thread are held.

    The threads take turns to read the items, so that no extra one competes for the cores.
    """

    def __init__(self, function: Callable[[T], R], items: Iterable[T], num_threads: int):
        self._function, self._items, self._num_threads = function, iter(items), num_threads
        self._turn, self._ended = threading.Lock(), False
        self._permits: SimpleQueue[None] = SimpleQueue()
        # A box for each item, in order. It gets [result], or an error, or [] at the end.
        self._boxes: SimpleQueue[SimpleQueue[list[R] | BaseException]] = SimpleQueue()

    def _work(self) -> None:
        np.seterr(all="ignore")
        while True:
            self._permits.get()
            box: SimpleQueue[list[R] | BaseException] = SimpleQueue()
            try:
                with self._turn:
                    if self._ended:
                        return
                    self._boxes.put(box)
                    taken = list(islice(self._items, 1))
                box.put([self._function(item) for item in taken])
                del taken
            except BaseException as error:
                box.put(error)

    def __iter__(self) -> Iterator[R]:
        for _ in range(2 * self._num_threads):
            self._permits.put(None)
        for _ in range(self._num_threads):
            threading.Thread(target=self._work, daemon=True).start()
        while outcome := self._boxes.get().get():
            if isinstance(outcome, BaseException):
                raise outcome
            self._permits.put(None)
            yield outcome.pop()
        self.stop()

    def stop(self) -> None:
        """Let the threads end, once they have finished what they are doing."""
        self._ended = True
        for _ in range(self._num_threads):
            self._permits.put(None)
