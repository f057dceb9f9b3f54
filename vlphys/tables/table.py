"""A table's header and columns, under any title, in any letter case and with any decimal mark."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice, takewhile
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
from numpy.dtypes import StringDType

from ..utils.errors import VlphysError
from ..utils.parallel import progress
from ..utils.text_files import encodings_of, read_text
from .cells import WORKBOOKS, Line, Lines, Parsing, parsings_of, trimmed

BLANKS = {"", "nan", "inf", "-inf", "infinity", "na", "n/a", "#n/a", "null", "none", "-"}
MAX_TITLE_LINES, ROWS_LOOKED_AT, BLOCK_ROWS = 60, 8, 20_000
PACKED_TIME = r"((?:19|20)[0-9]{2})-?([01][0-9])-?([0-3][0-9])[T_ -]?([0-2][0-9])[-_]?([0-5][0-9])[-_]?([0-5][0-9])"
_VALUE = re.compile(
    r"[-+\u2212]?[.,]?[0-9][0-9.,' \u00a0\u202f]*([eE][+-]?[0-9]+)?(m?s)?|[^;\t|]*[0-9]:[0-9]{2}[^;\t|]*|" + PACKED_TIME
)
_REMARK = re.compile(r"#(\s|$)|//|```")
_SUMMARY = re.compile(r"(grand )?total|sum|mean|average", re.I)
_UNIT = re.compile(r"[\[(].*[\])]|[mnuµμk]?(s|sec|v|hz|a)|a\.?u\.?|bpm|fps|mmhg|%|°?c|1/min|units?|text|path|-", re.I)
_THOUSANDS_SPACE = re.compile(r"(?<=[0-9])[\s'](?=[0-9]{3})")
_LAST_MARK = re.compile(r"[+-]?[0-9.,]*?([.,])[0-9]+([eE][+-]?[0-9]+)?")
_THOUSANDS = {mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}([{mark}][0-9]{{3}})+") for mark in ".,"}
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")

NUMBERS = ("fps", "heart_rate_bpm", "reference_rate_hz", "reference_start_s", "breathing_rate_per_min")
MANIFEST_COLUMNS = ("video", "subject", "reference", "reference_column", "breathing_column", "split", *NUMBERS)

PACKED_TIME += r"(?:[-_.,]([0-9]+)|([0-9]{3}))?"  # a date and a time without colons, as in a file's name


@dataclass(frozen=True)
class Table:
    """A table as it was written.

    Attributes:
        columns: The cells of each column as text, by its plain name: a list, or in a table of numbers an array.
        lines: Each row's line in the file.
        title: The lines above the header.
        headings: Each name as it was written.
        units: What a row of units under the header says.
        delimiter: What parts the cells in a text file.
    """

    path: Path
    columns: dict[str, Any]
    lines: Any
    title: tuple[str, ...] = ()
    headings: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    delimiter: str = ""

    def numbers(self, name: str) -> np.ndarray:
        """A column as floats, NaN where blank. Raises where a comma or a point could be read two ways."""
        marks = self._marks(name)
        if len(marks) != 1 and any("," in cell or "." in cell for cell in self._cells(name)):
            # Every mark in this column could group thousands: the other columns may tell.
            elsewhere = set().union(*map(self._marks, self.columns))
            if marks or len(elsewhere) > 1 or (not elsewhere and any("," in cell for cell in self._cells(name))):
                row, cell = next((row, cell) for row, cell in enumerate(self._cells(name)) if "," in cell or not marks)
                raise self.error(row, f"{name} {cell!r} is ambiguous; use one decimal mark and no thousands mark")
            marks = elsewhere or {"."}
        if (plain := self._plain_numbers(name)) is not None and marks != {","}:
            return plain
        decimal, grouping = (",", ".") if marks == {","} else (".", ",")
        values = np.full(len(self.columns[name]), np.nan)
        for row, cell in enumerate(self._cells(name)):
            if _NUMBER.fullmatch(text := cell.replace(grouping, "").replace(decimal, ".")):
                values[row] = float(text)
            elif cell.lower() not in BLANKS:
                raise self.error(row, f"{name} {self.columns[name][row]!r} is not a number")
        return np.where(np.isinf(values), np.nan, values)

    def texts(self, name: str) -> list[str]:
        """A column's cells, with a decimal point in place of each decimal comma if they are all numbers."""
        cells = self.columns[name]
        are_numbers = all(re.fullmatch(r"-?[0-9]+(,[0-9]+)?", cell) or cell.lower() in BLANKS for cell in cells)
        is_clear = any(re.search(r"^-?0,|,([0-9]{1,2}|[0-9]{4,})$", cell) for cell in cells)
        return (
            [cell.replace(",", ".") for cell in cells] if are_numbers and is_clear and self.delimiter != "," else cells
        )

    def _plain_numbers(self, name: str) -> np.ndarray | None:
        """The column, if each cell is a number as Python writes it. That is far quicker to tell."""
        cells = np.asarray(self.columns[name], StringDType())
        try:
            values = None if (np.strings.find(cells, "_") >= 0).any() else cells.astype(float)
        except ValueError:
            return None
        return None if values is None else np.where(np.isinf(values), np.nan, values)

    def _marks(self, name: str) -> set[str]:
        """The decimal marks of a column. Plain numbers can show only a point, so the first one settles it."""
        marks = _decimal_marks(self._cells(name))
        return set(marks if self._plain_numbers(name) is None else islice(marks, 1))

    def _cells(self, name: str) -> Iterator[str]:
        """Without spaces between thousands. A cell may repeat its column's unit."""
        unit = name.rpartition("_")[2]
        for cell in self.columns[name]:
            cell = _THOUSANDS_SPACE.sub("", cell).replace("\u2212", "-")
            yield cell.removesuffix(unit).rstrip() if unit in ("s", "ms") else cell

    def error(self, row: int, problem: str) -> VlphysError:
        return VlphysError(f"{self.path}, line {self.lines[row]}: {problem}")


