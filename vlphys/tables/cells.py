"""From a text file or a workbook to rows of cells, in each of the ways that it could be split."""

import csv
import datetime
import io
import re
import unicodedata
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from ..utils.errors import VlphysError, first_line
from ..utils.text_files import read_text

DELIMITERS = ",;\t| "
FROM_FULL_WIDTH = {ord(mark) + 0xFEE0: mark for mark in "0123456789.-+"}
WORKBOOKS = (".xlsx", ".xlsm")
MAX_ROWS, MAX_CELLS, MAX_LINE, MAX_WORKBOOK_BYTES = 12_000_000, 40_000_000, 10**6, 256 * 2**20
_DATE_BEFORE_TIME = re.compile(r"([0-9][-/.][0-9]{2,4}) (?=[0-9]{1,2}:[0-9]{2})")
Line = tuple[int, list[str]]  # its line in the file, and its cells
Lines = list[Line]


@dataclass(frozen=True)
class Parsing:
    """One way to split a file: by a delimiter, or as one sheet. `rows(limit)` yields those that are not blank."""

    name: str
    rows: Callable[[int | None], Iterator[Line]]


def parsings_of(path: Path, encoding: str | None = None) -> list[Parsing]:
    if path.suffix.lower() in WORKBOOKS:
        return _sheets(path)
    if path.suffix.lower() in (".xls", ".ods", ".numbers"):
        raise VlphysError(f"{path}: this kind of workbook is not read; save it as .xlsx or CSV")
    text = unicodedata.normalize("NFC", read_text(path, encoding))
    if text.count("\n") > MAX_ROWS or sum(map(text.count, ",;\t|\n")) > MAX_CELLS:
        raise VlphysError(f"{path}: has more than {MAX_ROWS:,} rows or {MAX_CELLS:,} cells, the limits; split it")
    return [Parsing(delimiter, partial(_split, path, text, delimiter)) for delimiter in DELIMITERS]


def _split(path: Path, text: str, delimiter: str, limit: int | None) -> Iterator[Line]:
    lines = (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))
    if delimiter == " ":  # a date stays with its time of day, and a serial monitor's arrow is no cell
        lines = (_DATE_BEFORE_TIME.sub("\\1\u00a0", line).replace(" -> ", " ") for line in lines)
    taken: list[str] = []  # the lines of the row that is being read
    reader = csv.reader(_whole(path, lines, taken), delimiter=delimiter, skipinitialspace=True, strict=False)
    width, has_quotes = 0, '"' in text
    try:
        for row in islice(reader, limit):
            rows = [row]
            # A quote that nothing closes takes the next rows into its cell. They show by being whole rows themselves.
            if has_quotes and width > 1 and "\n" in "".join(row) and _are_rows(taken, delimiter, width):
                rows = [line.split(delimiter) for line in taken]
            for back, found in zip(range(len(rows) - 1, -1, -1), rows, strict=True):
                width = max(width, len(found))
                if any(cells := [trimmed(cell) for cell in found]):
                    yield reader.line_num - back, cells
            taken.clear()
    except csv.Error as error:
        if "field limit" in str(error):
            problem = f"has a cell of more than {csv.field_size_limit():,} characters, the limit; check its quotes"
        else:
            problem = str(error)
        if not limit:
            raise VlphysError(f"{path}, line {reader.line_num - len(taken) + 1}: {problem}") from error


def _are_rows(lines: list[str], delimiter: str, width: int) -> bool:
    return all(line.count(delimiter) >= width - 1 for line in lines if line.strip())


def _whole(path: Path, lines: Iterator[str], taken: list[str]) -> Iterator[str]:
    for number, line in enumerate(lines, start=1):
        if len(line.rstrip("\n")) > MAX_LINE:
            raise VlphysError(
                f"{path}, line {number}: is longer than a million characters, the limit; use a row a sample"
            )
        taken.append(line)
        yield line


def _sheets(path: Path) -> list[Parsing]:
    import openpyxl

    with _reading_workbook(path):
        with zipfile.ZipFile(path) as archive:
            size = sum(part.file_size for part in archive.infolist())
        if size > MAX_WORKBOOK_BYTES:
            raise VlphysError(
                f"{path}: unpacks to too much, as the limit is {MAX_WORKBOOK_BYTES >> 20} MB; save it as CSV"
            )
        book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=True)
        visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    return [Parsing(f"sheet {sheet.title}", partial(_rows_of, path, sheet)) for sheet in visible]


def _rows_of(path: Path, sheet: Any, limit: int | None) -> Iterator[Line]:
    with _reading_workbook(path):
        sheet.reset_dimensions()  # some programs store a wrong size
        rows = ((line, list(map(_as_text, row))) for line, row in enumerate(sheet.iter_rows(values_only=True), start=1))
        yield from islice(((line, row) for line, row in rows if any(row)), limit)


@contextmanager
def _reading_workbook(path: Path) -> Iterator[None]:
    try:
        yield
    except VlphysError:
        raise
    except Exception as error:  # a damaged archive can fail in any way
        raise VlphysError(f"{path}: cannot be read as a workbook ({first_line(error)})") from error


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
    if cell[-1:].isdigit() and cell[0] in "-0123456789" and cell.isascii() and "\x00" not in cell:
        return cell
    cell = cell.replace("\u200b", "").replace("\ufeff", "").replace("\x00", "").translate(FROM_FULL_WIDTH).strip()
    if len(cell) > 1 and cell[0] == cell[-1] == "'":
        return cell[1:-1].strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else re.sub(r"^'(?=[-+=@0-9])", "", cell)
