"""Files of options, as Kaldi's programs take with --config and its scripts keep beside a model."""

from collections.abc import Collection, Sequence
from dataclasses import fields
from typing import Any

from qfmllr.errors import QfmllrError
from qfmllr.io.files import read_lines
from qfmllr.settings import flags_of

_TRUTH = {"": True, "true": True, "t": True, "1": True, "false": False, "f": False, "0": False}
_KINDS = {bool: "true or false", int: "a whole number", float: "a number"}


def read_config(path: str) -> list[str]:
    """The --option=value on each line, without comments."""
    words = []
    for number, line in enumerate(read_lines(path), 1):
        if line := line.partition("#")[0].strip():
            if not line.startswith("--"):
                raise QfmllrError(
                    f"'{path}', line {number}: expected --option=value, found '{line}'"
                )
            name, equals, value = line.partition("=")
            words.append(name.strip() + equals + value.strip())
    return words


def read_options(path: str) -> dict[str, str]:
    """The last value of each option, by its name in one spelling. A line may hold several."""
    options = {}
    for line in read_config(path):
        for word in line.removeprefix("--").replace("\t", " ").split(" --"):
            name, _, value = word.partition("=")
            options[name.strip().replace("_", "-").lower()] = value.strip()
    return options


def read_settings(path: str, groups: Sequence[type], ignored: Collection[str] = ()) -> list[Any]:
    """An instance of each Settings class. Any other option is an error, unless it is `ignored`."""
    options = read_options(path)
    values: list[dict[str, Any]] = [{} for _ in groups]
    for group, own in zip(groups, values, strict=True):
        for declared in fields(group):
            flag = flags_of(declared)[0]
            kind: Any = type(declared.default)
            if (text := options.pop(flag[2:], None)) is None:
                continue
            try:
                own[declared.name] = _TRUTH[text.lower()] if kind is bool else kind(text)
            except (KeyError, ValueError):
                raise QfmllrError(
                    f"'{path}': {flag} is '{text}'; it must be {_KINDS[kind]}"
                ) from None
    for name in options:
        if name not in ignored:
            raise QfmllrError(f"'{path}': the option --{name} is unknown, or cannot be applied")
    try:
        return [group(**own) for group, own in zip(groups, values, strict=True)]
    except QfmllrError as error:
        raise QfmllrError(f"'{path}': {error}") from None