def plain_name(cell: str) -> str:
    """ "Time (s)" and "TIME_S" both become "time_s"."""
    return re.sub(r"[\W_]+", "_", cell.lower()).strip("_")


def read_table(path: Path, known_columns: Collection[str], encoding: str | None = None) -> Table:
    """The table under the line that names the most of `known_columns`; lines above it are a title."""
    parsings = parsings_of(path, encoding)
    found = _find_header(parsings, known_columns.__contains__, of_numbers=False)
    if found is None:
        for parsing in parsings[:1]:
            list(islice(parsing.rows(None), MAX_TITLE_LINES))  # to name a line that is past a limit
        seen = next((" ".join(row)[:80] for parsing in parsings for _, row in parsing.rows(MAX_TITLE_LINES)), "")
        raise VlphysError(
            f"{path}: found no header with a column such as {', '.join(known_columns)}; it begins {seen!r}"
        )
    return _table(path, *found, of_numbers=False)


def read_numeric_table(path: Path, is_known: Callable[[str], bool]) -> Table:
    """A table of numbers and times, with any header or none. A row of units under the header joins the names."""
    parsings = parsings_of(path)
    found = _find_header(parsings, is_known, of_numbers=True) or _find_values(parsings)
    if found is None and (turned := _turned(parsings)):
        parsings = [turned]
        found = _find_header(parsings, is_known, of_numbers=True) or _find_values(parsings)
    if found is None:
        for parsing in parsings[:1]:
            list(islice(parsing.rows(None), MAX_TITLE_LINES))  # to name a line that is past a limit
        raise VlphysError(f"{path}: found no rows of numbers; give a table with a time and a pulse column")
    return _table(path, *found, of_numbers=True)


def _turned(parsings: list[Parsing]) -> Parsing | None:
    """A signal that was saved as one long row, as a column."""
    for parsing in sorted(parsings, key=lambda parsing: parsing.name in (",", " ")):
        rows = list(parsing.rows(2))
        if len(rows) == 1 and len(cells := rows[0][1]) > ROWS_LOOKED_AT and _holds_values(cells[1:]):
            column = [(rows[0][0], [cell or "nan"]) for cell in cells[: _width(cells)]]
            return Parsing("row", lambda limit: iter(column[:limit]))  # noqa: B023
    return None


def _table(path: Path, parsing: Parsing, start: int, has_header: bool, of_numbers: bool) -> Table:
    """Rows are taken in blocks, so that a long table is never held as Python strings."""
    coming = parsing.rows(None)
    title, rows = tuple(" ".join(row) for _, row in islice(coming, start)), list(islice(coming, BLOCK_ROWS))
    header = rows.pop(0)[1] if has_header else [f"column {n + 1}" for n in range(_width(rows[0][1]))]
    names, units = [plain_name(cell) for cell in header], list[str]()
    rows = [(line, row) for line, row in rows if row != header]  # a header repeats where files were joined
    while has_header and rows and _holds_units(rows[0][1], of_numbers):
        units = [*rows.pop(0)[1], *[""] * len(names)]
        names = [plain_name(f"{n} {unit}") if n and of_numbers else n for n, unit in zip(names, units, strict=False)]
    if twice := [name for name, count in Counter(names).items() if name and count > 1]:
        raise VlphysError(f"{path}: two columns are named {twice[0]}; rename one")
    width, blocks = _width(names), []
    with progress(chain(rows, coming), f"Reading {path.name}", "row") as counted:
        for block, is_last in _in_blocks((n, row) for n, row in counted if row != header and not _REMARK.match(row[0])):
            if of_numbers and width > 1 and len(block) > ROWS_LOOKED_AT:
                is_cut_off = is_last and len(block[-1][1]) < len(block[-2][1])  # the recorder stopped within a line
                block = block[:-1] if is_cut_off else block
                block = [(line, row) for line, row in block if len(row) > 1 or _VALUE.match(row[0])]  # not an event
            blocks.append(_as_columns(path, _without_footer(block, of_numbers) if is_last else block, width, parsing))
    lines = np.concatenate([own for own, _ in blocks])
    if not len(lines):
        raise VlphysError(f"{path}: has a header and no rows")
    columns = {name: np.concatenate([cells[n] for _, cells in blocks]) for n, name in enumerate(names) if name}
    headings, stated = dict(zip(names, header, strict=True)), dict(zip(names, map(plain_name, units), strict=False))
    columns = columns if of_numbers else {name: cells.tolist() for name, cells in columns.items()}
    return Table(path, columns, lines, title, headings, stated, parsing.name)


