"""Reads a program's options with click, in Kaldi's spellings and from --config files."""

from collections.abc import Sequence
from dataclasses import Field, fields
from typing import Any

import click

from qfmllr.errors import QfmllrError
from qfmllr.settings import by_heading, flags_of, parse_value, split_option

_METAVARS = {bool: "BOOL", int: "N", float: "X", str: "TEXT"}


def options_of(settings: Sequence[Field[Any]]) -> list[click.Option]:
    """A click option for each field of some Settings dataclasses."""
    options = []
    for declared in settings:
        about, kind = declared.metadata, type(declared.default)
        default = str(declared.default).lower() if kind is bool else declared.default
        default = about["shown_default"] or default
        options.append(
            click.Option(
                [*flags_of(declared), declared.name],
                multiple=True,
                metavar=about["metavar"] or "|".join(about["choices"]) or _METAVARS[kind],
                help=about["help"] + (f" [{default}]" if default != "" else ""),
            )
        )
    return options


class Parser:
    """The command line of one program."""

    def __init__(self, name: str, groups: Sequence[type], usage: str, description: str):
        self._name, self._groups = name, groups
        self._settings = settings = [declared for group in groups for declared in fields(group)]
        self._boolean_flags = {
            flag for each in settings if isinstance(each.default, bool) for flag in flags_of(each)
        }
        self._command = click.Command(
            name,
            params=[*options_of(settings), click.Argument(["arguments"], nargs=-1, metavar=usage)],
            help=description,
            options_metavar="[options]",
            add_help_option=False,
        )

    def help(self) -> str:
        context = click.Context(self._command, info_name=self._name, terminal_width=100)
        page = context.make_formatter()
        self._command.format_usage(context, page)
        self._command.format_help_text(context, page)
        for heading, settings in by_heading(self._groups).items():
            records = [option.get_help_record(context) for option in options_of(settings)]
            with page.section(heading):
                page.write_dl([record for record in records if record])
        return page.getvalue().rstrip("\n")

    def _in_click_spelling(self, words: list[str]) -> list[str]:
        """Kaldi also takes _ for -, capitals, and a bare --flag for --flag=true."""
        spelled: list[str] = []
        for position, word in enumerate(words):
            if word == "--":
                return spelled + words[position:]
            if word.startswith("--"):
                flag, equals, value = split_option(word)
                word = flag + ("=" if flag in self._boolean_flags else equals) + value
            spelled.append(word)
        return spelled

    def parse(self, words: list[str]) -> dict[str, Any]:
        """Each setting's value by its name, and the other words under "arguments".

        Every --config file is read, in order, and the command line overrides them all.
        """
        try:
            given = self._command.make_context(self._name, self._in_click_spelling(words)).params
        except click.ClickException as error:
            raise QfmllrError(error.format_message()) from None
        values = {declared.name: declared.default for declared in self._settings}
        for path in filter(None, given["config"]):
            from qfmllr.io.kaldi.config import read_values

            values |= read_values(path, self._settings)
        for declared in self._settings:
            for text in given[declared.name]:
                values[declared.name] = parse_value(declared, text)
        return values | {"arguments": given["arguments"]}
