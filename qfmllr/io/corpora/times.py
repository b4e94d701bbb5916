"""Times in a table's cells: 83.5, 83,5 or 1:23.5."""

import re
from collections.abc import Iterable

from qfmllr.errors import QfmllrError

_TIME = re.compile(
    r"((?P<hours>\d+):(?=\d+:))?((?P<minutes>\d+):)?"
    r"(?P<number>(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d{1,2})?)\s*(?P<unit>ms|s|sec)?",
    re.ASCII,
)
_THOUSANDS_SPACE = re.compile(r"(?<=\d)[\s'](?=\d{3})")  # as in 1 250
_BOTH_MARKS = re.compile(r"\d{1,3}(?P<thousands>[.,])\d{3}(?!(?P=thousands))[.,]\d+")  # 1,250.5
_AMBIGUOUS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


class TimeReader:
    """All the times of a table tell whether 1,250 has a decimal comma or counts thousands."""

    def __init__(self, cells: Iterable[str], delimiter: str):
        certain = [cell for cell in cells if not _AMBIGUOUS.fullmatch(cell)]
        marks = {match["thousands"] for cell in certain if (match := _BOTH_MARKS.fullmatch(cell))}
        self._thousands_mark = marks.pop() if len(marks) == 1 else None
        self._decimal_marks = {mark for mark in ".," if any(mark in cell for cell in certain)}
        if not self._decimal_marks:
            # Spreadsheets part cells by semicolons where the comma is the decimal mark.
            self._decimal_marks = {".", ","} if delimiter == ";" else {"."}

    def _without_thousands(self, cell: str, seconds_per_unit: float) -> str:
        if match := _BOTH_MARKS.fullmatch(cell):
            return cell.replace(match["thousands"], "")
        if _AMBIGUOUS.fullmatch(cell):
            mark = cell[-4]
            whole, decimal = cell.replace(mark, ""), cell.replace(mark, ".")
            if mark == self._thousands_mark:
                return whole
            if mark not in self._decimal_marks or seconds_per_unit < 1:
                raise QfmllrError(f"'{cell}' is ambiguous; write {whole} or {decimal}0")
        return _THOUSANDS_SPACE.sub("", cell)

    def seconds(self, cell: str, seconds_per_unit: float) -> float:
        if not (match := _TIME.fullmatch(self._without_thousands(cell, seconds_per_unit))):
            raise QfmllrError(f"'{cell[:40]}' is not a time; write seconds as 83.5, or as 1:23.5")
        number = float(match["number"].replace(",", "."))
        if match["minutes"]:
            return 3600 * int(match["hours"] or 0) + 60 * int(match["minutes"]) + number
        if match["unit"]:
            return number / 1000 if match["unit"] == "ms" else number
        return number * seconds_per_unit
