"""From a text file or a workbook to rows of cells, in each of the ways that it could be split."""

import csv
import datetime
import io
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from ...utils.errors import VlphysError, first_line
from ...utils.files import read_text

DELIMITERS = ",;\t| "
FROM_FULL_WIDTH = {ord(mark) + 0xFEE0: mark for mark in "0123456789.-+"}
WORKBOOKS = (".xlsx", ".xlsm")
Rows = list[tuple[int, list[str]]]  # each row's line in the file, and its cells


@dataclass(frozen=True)
class Reading:
    """One way to split a file: by a delimiter, or as one sheet. `rows(limit)` gives those that are not blank."""

    name: str
    rows: Callable[[int | None], Rows]


def readings_of(path: Path, encoding: str | None = None) -> list[Reading]:
    if path.suffix.lower() in WORKBOOKS:
        return _sheets(path)
    if path.suffix.lower() in (".xls", ".ods", ".numbers"):
        raise VlphysError(f"{path}: this kind of workbook is not read; save it as .xlsx or CSV")
    text = unicodedata.normalize("NFC", read_text(path, encoding))
    return [Reading(delimiter, partial(_split, path, text, delimiter)) for delimiter in DELIMITERS]


def _split(path: Path, text: str, delimiter: str, limit: int | None) -> Rows:
    if delimiter == " ":  # a date stays with its time of day, and a serial monitor's arrow is no cell
        text = re.sub(r"([0-9][-/.][0-9]{2,4}) (?=[0-9]{1,2}:[0-9]{2})", "\\1\u00a0", text).replace(" -> ", " ")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=False)
    try:
        rows = [(reader.line_num, [trimmed(cell) for cell in row]) for row in islice(reader, limit)]
    except csv.Error as error:
        if limit:
            return []
        raise VlphysError(f"{path}, line {reader.line_num}: {error}") from error
    return [(line, row) for line, row in rows if any(row)]


def _sheets(path: Path) -> list[Reading]:
    import openpyxl

    try:
        with path.open("rb") as file:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = {sheet.title: _rows_of(sheet) for sheet in book.worksheets if sheet.sheet_state == "visible"}
    except Exception as error:  # a damaged archive can fail in any way
        raise VlphysError(f"{path}: cannot be read as a workbook ({first_line(error)})") from error
    return [Reading(f"sheet {name}", partial(_first, rows)) for name, rows in sheets.items()]


def _rows_of(sheet: Any) -> Rows:
    sheet.reset_dimensions()  # some programs store a wrong size
    rows = [(line, list(map(_as_text, row))) for line, row in enumerate(sheet.iter_rows(values_only=True), start=1)]
    return [(line, row) for line, row in rows if any(row)]


def _first(rows: Rows, limit: int | None) -> Rows:
    return rows[:limit]


def _as_text(value: object) -> str:
    if isinstance(value, datetime.datetime | datetime.time):
        return value.isoformat(timespec="microseconds")
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    if isinstance(value, float) and re.fullmatch(r"-?[1-9][0-9]{0,2}\.[0-9]{3}", repr(value)):
        return f"{value!r}0"  # so that its point cannot be taken for a thousands mark
    return "" if value is None else trimmed(unicodedata.normalize("NFC", str(value)))


def trimmed(cell: str) -> str:
    """Without white space, invisible marks, single quotes, or the `="..."` and apostrophe that keep a cell as text."""
    cell = cell.replace("\u200b", "").replace("\ufeff", "").replace("\x00", "").translate(FROM_FULL_WIDTH).strip()
    if len(cell) > 1 and cell[0] == cell[-1] == "'":
        return cell[1:-1].strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else re.sub(r"^'(?=[-+=@0-9])", "", cell)
