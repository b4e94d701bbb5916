"""Tab-separated tables that people open in spreadsheets."""

import csv
import io
from collections.abc import Iterable, Sequence

from qfmllr.io.kaldi.objects import to_bytes
from qfmllr.io.outputs import Output
from qfmllr.log import printable

Cell = str | int | float | None


def _text(cell: Cell) -> str:
    if cell is None:
        return ""
    if isinstance(cell, float):
        return f"{cell:.2f}"
    if isinstance(cell, int):
        return str(cell)
    # A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first.
    return "'" + printable(cell) if cell.startswith(("=", "+", "-", "@")) else printable(cell)


def write_tsv(path: str, rows: Iterable[Sequence[Cell]]) -> None:
    """Text stays text, on one line. Real numbers get two decimals, and None an empty cell."""
    table = io.StringIO()
    writer = csv.writer(table, delimiter="\t", lineterminator="\n")
    writer.writerows(map(_text, row) for row in rows)
    with Output(path) as output:
        output.write(to_bytes(table.getvalue()))
