"""The `map` through which any layer may use the threads that a job has to spare."""

from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

# `Workers` sets this for all that it runs, so no function between it and a kernel passes it on.
shared_map: ContextVar[Callable[..., Iterator[Any]]] = ContextVar("shared_map", default=map)
