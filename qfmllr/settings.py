"""Options declared once, beside their algorithm: a dataclass for Python and flags for programs."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import Field, field, fields
from inspect import get_annotations
from numbers import Integral, Real
from typing import Any, TypeVar

from qfmllr.errors import QfmllrError

T = TypeVar("T")

DEFAULT_HEADING = "Options"
_TRUTH = dict.fromkeys(["", "true", "t", "1", "yes", "y", "on"], True)
_TRUTH |= dict.fromkeys(["false", "f", "0", "no", "n", "off"], False)
_KINDS = {bool: "true or false", int: "a whole number", float: "a number"}

_running_flags: dict[str, str] | None = None  # by setting name, while a program runs


def setting(
    default: T,
    help: str,
    *,
    low: float | None = None,
    choices: tuple[str, ...] = (),
    flag: str = "",
    metavar: str = "",
    shown_default: str = "",
    auto: bool = False,
) -> T:
    """A field of a Settings dataclass. The flag is the field's name unless `flag` gives names.

    Where `default` only means "choose for me", as -1 may, `shown_default` is what the help shows.
    With `auto`, a setting that is a number also takes the word "auto".
    """
    about = {"help": help, "low": low, "choices": choices, "flag": flag, "metavar": metavar}
    return field(default=default, metadata=about | {"shown_default": shown_default, "auto": auto})


def flags_of(declared: Field[Any]) -> list[str]:
    names = declared.metadata["flag"].split() or [declared.name.replace("_", "-")]
    return [f"--{name}" for name in names]


def split_option(word: str) -> tuple[str, str, str]:
    """The flag, any =, and the value. In a flag, Kaldi also takes capitals, and _ for -."""
    flag, equals, value = word.partition("=")
    return flag.replace("_", "-").lower(), equals, value


def parse_value(declared: Field[Any], text: str) -> Any:
    """From a command line or a file of options. A flag with no value is true."""
    kind: Any = type(declared.default)
    if declared.metadata["auto"] and text == "auto":
        return text
    try:
        return _TRUTH[text.strip().lower()] if kind is bool else kind(text)
    except (KeyError, ValueError):
        wanted = _KINDS[kind] + " or 'auto'" * declared.metadata["auto"]
        raise QfmllrError(f"{flags_of(declared)[0]} is '{text}'; it must be {wanted}") from None


def option_name(name: str) -> str:
    """A setting as its user writes it: `min_count` in Python, --fmllr-min-count in a program."""
    if _running_flags is None:
        return name
    return _running_flags.get(name, "--" + name.replace("_", "-"))


@contextmanager
def naming_flags(settings: Iterable[Field[Any]]) -> Iterator[None]:
    """Within this, `option_name` gives the flags of a program that has these settings."""
    global _running_flags
    outer = _running_flags
    _running_flags = {declared.name: flags_of(declared)[0] for declared in settings}
    try:
        yield
    finally:
        _running_flags = outer


def _unmet_requirement(declared: Field[Any], value: Any) -> str:
    """What the value ought to be; empty if it is fine."""
    kind: Any = type(declared.default)
    choices, low = declared.metadata["choices"], declared.metadata["low"]
    if declared.metadata["auto"] and isinstance(value, str):
        return "" if value == "auto" else "a number or 'auto'"
    if choices and not (isinstance(value, kind) and value in choices):
        return "one of " + ", ".join(choices)
    if kind is bool and (hasattr(value, "__len__") or value not in (True, False)):
        return "True or False"
    if kind is int and not isinstance(value, Integral):
        return "an integer"
    if kind is float and (not isinstance(value, Real) or math.isnan(value)):
        return "a number"
    if low is not None and not low <= value < math.inf:
        return f"finite and at least {low}"
    return ""


class Settings:
    """Base of the option dataclasses; it checks each value against its declaration.

    A class may set `heading = "..."`. The help then lists the options that it declares under that.
    """

    def __post_init__(self) -> None:
        for declared in fields(self):  # type: ignore[arg-type]
            value = getattr(self, declared.name)
            if wanted := _unmet_requirement(declared, value):
                raise QfmllrError(f"{option_name(declared.name)} is {value!r}; it must be {wanted}")


def by_heading(groups: Iterable[type]) -> dict[str, list[Field[Any]]]:
    """The fields of some Settings classes, each under the heading of the class that declares it."""
    sections: dict[str, list[Field[Any]]] = {DEFAULT_HEADING: []}
    for group in groups:
        for owner in group.__mro__:
            listed = {each.name for section in sections.values() for each in section}
            own = get_annotations(owner).keys() - listed
            new = [each for each in fields(group) if each.name in own]
            sections.setdefault(vars(owner).get("heading", DEFAULT_HEADING), []).extend(new)
    return {heading: section for heading, section in sections.items() if section}


def integers(text: str, name: str) -> list[int]:
    """The list in the option `name`, as Kaldi writes one, such as 1:2:3."""
    try:
        return [int(part) for part in text.replace(",", ":").split(":") if part.strip()]
    except ValueError:
        raise QfmllrError(f"{name} is {text!r}; it must be integers such as 1:2:3") from None
