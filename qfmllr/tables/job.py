"""One run of a program: its tables, its count of work done and skipped, and its threads."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing
from typing import Any, TypeVar

import numpy as np

from qfmllr import log
from qfmllr.errors import QfmllrError
from qfmllr.io.files import put_object
from qfmllr.io.kaldi.compatibility import kaldi_compatible
from qfmllr.io.kaldi.readers import TableLookup, TableReader
from qfmllr.io.kaldi.tokens import Codec
from qfmllr.io.kaldi.writers import TableWriter
from qfmllr.io.outputs import Output, Staged
from qfmllr.progress import Advance, progress_bar
from qfmllr.tables.workers import threads_that_fit

T = TypeVar("T")
R = TypeVar("R")
Table = TypeVar("Table", bound=TableReader[Any] | TableLookup[Any])


class Job:
    """Opens a program's tables, counts its work, and ends them all in the safe order.

    Inputs are read to their ends first, so a late failure still counts. A program that read a
    table but did nothing fails. Only then do the output files appear, and the totals go to the log.

    Two flags set the policy on doubtful input. `strict` turns every skip into an error. `lenient`
    is for programs that run under Kaldi's names: they take what Kaldi takes, such as negative
    weights, and refuse what Kaldi refuses, where our own names would do otherwise.
    """

    def __init__(
        self, binary: bool = True, strict: bool = False, num_threads: int = 1, lenient: bool = False
    ):
        self.binary, self.num_threads = binary, threads_that_fit(num_threads)
        self.strict, self.lenient = strict, lenient
        self.may_be_empty = False  # true for one part of a larger task, whose whole is checked
        self.num_done = self.num_skipped = 0
        self._first_skip = ""
        self._inputs: list[TableReader[Any] | TableLookup[Any]] = []
        self._outputs: list[Staged] = []
        self._totals: list[str] = []
        self._cleanup = ExitStack()
        self._advance: Advance | None = None
        self._bar = self._cleanup.enter_context(ExitStack())

    @property
    def has_begun(self) -> bool:
        """Whether any table or output has been opened."""
        return bool(self._inputs or self._outputs)

    def adopt(self, table: Table) -> Table:
        """Make an open table one of the job's inputs."""
        self._inputs.append(table)
        self._cleanup.callback(table.abort)
        return table

    def read(self, rspecifier: str, codec: Codec[T]) -> TableReader[T]:
        return self.adopt(TableReader(rspecifier, codec))

    def lookup(self, rspecifier: str, codec: Codec[T]) -> TableLookup[T]:
        return self.adopt(TableLookup(rspecifier, codec))

    def write(self, wspecifier: str, codec: Codec[T]) -> TableWriter[T]:
        self._outputs.append(table := TableWriter(wspecifier, codec, self.binary))
        self._cleanup.callback(table.abort)
        return table

    def output(self, name: str) -> Output:
        """A file or pipe for bytes. Open it early, and a bad path fails before the work."""
        self._outputs.append(output := Output(name))
        self._cleanup.callback(output.abort)
        return output

    def save(self, name: str, codec: Codec[T], value: T) -> None:
        """Write a single object."""
        put_object(self.output(name), codec, value, self.binary)

    def done(self, count: int = 1) -> None:
        """Count utterances, or other keys, as done."""
        self.num_done += count
        if self._advance:
            self._advance(count)

    def show_progress(self, unit: str = "utterances", total: float | None = None) -> None:
        """On a terminal, let `done` advance a bar. It replaces any earlier bar of this job."""
        self.hide_progress()
        self._advance = self._bar.enter_context(progress_bar(unit, total))

    def hide_progress(self) -> None:
        """Remove the bar, for a program that draws its own."""
        self._bar.close()
        self._advance = None

    def suspect(self, message: str) -> None:
        """Report input that is probably wrong: a warning, or an error under --strict."""
        if self.strict:
            raise QfmllrError(message)
        log.warning(message)

    def skip(self, table: str, key: str, cause: str) -> None:
        """Count a key that cannot be used, and say why."""
        message = f"'{table}', key '{key}': {cause}"
        if any("\udc80" <= character <= "\udcff" for character in key):
            message += " (the key is not UTF-8; do the tables differ in encoding?)"
        self.suspect(message)
        self.num_skipped += 1
        self._first_skip = self._first_skip or message

    def totals(self, *lines: str) -> None:
        """Lines that end the log, once all has gone well."""
        self._totals += lines

    def map(self, function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
        """`map` on the job's threads, in order."""
        if self.num_threads == 1:
            return map(function, items)
        from qfmllr.tables.threads import threaded_map

        return self._cleanup.enter_context(closing(threaded_map(function, items, self.num_threads)))

    def __enter__(self) -> "Job":
        # Results are checked for NaN where they are used, so numpy's warnings would only be noise.
        self._cleanup.enter_context(np.errstate(all="ignore"))
        if self.lenient:
            self._cleanup.enter_context(kaldi_compatible())
        return self

    def close_inputs(self) -> None:
        for table in self._inputs:
            table.close()

    def require_work(self) -> None:
        """Read the inputs to their ends, and fail if nothing has been done."""
        self.close_inputs()
        if self._inputs and not self.num_done and not self.may_be_empty:
            if self._first_skip:
                cause = f"all {self.num_skipped} were skipped, first {self._first_skip}"
            else:
                read = [table for table in self._inputs if isinstance(table, TableReader)]
                cause = f"'{(read or self._inputs)[0].name}' is empty"
            raise QfmllrError(f"nothing was done: {cause}")

    def __exit__(self, kind: object, *_: object) -> None:
        with self._cleanup:
            if kind:
                return
            self.require_work()
            for output in self._outputs:
                output.prepare()
            for output in self._outputs:
                output.commit()
        for line in self._totals:
            log.info(line)
