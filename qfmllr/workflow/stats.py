"""Adding up statistics that several jobs wrote, as files or as tables."""

from collections.abc import Iterator
from typing import Any

from qfmllr.errors import QfmllrError, located
from qfmllr.io.files import read_object
from qfmllr.io.kaldi.objects import to_bytes
from qfmllr.io.kaldi.readers import TableLookup, TableReader
from qfmllr.io.kaldi.specifiers import parse_rspecifier
from qfmllr.io.methods.eigenvoices import state_key, state_of
from qfmllr.io.methods.stats import STATS
from qfmllr.tables.job import Job


def _entries(rspecifier: str, states: range | None) -> Iterator[tuple[str, Any]]:
    """A table's entries. Through a script, those outside the range are never read."""
    if states and parse_rspecifier(rspecifier).is_script:
        with TableLookup(rspecifier, STATS) as script:
            for key in map(state_key, states):
                if (stats := script.get(key)) is None:
                    break
                yield key, stats
    else:
        with TableReader(rspecifier, STATS) as table:
            for key, stats in table:
                if not states or state_of(rspecifier, key) in states:
                    yield key, stats


def _added(total: Any, stats: Any, place: str) -> Any:
    if total is None:
        return stats
    with located(place):
        if type(total) is not type(stats):
            raise QfmllrError("the statistics are of different types")
        return total + stats


def add_files(job: Job, inputs: list[str], output: str) -> None:
    total = None
    for name in inputs:
        try:
            stats = read_object(name, STATS)
        except QfmllrError as error:
            raise QfmllrError(f"{error}; if it is a table, write 'ark:{name}'") from None
        total = _added(total, stats, f"'{name}'")
    job.save(output, STATS, total)
    job.totals(f"Summed {len(inputs)} files.")


def add_tables(job: Job, inputs: list[str], output: str, states: range | None) -> None:
    """Add entries of the same key. `states` keeps just those of i-vector statistics."""
    writer = job.write(output, STATS)
    sums: dict[str, Any] = {}
    empty = []
    for rspecifier in inputs:
        before = job.num_done
        for key, stats in _entries(rspecifier, states):
            sums[key] = _added(sums.get(key), stats, f"'{rspecifier}', key '{key}'")
            job.done()
        if job.num_done == before:
            empty.append(f"'{rspecifier}' " + ("has none of --states" if states else "is empty"))
    if not sums:
        raise QfmllrError(f"nothing was done: {empty[0]}")
    for message in empty:
        job.suspect(message)
    for key in sorted(sums, key=to_bytes):
        writer.write(key, sums[key])
    job.totals(f"Summed {job.num_done} entries of {len(inputs)} tables into {len(sums)}.")
