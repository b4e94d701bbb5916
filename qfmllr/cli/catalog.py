"""Finds the programs: each is the module of its name in programs/."""

import os
from importlib import import_module
from typing import TYPE_CHECKING

from qfmllr.errors import QfmllrError

if TYPE_CHECKING:
    from qfmllr.cli.program import Program

_INTRODUCTION = """\
Usage: qfmllr PROGRAM [options] ARGUMENTS

Speaker adaptation for Kaldi and Montreal Forced Aligner models. For example, this adapts the
model in exp/tri3 to each speaker in recordings/, and writes features and word times to out/:

  qfmllr adapt exp/tri3 recordings out

'qfmllr PROGRAM --help' explains a program, and 'qfmllr --version' prints the version.
"""


def program_names() -> list[str]:
    files = os.listdir(os.path.join(os.path.dirname(__file__), "programs"))
    modules = [file[:-3] for file in files if file.endswith(".py") and not file.startswith("_")]
    return sorted(module.replace("_", "-") for module in modules)


def load_program(name: str) -> "Program":
    if name not in program_names():
        from difflib import get_close_matches

        guess = "".join(
            f"did you mean {near}? " for near in get_close_matches(name, program_names(), 1)
        )
        raise QfmllrError(f"there is no program '{name}'; {guess}'qfmllr --help' lists them")
    program: Program = import_module(f"qfmllr.cli.programs.{name.replace('-', '_')}").main
    return program


def programs_by_topic() -> dict[str, dict[str, "Program"]]:
    from qfmllr.cli.program import Topic

    sections: dict[str, dict[str, Program]] = {topic.value: {} for topic in Topic}
    for name in program_names():
        program = load_program(name)
        heading = program.topic.value if program.topic else "Other programs"
        sections.setdefault(heading, {})[name] = program
    return sections


def overview() -> str:
    """The text of `qfmllr --help`."""
    import click

    page = click.HelpFormatter(width=100)
    page.write(_INTRODUCTION)
    column = max(map(len, program_names()))
    for heading, programs in programs_by_topic().items():
        with page.section(heading):
            page.write_dl([(name.ljust(column), each.summary) for name, each in programs.items()])
    return page.getvalue().rstrip("\n")
