"""A progress bar on standard error, which log lines do not break up."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from qfmllr import log

Advance = Callable[[float], object]


@contextmanager
def progress_bar(unit: str, total: float | None = None) -> Iterator[Advance]:
    """Gives a function that advances the bar. Nothing shows off a terminal, or in a quiet log."""
    if sys.stderr is None or not sys.stderr.isatty() or log.verbosity < 0:
        yield lambda amount: None
        return
    from tqdm import tqdm

    usual_sink = log.sink
    with tqdm(desc=log.program, total=total, unit=f" {unit}", leave=False, file=sys.stderr) as bar:
        log.sink = lambda line: tqdm.write(line, file=sys.stderr)
        try:
            yield bar.update
        finally:
            log.sink = usual_sink
