"""Prints docs/programs.md from the programs' own help: python -m qfmllr.cli.reference"""

from dataclasses import fields

import click

from qfmllr.cli.catalog import load_program, program_names
from qfmllr.cli.parser import options_of
from qfmllr.cli.program import Common
from qfmllr.tables.speech import SpeechOptions
from qfmllr.workflow.scoring import ScoringOptions

_INTRODUCTION = """\
# Programs

<!-- Written by `python -m qfmllr.cli.reference > docs/programs.md`; edit the programs instead. -->

Every program runs as `qfmllr PROGRAM`. The adaptation programs that `bin/` lists are also commands
of their own; the rest are not, so that none hides a Kaldi program of the same name.

Inputs come first and the output last. [Formats](formats.md) explains the arguments. An option is
`--name=value`, a bare `--flag` means `--flag=true`, and `_` may stand for `-`. Defaults are in
brackets. The log goes to standard error and ends in totals; the exit status is 0 only on success.
"""
_SHARED = {"Speech options": SpeechOptions, "Scoring options": ScoringOptions}


def _table(options: list[click.Option]) -> list[str]:
    def cell(text: str) -> str:
        return text.replace("|", "\\|")

    rows = [
        f"| `{' '.join(o.opts)}={cell(str(o.metavar))}` | {cell(str(o.help))} |" for o in options
    ]
    return ["", "| Option | Meaning |", "|---|---|", *rows] if rows else []


def reference() -> str:
    programs = {name: load_program(name) for name in program_names()}
    lines = [_INTRODUCTION, "| Program | Job |", "|---|---|"]
    lines += [f"| [`{name}`](#{name}) | {program.summary} |" for name, program in programs.items()]
    for title, group in {"Options of every program": Common, **_SHARED}.items():
        lines += ["", f"## {title}", *_table(options_of(fields(group)))]
    for name, program in programs.items():
        usage = f"{name} [options] {program.usage}".strip()
        description = program.description.replace("<", "\\<")
        lines += ["", f"## {name}", "", f"    {usage}", "", description]
        listed = {declared.name for declared in fields(Common)}
        for title, group in _SHARED.items():
            if any(issubclass(own, group) for own in program.groups.values()):
                lines += [
                    "",
                    f"It takes the [{title.lower()}](#{title.lower().replace(' ', '-')}).",
                ]
                listed |= {declared.name for declared in fields(group)}
        lines += _table(options_of([each for each in program.settings if each.name not in listed]))
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    print(reference(), end="")
