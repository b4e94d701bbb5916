"""Turns a function into a program with Kaldi's command-line habits."""

import inspect
import os
import shlex
import sys
from collections.abc import Callable
from dataclasses import dataclass, fields
from enum import Enum
from typing import Any

from qfmllr import log
from qfmllr.cli.parser import Parser
from qfmllr.errors import QfmllrError
from qfmllr.settings import Settings, naming_flags, setting
from qfmllr.tables.workers import available_cores


class Topic(Enum):
    """The headings under which `qfmllr --help` lists the programs, in order."""

    WHOLE_JOB = "Adapt to the speakers of some recordings"
    NEURAL = "Kaldi's online i-vectors, for nnet3 and chain models"
    ESTIMATE = "Estimate an adaptation from features and alignments"
    APPLY = "Apply an adaptation"
    PREPARE = "Train what an adaptation method needs"
    RECOGNISE = "Align, decode and score"
    FEATURES = "Prepare audio, features and data directories"
    TRAIN = "Train a small recogniser"
    RECIPES = "Speed up and inspect recipes"


@dataclass(frozen=True)
class Common(Settings):
    heading = "Options of every program"

    config: str = setting("", "Read options from this file, one per line.", metavar="FILE")
    print_args: bool = setting(True, "Echo the command line to standard error.")
    verbose: int = setting(0, "1 logs more; -1 logs only warnings and errors.")
    binary: bool = setting(True, "Write binary, unless a table's specifier has t or b.")
    strict: bool = setting(False, "Stop at an utterance that would be skipped with a warning.")
    num_threads: int = setting(1, "Number of threads; the output does not depend on it.", low=1)


@dataclass(frozen=True)
class CommonWithAllCores(Common):
    heading = Common.heading

    num_threads: int = setting(
        0,
        "Number of threads; the output does not depend on it.",
        low=0,
        shown_default="the cores that this process may use",
    )


def _prepare_kernels() -> None:
    from qfmllr import kernels

    if kernels.level == "numpy":
        log.warning(
            "running the slower numpy kernels; for the compiled ones, install qfmllr where "
            "there is a C compiler and leave QFMLLR_KERNELS unset"
        )
    kernels.keep_freed_memory()


class Program:
    """`function(job, *arguments, **groups)`, where each group is a Settings dataclass.

    In the usage, [X] is an argument that may be left out (it is then None) and X... a list.
    A group named `common` replaces Common, and is not passed to the function.
    """

    def __init__(
        self,
        function: Callable[..., None],
        usage: str,
        topic: Topic | None,
        groups: dict[str, type],
    ):
        self.common = groups.pop("common", Common)
        self.function, self.usage, self.topic, self.groups = function, usage, topic, groups
        self.description = inspect.cleandoc(function.__doc__ or "")
        self.summary = self.description.partition("\n")[0]
        self.settings = [
            each for group in (*groups.values(), self.common) for each in fields(group)
        ]

    def _arguments(self, given: tuple[str, ...]) -> list[Any] | None:
        """A value for each name in the usage, or None if there are too few words or too many."""
        names = self.usage.split()
        spare = len(given) - sum(not name.startswith("[") for name in names)
        if spare < 0:
            return None
        rest = list(given)
        arguments: list[Any] = []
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

    def run(self, name: str, words: list[str], lenient: bool = False) -> int:
        """Run under the given name. `lenient` is the job's policy under one of Kaldi's names."""
        parser = Parser(name, [*self.groups.values(), self.common], self.usage, self.description)
        if "--help" in words or "-h" in words:
            print(parser.help())
            return 0
        values = parser.parse(words)
        arguments = self._arguments(values["arguments"])
        if arguments is None:
            print(parser.help(), file=sys.stderr)
            raise QfmllrError(
                f"expected {self.usage or 'no arguments'}, got {len(values['arguments'])} arguments"
            )

        def build(group: type) -> Any:
            return group(**{declared.name: values[declared.name] for declared in fields(group)})

        with naming_flags(self.settings):
            common = build(self.common)
            groups = {key: build(group) for key, group in self.groups.items()}
            log.verbosity = common.verbose
            if not self.usage:  # it only prints, so it needs no job, nor the time to load numpy
                self.function(**groups)
                return 0
            if common.print_args:
                log.to_stderr(log.printable(shlex.join([name, *words])))
            if lenient:
                from qfmllr.workflow.drop_in.fused_pipes import FusingJob as Job
            else:
                from qfmllr.tables.job import Job  # type: ignore[assignment]

            _prepare_kernels()
            num_threads = common.num_threads or available_cores()
            with Job(common.binary, common.strict, num_threads, lenient) as job:
                job.may_be_empty = bool(os.environ.get("QFMLLR_ALLOW_EMPTY"))
                job.show_progress()
                self.function(job, *arguments, **groups)
        return 0


def program(
    usage: str, topic: Topic | None = None, /, **groups: type
) -> Callable[[Callable[..., None]], Program]:
    """Declare a program; its function's docstring is the help. Only stand-ins have no topic."""
    return lambda function: Program(function, usage, topic, groups)
