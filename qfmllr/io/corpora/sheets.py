"""CSV, TSV and JSON Lines as a header and rows of text, however they were saved."""

import contextlib
import csv
import json
import re
from collections.abc import Iterator
from itertools import zip_longest
from typing import Any, NamedTuple

from qfmllr.errors import QfmllrError
from qfmllr.io.corpora.columns import Chosen, path_names, roles_in

_DELIMITERS = "\t;,|"
_MOST_TITLE_LINES = 50
_QUOTED = re.compile(r'"((?:[^"]|"")*)"')
_AUDIO_NAME = re.compile(r"\w\.(wav|flac|mp3|ogg|opus|m4a|mp4|sph)\b", re.IGNORECASE)
_TIME = re.compile(r"\d[\d:.,]*([eE][-+]?\d+)?")
_JSON_START = re.compile(r'\s*(\[\s*)?\{\s*"')


class NoHeader(QfmllrError):
    """The file may be a table of something else."""


class Row(NamedTuple):
    line: int  # counted from 1
    cells: list[str]


class Sheet(NamedTuple):
    header: list[str]
    rows: list[Row]  # each has a cell for every column, and none is wholly empty
    delimiter: str = ""  # empty for JSON
    is_ljspeech: bool = False


def _json_cell(value: Any, line: int) -> str:
    if isinstance(value, dict):  # as the datasets library exports audio
        value = value.get("path")
    text = "" if value is None else str(value).strip()
    try:
        text.encode(errors="surrogateescape")
    except UnicodeError:
        raise QfmllrError(f"line {line} has an escape for half of a character") from None
    return text


def _json_objects(text: str) -> Iterator[tuple[int, Any]]:
    """Each with its line number. They may follow one another, or be the items of one list."""
    decoder = json.JSONDecoder(parse_int=str, parse_float=str)  # speaker 1.10 is not 1.1
    between = re.compile(r"[\s,\[\]]*")
    position, line = 0, 1
    while (gap := between.match(text, position)) and (start := gap.end()) < len(text):
        line += text.count("\n", position, start)
        try:
            value, position = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            raise QfmllrError(f"line {error.lineno} is not JSON: {error.msg}") from None
        except RecursionError:
            raise QfmllrError(f"line {line} is nested too deeply") from None
        yield line, value
        line += text.count("\n", start, position)


def _json_sheet(text: str, chosen: Chosen) -> Sheet:
    objects = list(_json_objects(text))
    for line, value in objects:
        if not isinstance(value, dict):
            raise QfmllrError(f"line {line} must be an object in braces")
    header = list(dict.fromkeys(name for _, value in objects for name in value))
    if "path" not in roles_in(header, chosen):
        raise NoHeader(f"no object has a path, named {path_names(chosen)}")
    rows = [Row(n, [_json_cell(value.get(name), n) for name in header]) for n, value in objects]
    return Sheet(header, [row for row in rows if any(row.cells)])


def _unquoted(cell: str) -> str:
    """Without the quotes that a spreadsheet puts around a whole cell."""
    match = _QUOTED.fullmatch(cell := cell.strip())
    return match[1].replace('""', '"').strip() if match else cell


def _find_header(lines: list[str], chosen: Chosen, needed: str = "path") -> tuple[int, str] | None:
    """The index of the line that names a role and the most other columns, and its delimiter."""
    lines, delimiters = lines[:_MOST_TITLE_LINES], _DELIMITERS
    filled = [line for line in lines if line.strip()]
    if filled and "|" in filled[0] and 2 * sum("|" in line for line in filled) > len(filled):
        # As in LJSpeech, there may be no header. No word of a transcript must pass for one.
        widths = (sum(map(bool, map(str.strip, line.split("|")))) for line in lines)
        first_row = next((index for index, width in enumerate(widths) if width > 1), len(lines))
        lines, delimiters = lines[: first_row + 1], "|"
    best, most_roles = None, 0
    for index, line in enumerate(lines):
        for delimiter in sorted(delimiters, key=lambda each: each not in line):
            roles = roles_in(line.split(delimiter), chosen)
            if needed in roles and len(roles) > most_roles:
                best, most_roles = (index, delimiter), len(roles)
    return best


def _quoted_rows(
    lines: list[str], first_line: int, delimiter: str, strict: bool = False
) -> Iterator[Row]:
    """As spreadsheets write them: a cell in quotes may hold delimiters and line breaks."""
    ended = (line + "\n" for line in lines)
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = first_line
    try:
        for cells in reader:
            for cell in cells:
                later_lines = cell.partition("\n")[2]
                if delimiter in later_lines and _AUDIO_NAME.search(later_lines):
                    raise csv.Error("the next rows become part of that cell")
            yield Row(line, [cell.strip() for cell in cells])
            line = first_line + reader.line_num
    except csv.Error as error:
        raise QfmllrError(f"line {line} opens a quote that it does not close: {error}") from None


