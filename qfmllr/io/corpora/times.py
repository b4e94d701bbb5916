"""Times in a table's cells: 83.5, 83,5 or 1:23.5."""

import re
from collections.abc import Iterable

from qfmllr.errors import QfmllrError

_TIME = re.compile(
    r"((?P<hours>\d+):(?=\d+:))?((?P<minutes>\d+):)?"
    r"(?P<number>(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d{1,2})?)\s*(?P<unit>ms|s|sec)?",
    re.ASCII,
)
_MAY_BE_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


class TimeReader:
    """All the times of a table tell whether 1,250 has a decimal comma or counts thousands."""

    def __init__(self, cells: Iterable[str], delimiter: str):
        certain = [cell for cell in cells if not _MAY_BE_THOUSANDS.fullmatch(cell)]
        self._decimal_marks = {mark for mark in ".," if any(mark in cell for cell in certain)}
        if not self._decimal_marks:
            # Spreadsheets part cells by semicolons where the comma is the decimal mark.
            self._decimal_marks = {".", ","} if delimiter == ";" else {"."}

    def seconds(self, cell: str, seconds_per_unit: float) -> float:
        if not (match := _TIME.fullmatch(cell)):
            raise QfmllrError(f"'{cell[:40]}' is no time; write seconds as 83.5, or as 1:23.5")
        if _MAY_BE_THOUSANDS.fullmatch(cell):
            mark = cell[-4]
            if mark not in self._decimal_marks or seconds_per_unit < 1:
                whole, decimal = cell.replace(mark, ""), cell.replace(mark, ".")
                raise QfmllrError(f"'{cell}' is ambiguous; write {whole} or {decimal}0")
        number = float(match["number"].replace(",", "."))
        if match["minutes"]:
            return 3600 * int(match["hours"] or 0) + 60 * int(match["minutes"]) + number
        if match["unit"]:
            return number / 1000 if match["unit"] == "ms" else number
        return number * seconds_per_unit
