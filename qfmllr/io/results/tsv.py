"""Tab-separated tables that people open in spreadsheets."""

from collections.abc import Iterable, Sequence
from functools import lru_cache

from qfmllr.io.kaldi.objects import to_bytes
from qfmllr.io.outputs import Output
from qfmllr.log import printable

Cell = str | int | float | None


@lru_cache(1 << 14)
def text_cell(text: str) -> str:
    """Text that stays text, on one line, and in quotes if it holds any."""
    # A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first.
    shown = "'" + printable(text) if text.startswith(("=", "+", "-", "@")) else printable(text)
    return '"' + shown.replace('"', '""') + '"' if '"' in shown else shown


def _cell(cell: Cell) -> str:
    if isinstance(cell, str):
        return text_cell(cell)
    return "" if cell is None else f"{cell:.2f}" if isinstance(cell, float) else str(cell)


def write_tsv(path: str, rows: Iterable[Sequence[Cell]]) -> None:
    """Real numbers get two decimals, and None an empty cell."""
    with Output(path) as output:
        output.write(to_bytes("".join("\t".join(map(_cell, row)) + "\n" for row in rows)))
