"""Prints docs/programs.md from the programs' own help: python -m qfmllr.cli.reference"""

from collections.abc import Sequence
from dataclasses import Field, fields
from typing import Any

from qfmllr.cli.catalog import programs_by_topic
from qfmllr.cli.parser import options_of
from qfmllr.cli.program import Common, Program
from qfmllr.settings import DEFAULT_HEADING, by_heading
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


def _table(settings: Sequence[Field[Any]], heading: str = DEFAULT_HEADING) -> list[str]:
    def cell(text: str) -> str:
        return text.replace("|", "\\|")

    rows = [
        f"| `{' '.join(o.opts)}={cell(str(o.metavar))}` | {cell(str(o.help))} |"
        for o in options_of(settings)
    ]
    return ["", f"| {heading} | Meaning |", "|---|---|", *rows] if rows else []


def _section(name: str, program: Program) -> list[str]:
    usage = f"{name} [options] {program.usage}".strip()
    description = program.description.replace("<", "\\<")
    lines = ["", f"## {name}", "", f"    {usage}", "", description]
    listed: set[str] = set()
    for title, group in _SHARED.items():
        if any(issubclass(own, group) for own in program.groups.values()):
            lines += ["", f"It takes the [{title.lower()}](#{title.lower().replace(' ', '-')})."]
            listed |= {declared.name for declared in fields(group)}
    if program.common is not Common:
        lines += ["", "Its `--num-threads` is by default the number of cores that it may use."]
    for heading, settings in by_heading(program.groups.values()).items():
        lines += _table([each for each in settings if each.name not in listed], heading)
    return lines


def reference() -> str:
    lines = [_INTRODUCTION.rstrip()]
    programs: dict[str, Program] = {}
    for topic, own in programs_by_topic().items():
        lines += ["", f"| {topic} | |", "|---|---|"]
        lines += [f"| [`{name}`](#{name}) | {program.summary} |" for name, program in own.items()]
        programs |= own
    for title, group in {Common.heading: Common, **_SHARED}.items():
        lines += ["", f"## {title}", *_table(fields(group))]
    for name in sorted(programs):
        lines += _section(name, programs[name])
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    print(reference(), end="")
