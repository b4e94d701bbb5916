"""Finds the programs: each is the module of its name in programs/."""

import os
from importlib import import_module
from typing import TYPE_CHECKING

from qfmllr.errors import QfmllrError

if TYPE_CHECKING:
    from qfmllr.cli.program import Program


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


def overview() -> str:
    lines = ["Usage: qfmllr PROGRAM [options] ARGUMENTS", "", "Programs (each takes --help):"]
    return "\n".join(lines + [f"  {n:22}{load_program(n).summary}" for n in program_names()])
