"""Options declared once, beside their algorithm: a dataclass for Python and flags for programs."""

import math
from dataclasses import field, fields
from typing import Any, TypeVar

from qfmllr.errors import QfmllrError

T = TypeVar("T")


def setting(
    default: T,
    help: str,
    *,
    low: float | None = None,
    choices: tuple[str, ...] = (),
    flag: str = "",
    metavar: str = "",
) -> T:
    """A field of a Settings dataclass. The flag is the field's name unless `flag` gives names."""
    about = {"help": help, "low": low, "choices": choices, "flag": flag, "metavar": metavar}
    return field(default=default, metadata=about)


def flags_of(declared: Any) -> list[str]:
    names = declared.metadata["flag"].split() or [declared.name.replace("_", "-")]
    return [f"--{name}" for name in names]


class Settings:
    """Base of the option dataclasses; it checks each value against its declaration."""

    def __post_init__(self) -> None:
        for declared in fields(self):  # type: ignore[arg-type]
            value, about = getattr(self, declared.name), declared.metadata
            if about["choices"] and value not in about["choices"]:
                wanted = "one of " + ", ".join(about["choices"])
            elif isinstance(value, float) and math.isnan(value):
                wanted = "a number"
            elif about["low"] is not None and not about["low"] <= value < math.inf:
                wanted = f"finite and at least {about['low']}"
            else:
                continue
            raise QfmllrError(f"{flags_of(declared)[0]} is {value!r}; it must be {wanted}")


def integers(text: str, flag: str) -> list[int]:
    """A list as Kaldi writes one in an option, such as 1:2:3."""
    try:
        return [int(part) for part in text.replace(",", ":").split(":") if part.strip()]
    except ValueError:
        raise QfmllrError(f"{flag} is {text!r}; it must be integers such as 1:2:3") from None
