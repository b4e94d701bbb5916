"""Options from words. click has the last word, but importing it takes a tenth of start-up."""

from collections.abc import Sequence
from dataclasses import Field
from typing import TYPE_CHECKING, Any

from qfmllr.errors import QfmllrError
from qfmllr.settings import flags_of

if TYPE_CHECKING:
    import click

_TRUTH = {"true": True, "false": False}


def options_of(settings: Sequence[Field[Any]]) -> "list[click.Option]":
    import click

    options = []
    for declared in settings:
        about, kind = declared.metadata, type(declared.default)
        names = {bool: "BOOL", int: "N", float: "X", str: "TEXT"}
        shown = str(declared.default).lower() if kind is bool else declared.default
        options.append(
            click.Option(
                [*flags_of(declared), declared.name],
                type=kind,
                is_flag=False,
                default=declared.default,
                metavar=about["metavar"] or "|".join(about["choices"]) or names[kind],
                help=about["help"] + (f" [{shown}]" if shown != "" else ""),
            )
        )
    return options


class Parser:
    """Values by setting name, with the remaining words under "arguments"."""

    def __init__(self, settings: Sequence[Field[Any]], usage: str, description: str):
        self._settings, self._usage, self._description = settings, usage, description
        self._by_flag = {flag: declared for declared in settings for flag in flags_of(declared)}

    def _command(self, name: str) -> "click.Command":
        import click

        arguments = click.Argument(["arguments"], nargs=-1, metavar=self._usage)
        return click.Command(
            name,
            params=[*options_of(self._settings), arguments],
            help=self._description,
            options_metavar="[options]",
            add_help_option=False,
        )

    def help(self, name: str) -> str:
        import click

        command = self._command(name)
        return command.get_help(click.Context(command, info_name=name, terminal_width=100))

    def spelled_out(self, words: list[str]) -> list[str]:
        """Kaldi's spellings as click's: _ for -, and a bare --flag for --flag=true."""
        spelled: list[str] = []
        for at, word in enumerate(words):
            if word == "--":
                return spelled + words[at:]
            if word.startswith("--"):
                name, equals, value = word.partition("=")
                name = name.replace("_", "-").lower()
                is_flag = name in self._by_flag and type(self._by_flag[name].default) is bool
                word = f"{name}=true" if is_flag and not value else name + equals + value
            spelled.append(word)
        return spelled

    def plainly(self, words: list[str]) -> dict[str, Any] | None:
        """What `by_click` gives, if every option is a valid --name=value; else None."""
        values = {declared.name: declared.default for declared in self._settings}
        arguments = []
        for word in words:
            if word == "-" or not word.startswith("-"):
                arguments.append(word)
                continue
            try:
                flag, text = word.split("=", 1)
                declared = self._by_flag[flag]
                kind: Any = type(declared.default)
                values[declared.name] = _TRUTH[text] if kind is bool else kind(text)
            except (KeyError, ValueError):
                return None
        return {**values, "arguments": tuple(arguments)}

    def by_click(self, name: str, words: list[str], origin: str = "") -> dict[str, Any]:
        import click

        try:
            return self._command(name).make_context(name, list(words)).params
        except click.ClickException as error:
            raise QfmllrError(origin + error.format_message()) from None

    def parse(self, name: str, words: list[str], origin: str = "") -> dict[str, Any]:
        words = self.spelled_out(words)
        return self.plainly(words) or self.by_click(name, words, origin)
