"""Running under one of Kaldi's names, and handing a job that we cannot start over to Kaldi.

The launcher has made the choices that need no Python. What remains is an option that our program
rejects, or a model that it cannot read. Nothing is handed over once a table has been opened.
"""

import copy
import os
import re
import signal
from importlib import import_module
from typing import Any, NoReturn

from qfmllr import log
from qfmllr.cli.catalog import load_program
from qfmllr.cli.kaldi.names import EXTRA_PROGRAMS, FMLLR_PROGRAMS, KALDI_PROGRAM
from qfmllr.cli.program import Program
from qfmllr.errors import QfmllrError

_NEGATIVE_MINIMUM = re.compile(r"^--fmllr[-_]min[-_]count=-[0-9.]+(e[-+]?[0-9]+)?$", re.I)


def _exec(path: str, arguments: list[str]) -> NoReturn:
    for number in (signal.SIGPIPE, signal.SIGXFSZ):  # which Python ignores
        signal.signal(number, signal.SIG_DFL)
    os.execv(path, [path, *arguments])


class StandInProgram:
    """One of our programs, or one from programs/kaldi/, run once under one of Kaldi's names."""

    def __init__(self, name: str):
        if name in EXTRA_PROGRAMS:
            module = import_module(f"qfmllr.cli.programs.kaldi.{name.replace('-', '_')}")
            self.program: Program = module.main
        else:
            self.program = load_program(name)
        self._kaldis_arguments: list[str] = []
        self._can_hand_over = True

    def _attempt(self, job: Any, first: str, *others: Any, **groups: Any) -> None:
        """The program's function, with a record of whether Kaldi's could still start afresh."""
        from qfmllr.io.rereading import rereadable

        self._can_hand_over = False
        model = rereadable(first) if self.program.usage.startswith("MODEL") else None
        if model:
            self._kaldis_arguments[self._kaldis_arguments.index(first)] = model
        try:
            self.program.function(job, model or first, *others, **groups)
        except QfmllrError:
            self._can_hand_over = model is not None and not job.has_begun
            raise

    def run(self, name: str, words: list[str]) -> int:
        """`words` are the options in the name's StandIn, if it has any, and then the user's."""
        kaldi = os.environ.pop(KALDI_PROGRAM, "")
        # A negative minimum means no minimum in Kaldi, but the default in our programs.
        ours = [_NEGATIVE_MINIMUM.sub("--fmllr-min-count=0", word) for word in words]
        if not kaldi:
            return self.program.run(name, ours, lenient=True)
        self._kaldis_arguments = words[len((FMLLR_PROGRAMS | EXTRA_PROGRAMS)[name].words[1:]) :]
        watched = copy.copy(self.program)
        watched.function = self._attempt
        try:
            return watched.run(name, ours, lenient=True)
        except QfmllrError as error:
            if not self._can_hand_over:
                raise
            log.info(f"Leaving this to '{kaldi}': {error}")
        _exec(kaldi, self._kaldis_arguments)