def _split_rows(lines: list[str], first_line: int, delimiter: str) -> list[Row]:
    """The header's row, and all after it."""
    if delimiter not in "\t|":
        return list(_quoted_rows(lines, first_line, delimiter))
    # As in Common Voice, a quote may be part of the text, and be unpaired. So quotes join lines or
    # cells only if the lines differ in their number of cells, and the quotes pair up.
    filled = [(number, line) for number, line in enumerate(lines, first_line) if line.strip()]
    if len({line.count(delimiter) for _, line in filled}) > 1:
        with contextlib.suppress(QfmllrError):
            return list(_quoted_rows(lines, first_line, delimiter, strict=True))
    return [Row(number, list(map(_unquoted, line.split(delimiter)))) for number, line in filled]


def _delimited_sheet(lines: list[str], header_index: int, delimiter: str) -> Sheet:
    (_, header), *rows = _split_rows(lines[header_index:], header_index + 1, delimiter)
    kept = []
    for line, cells in rows:
        if any(cells[len(header) :]):
            raise QfmllrError(
                f"line {line} has {len(cells)} cells, but the header has {len(header)}; "
                f"a cell that holds {delimiter!r} must be in double quotes"
            )
        cells = (cells + [""] * len(header))[: len(header)]
        if any(cells) and cells != header:  # tables that were joined repeat their header
            kept.append(Row(line, cells))
    return Sheet(header, kept, delimiter)


def _ljspeech_sheet(lines: list[str]) -> Sheet:
    """No header, and ID|TEXT or ID|TEXT|NORMALIZED TEXT on each line."""
    rows = []
    for number, line in enumerate(lines, 1):
        name, *texts = map(_unquoted, line.split("|"))
        if not (name or any(texts)) or name == "sep=":
            continue
        while len(texts) > 2 and not texts[-1]:
            texts.pop()
        if not 1 <= len(texts) <= 2:
            raise QfmllrError(
                f"line {number} is not ID|TEXT or ID|TEXT|NORMALIZED TEXT, as in LJSpeech; "
                "for other columns, add a header such as path|speaker|text"
            )
        rows.append((number, name, texts))
    pairs = [texts for _, _, texts in rows if len(texts) == 2 and all(texts)]
    if 2 * sum((" " in first) != (" " in second) for first, second in pairs) > len(rows):
        raise QfmllrError(
            "its second and third columns are not one text twice, as in LJSpeech; "
            "add a header such as path|speaker|text"
        )
    cells = [Row(number, [name, texts[-1] or texts[0]]) for number, name, texts in rows]
    return Sheet(["path", "text"], cells, "|", is_ljspeech=True)


def _timed_sheet(lines: list[str], delimiter: str) -> Sheet | None:
    """No header; and on each line up to two names, some times and a text.

    FAVE, ELAN and Audacity write these. ELAN may give each time in several forms.
    """
    lines = ["" if line.lstrip('"').startswith(("#", "file:", "\\")) else line for line in lines]
    rows = [row for row in _split_rows(lines, 1, delimiter) if any(row.cells)]
    timed = [cells for _, cells in rows if sum(map(bool, map(_TIME.fullmatch, cells))) > 1]
    if not timed or 2 * len(timed) < len(rows):
        return None
    # A name may be a number, so the times are the last run of columns that hold only numbers.
    columns = list(zip_longest(*timed, fillvalue=""))
    is_time = "".join("t" if all(map(_TIME.fullmatch, own)) else "-" for own in columns)
    if not (match := re.fullmatch(r"(t?-{0,2}?)(t{2,})-+", is_time)):
        return None
    start, text = match.span(2)
    forms = [(":" in cell, cell.isdigit()) for cell in timed[0][start:text]]
    end = start + (forms.index(forms[0], 1) if forms[3:] and forms[0] in forms[1:] else 1)
    header = [*["tier", "speaker", ""][:start], *[""] * (len(columns) - start)]
    header[start], header[end], header[text] = "start", "end", "text"
    rows = [Row(number, (cells + [""] * len(header))[: len(header)]) for number, cells in rows]
    return Sheet(header, rows, delimiter)


def parse_turns_sheet(text: str, chosen: Chosen) -> Sheet | None:
    """A table about one recording, which needs no paths. None if the text is no such table."""
    lines = text.split("\n")
    if found := _find_header(lines, chosen, needed="text"):
        index, delimiter = found
        if len(roles_in(lines[index].split(delimiter), chosen)) > 1:
            return _delimited_sheet(lines, index, delimiter)
    sheets = (_timed_sheet(lines, each) for each in ("\t" if "\t" in text else ";,"))
    return next(filter(None, sheets), None)


def parse_sheet(text: str, chosen: Chosen) -> Sheet:
    """Errors name the line, and leave the file's name to the caller."""
    if _JSON_START.match(text):
        return _json_sheet(text, chosen)
    lines = text.split("\n")
    if found := _find_header(lines, chosen):
        return _delimited_sheet(lines, *found)
    first = next(filter(str.strip, lines), "")
    if "|" in first and "path" not in chosen:
        return _ljspeech_sheet(lines)
    raise NoHeader(
        f"no header names a column of paths, such as {path_names(chosen)}; "
        + (f"its first line is '{first[:80]}'" if first else "it is empty")
    )
