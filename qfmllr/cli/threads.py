"""`map` on threads, for functions that spend their time in kernels, free of the GIL."""

import threading
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from queue import SimpleQueue
from typing import Generic, TypeVar

import numpy as np

T = TypeVar("T")
R = TypeVar("R")

_NAP = 0.025  # seconds


class ThreadedMap(Generic[T, R]):
    """Results keep their order, as do errors, and each thread has one item at a time.

    The threads take turns to read the items, so that no extra one competes for the cores. Waking
    the caller for each result would also stall them, so for `small` results it naps, until
    they run out of items or of room.
    """

    def __init__(self, function: Callable[[T], R], items: Iterable[T], count: int, small: bool):
        self._function, self._items, self._num_threads = function, iter(items), count
        self._naps, self._alarm = small, threading.Event()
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
                if not taken:
                    self._naps = False
                if not taken or self._permits.empty():
                    self._alarm.set()
                box.put([self._function(item) for item in taken])
                del taken
            except BaseException as error:
                box.put(error)

    def __iter__(self) -> Iterator[R]:
        for _ in range((16 if self._naps else 2) * self._num_threads):
            self._permits.put(None)
        for _ in range(self._num_threads):
            threading.Thread(target=self._work, daemon=True).start()
        while True:
            box = self._boxes.get()
            if self._naps and box.empty():
                self._alarm.wait(_NAP)
                self._alarm.clear()
            if not (outcome := box.get()):
                break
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
