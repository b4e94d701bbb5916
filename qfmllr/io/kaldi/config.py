"""Files of options, as Kaldi's programs take with --config and its scripts keep beside a model."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import Field, fields
from typing import Any

from qfmllr.errors import QfmllrError, located
from qfmllr.io.files import read_lines
from qfmllr.settings import flags_of, parse_value, split_option


def read_options(path: str) -> dict[str, str]:
    """The last value of each option, by its name. A line may hold several, unless it has a pipe."""
    options: dict[str, str] = {}
    for number, line in enumerate(read_lines(path), 1):
        line = line.partition("#")[0].strip()
        if line and not line.startswith("--"):
            raise QfmllrError(f"'{path}', line {number}: expected --option=value, found '{line}'")
        for word in filter(None, [line] if "|" in line else re.split(r"\s+(?=--)", line)):
            flag, _, value = split_option(word)
            options.pop(name := flag[2:].strip(), None)  # so that the last of two names counts
            options[name] = value.strip()
    return options


def read_values(
    path: str, settings: Iterable[Field[Any]], ignored: Collection[str] = ()
) -> dict[str, Any]:
    """By the name of each setting that the file has. Any other is an error, unless `ignored`."""
    by_name = {flag[2:]: declared for declared in settings for flag in flags_of(declared)}
    options, values = read_options(path), {}
    with located(f"'{path}'"):
        for name, text in options.items():
            if name in by_name:
                values[by_name[name].name] = parse_value(by_name[name], text)
            elif name not in ignored:
                raise QfmllrError(f"the option --{name} is unknown, or cannot be applied")
    return values


def read_settings(path: str, groups: Sequence[type], ignored: Collection[str] = ()) -> list[Any]:
    """An instance of each Settings class."""
    values = read_values(path, [each for group in groups for each in fields(group)], ignored)
    with located(f"'{path}'"):
        return [
            group(
                **{
                    each.name: values.pop(each.name)
                    for each in fields(group)
                    if each.name in values
                }
            )
            for group in groups
        ]
