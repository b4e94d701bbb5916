import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from qfmllr.cli.program import program
from qfmllr.errors import QfmllrError
from qfmllr.io.files import read_object
from qfmllr.io.objects import to_bytes
from qfmllr.io.readers import TableLookup, TableReader
from qfmllr.io.specifiers import is_table, parse_rspecifier
from qfmllr.settings import Settings, setting
from qfmllr.tables.job import Job
from qfmllr.workflow.ivectors import state_key, state_of
from qfmllr.workflow.stats import STATS


@dataclass(frozen=True)
class Options(Settings):
    states: str = setting(
        "", "Of i-vector statistics, add only these states, counted from 0.", metavar="FIRST:LAST"
    )


def _range(text: str) -> range:
    bounds = re.fullmatch(r"([0-9]{1,9}):([0-9]{1,9})", text)
    if not bounds or int(bounds[1]) > int(bounds[2]):
        raise QfmllrError(f"--states is {text!r}; it must be a range such as 0:99")
    return range(int(bounds[1]), int(bounds[2]) + 1)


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
            yield from (e for e in table if not states or state_of(rspecifier, e[0]) in states)


def _added(total: Any, stats: Any, place: str) -> Any:
    try:
        if total is not None and type(total) is not type(stats):
            raise QfmllrError("the statistics are of different types")
        return stats if total is None else total + stats
    except QfmllrError as error:
        raise QfmllrError(f"{place}: {error}") from None


def _add_files(job: Job, inputs: list[str], output: str) -> None:
    total = None
    for name in inputs:
        try:
            stats = read_object(name, STATS)
        except QfmllrError as error:
            raise QfmllrError(f"{error}; if it is a table, write 'ark:{name}'") from None
        total = _added(total, stats, f"'{name}'")
    job.save(output, STATS, total)
    job.totals(f"Summed {len(inputs)} files.")


def _add_tables(job: Job, inputs: list[str], output: str, states: range | None) -> None:
    writer, sums, empty = job.write(output, STATS), dict[str, Any](), []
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


@program("STATS-IN... STATS-OUT", options=Options)
def main(job: Job, inputs: list[str], output: str, options: Options) -> None:
    """Add tables of statistics, key by key; or plain files, such as those of est-cdf.

    The inputs are read one after another, and only the sums are held. The output is sorted.
    """
    if options.states or any(map(is_table, [*inputs, output])):
        _add_tables(job, inputs, output, _range(options.states) if options.states else None)
    else:
        _add_files(job, inputs, output)
