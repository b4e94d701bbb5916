"""Turns a function into a program with Kaldi's command-line habits."""

import inspect
import shlex
import sys
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

from qfmllr import log
from qfmllr.cli.parser import Parser
from qfmllr.errors import QfmllrError
from qfmllr.settings import Settings, setting


@dataclass(frozen=True)
class Common(Settings):
    """Options of every program."""

    config: str = setting("", "Read options from this file, one a line.", metavar="FILE")
    print_args: bool = setting(True, "Echo the command line to standard error.")
    verbose: int = setting(0, "1 logs more; -1 logs only warnings and errors.")
    binary: bool = setting(True, "Write binary, unless a table's specifier has t or b.")
    strict: bool = setting(False, "Stop at an utterance that would be skipped with a warning.")
    num_threads: int = setting(1, "Threads to work in; the output does not depend on it.", low=1)


def _config_words(path: str) -> list[str]:
    from qfmllr.io.files import read_lines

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


class Program:
    """`function(job, *arguments, **groups)`, where each group is a Settings dataclass.

    In the usage, [X] is an argument that may be left out (it is then None) and X... a list.
    """

    def __init__(self, function: Callable[..., None], usage: str, groups: dict[str, type]):
        self.function, self.usage, self.groups = function, usage, groups
        self.description = inspect.cleandoc(function.__doc__ or "")
        self.summary = self.description.partition("\n")[0]
        self.settings = [each for group in (*groups.values(), Common) for each in fields(group)]
        self.parser = Parser(self.settings, usage, self.description)

    def _arguments(self, given: tuple[str, ...]) -> list[Any] | None:
        names = self.usage.split()
        spare = len(given) - sum(not name.startswith("[") for name in names)
        if spare < 0:
            return None
        rest, arguments = list(given), list[Any]()
        for name in names:
            if name.endswith("..."):
                arguments.append([rest.pop(0) for _ in range(spare + 1)])
                spare = 0
            elif name.startswith("["):
                arguments.append(rest.pop(0) if spare else None)
                spare = max(0, spare - 1)
            else:
                arguments.append(rest.pop(0))
        return None if rest else arguments

    def run(self, name: str, words: list[str]) -> int:
        if "--help" in words or "-h" in words:
            print(self.parser.help(name))
            return 0
        values = self.parser.parse(name, words)
        if values["config"]:
            stored: list[str] = []
            paths = [w[9:] for w in self.parser.spelled_out(words) if w.startswith("--config=")]
            for path in filter(None, paths or [values["config"]]):
                stored += _config_words(path)
                self.parser.parse(name, stored, f"'{path}': ")
            values = self.parser.parse(name, stored + words)
        arguments = self._arguments(values["arguments"])
        if arguments is None:
            print(self.parser.help(name), file=sys.stderr)
            raise QfmllrError(
                f"expected {self.usage or 'no arguments'}, got {len(values['arguments'])} arguments"
            )

        def build(group: type) -> Any:
            return group(**{declared.name: values[declared.name] for declared in fields(group)})

        common, groups = build(Common), {key: build(group) for key, group in self.groups.items()}
        log.verbosity = common.verbose
        if not self.usage:  # a program that only prints needs no job, nor the time to load numpy
            self.function(**groups)
            return 0
        if common.print_args:
            log.to_stderr(log.printable(shlex.join([name, *words])))
        from qfmllr.cli.job import Job

        with Job(common.binary, common.strict, common.num_threads) as job:
            self.function(job, *arguments, **groups)
        return 0


def program(usage: str, **groups: type) -> Callable[[Callable[..., None]], Program]:
    """Declare a program; its function's docstring is the help."""
    return lambda function: Program(function, usage, groups)
