"""What lets Python's `sum` add up statistics."""

from typing import TypeVar

Self = TypeVar("Self")


class Summable:
    def __radd__(self: Self, start: object) -> Self:
        """`sum` starts from the integer 0, which adds nothing."""
        return self if isinstance(start, int) and start == 0 else NotImplemented