def _in_blocks(rows: Iterator[Line]) -> Iterator[tuple[Lines, bool]]:
    """Each with whether it is the last. That one is never a short remnant, so it holds any footer whole."""
    block = list(islice(rows, BLOCK_ROWS))
    while len(following := list(islice(rows, BLOCK_ROWS))) == BLOCK_ROWS:
        yield block, False
        block = following
    yield block + following, True


def _as_columns(path: Path, rows: Lines, width: int, parsing: Parsing) -> tuple[np.ndarray, list[np.ndarray]]:
    """The rows' lines in the file, and the text of each column."""
    for line, row in rows:
        if len(row) > width and any(row[width:]):
            raise VlphysError(
                f"{path}, line {line}: has more cells than the header's {width}; "
                f"put quotes around a value with {parsing.name!r} in it"
            )
    columns = [np.array([row[n] if n < len(row) else "" for _, row in rows], StringDType()) for n in range(width)]
    return np.array([line for line, _ in rows], np.int32), columns


def _without_footer(rows: Lines, of_numbers: bool) -> Lines:
    """A footer is a row of totals, or a few rows under many, with words where the first row's first number stands."""
    column = next((n for n, cell in enumerate(rows[0][1]) if _VALUE.fullmatch(cell)), None) if rows else None

    def is_footer(row: list[str]) -> bool:
        if _SUMMARY.fullmatch(row[0].rstrip(":")):
            return True
        if not of_numbers or column is None or len(rows) <= ROWS_LOOKED_AT:
            return False
        cell = row[column] if column < len(row) else ""
        return not _VALUE.fullmatch(cell) and not _holds_values(row[:2])

    count = len(list(takewhile(is_footer, (row for _, row in reversed(rows)))))
    return rows[: len(rows) - count] if count <= min(MAX_TITLE_LINES, len(rows) // 2) else rows


def read_column(path: Path) -> np.ndarray:
    """A file with one number on each line, with or without a header line."""
    cells = [(line, trimmed(cell).strip('"')) for line, cell in enumerate(read_text(path).splitlines(), 1)]
    cells = [(line, cell) for line, cell in cells if cell]
    cells = cells[1:] if cells and re.match(r"[^\W\d]", cells[0][1]) and cells[0][1].lower() not in BLANKS else cells
    try:
        return np.array([cell for _, cell in cells], dtype=float)
    except ValueError:
        return Table(path, {"value": [cell for _, cell in cells]}, [line for line, _ in cells]).numbers("value")


def _width(row: list[str]) -> int:
    return max((index + 1 for index, cell in enumerate(row) if cell), default=0)


def _holds_values(row: list[str]) -> bool:
    return any(row) and all(_VALUE.fullmatch(cell) or cell.lower() in BLANKS for cell in row)


def _holds_units(row: list[str], of_numbers: bool) -> bool:
    if of_numbers:
        return not any(_VALUE.fullmatch(cell) for cell in row) and any(cell.lower() not in BLANKS for cell in row)
    return all(_UNIT.fullmatch(cell) for cell in row if cell) and not all(cell.isalpha() for cell in row)


def _find_header(
    parsings: list[Parsing], is_known: Callable[[str], bool], of_numbers: bool
) -> tuple[Parsing, int, bool] | None:
    """The parsing and the row with the most known names. Above numbers, a header has none itself."""
    best, found = (0, 0), None
    for parsing in parsings:
        rows = list(parsing.rows(MAX_TITLE_LINES + ROWS_LOOKED_AT))
        for index, (_, row) in enumerate(rows[:MAX_TITLE_LINES]):
            score = (sum(is_known(plain_name(cell)) for cell in row), _width(row))
            below = [cells for _, cells in rows[index + 1 : index + 4]]
            if parsing.name == " " and not (below and len(below[-1]) == len(row) > 1):
                continue
            if of_numbers and (any(map(_VALUE.fullmatch, row)) or not _leads_to_values(row, below)):
                continue
            if score[0] and score > best:
                best, found = score, (parsing, index, True)
    if (
        found and best[1] == 1 and found[0].name == ","
    ):  # a single column has no delimiter, so a comma is a decimal mark
        return parsings[1], *found[1:]
    return found


def _leads_to_values(header: list[str], below: list[list[str]]) -> bool:
    """Whether numbers follow, perhaps after units, and not the true header that a title stands above."""
    for row in below:
        if any(map(_VALUE.fullmatch, row)):
            return _width(header) > 1 or _holds_values(row)
        if sum(bool(_UNIT.fullmatch(cell)) for cell in row) < 1:
            return False
    return True


def _find_values(parsings: list[Parsing]) -> tuple[Parsing, int, bool] | None:
    """The parsing with the most columns of values, and where they or their header begin."""
    best, found = 0, None
    for parsing in sorted(parsings, key=lambda parsing: parsing.name in (",", " ")):  # these also stand within numbers
        rows = list(parsing.rows(MAX_TITLE_LINES + ROWS_LOOKED_AT))
        start = next((n for n in range(len(rows)) if _is_block(rows[n : n + ROWS_LOOKED_AT])), None)
        if start is None or (width := _width(rows[start][1])) <= best or (best > 1 and parsing.name in (",", " ")):
            continue
        above = [n for n in range(max(start - 2, 0), start) if _width(rows[n][1]) == width]
        above = [n for n in above if not any(re.search(r"[:=]\s*[0-9]|^[0-9.]+$", cell) for cell in rows[n][1])]
        if parsing.name == "," and best == 1 and not above and _are_decimals(rows[start:]):
            continue
        above = above if width > 1 else above[-1:]
        best, found = width, (parsing, above[0] if above else start, bool(above))
    return found


def _is_block(rows: Lines) -> bool:
    return all(_holds_values(row) and len(row) == len(rows[0][1]) for _, row in rows) and len(rows) > 1


def _are_decimals(rows: Lines) -> bool:
    """Whether "0,4360" is one number: the second part is only digits, and the first is no clock."""
    if not all(len(row) == 2 and re.fullmatch(r"-?[0-9]+", row[0]) and row[1].isdecimal() for _, row in rows):
        return False
    return not (np.diff([int(row[0]) for _, row in rows]) > 0).all()


def _decimal_marks(cells: Iterator[str]) -> Iterator[str]:
    """Each mark that a number shows to be decimal: last in it, and not in the place of a thousands mark."""
    for cell in cells:
        if (last := _LAST_MARK.fullmatch(cell)) and not _THOUSANDS[last[1]].fullmatch(cell):
            yield last[1]


def read_manifest_table(path: Path, needed: tuple[str, ...]) -> Table:
    """In a legacy code page, the files that exist decide how names are read. A name that they leave open is refused."""
    encodings = [None] if path.suffix.lower() in WORKBOOKS else encodings_of(path)
    table = read_table(path, MANIFEST_COLUMNS, encodings[0])
    if missing := [name for name in needed if name not in table.columns]:
        raise VlphysError(f"{path}: has no column {missing[0]}; found {', '.join(table.columns)}")

    def odd_cells(of: Table, *names: str) -> list[tuple[int, str]]:
        return [
            (row, cell) for name in names for row, cell in enumerate(of.columns.get(name, [])) if not cell.isascii()
        ]

    if len(encodings) == 1 or not (odd := odd_cells(table, "video", "reference", "subject")):
        return table
    parsings = [read_table(path, MANIFEST_COLUMNS, encoding) for encoding in encodings]
    for parsing in parsings:
        files = odd_cells(parsing, "video", "reference")
        if files and any(locate(path, cell).exists() for _, cell in files):
            return parsing
    raise table.error(odd[0][0], f"not UTF-8, and {odd[0][1]!r} could be read two ways; save it as CSV UTF-8")


def locate(manifest: Path, written: str) -> Path:
    """A path as any system writes it. One from another machine is found by its longest ending that exists here."""
    folder, foreign = manifest.absolute().parent, PureWindowsPath(written)
    candidates = [folder / written.replace("\\", "/")]
    if foreign.drive:
        candidates += [folder.joinpath(*foreign.parts[start:]) for start in range(1, max(len(foreign.parts) - 1, 2))]
    candidates += [Path(unicodedata.normalize("NFD", str(candidate))) for candidate in candidates]
    return next((candidate for candidate in candidates if candidate.exists()), candidates[0])
