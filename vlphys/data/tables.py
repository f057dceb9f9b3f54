"""Tables as people and spreadsheets save them: any usual encoding, delimiter, letter case and decimal mark."""

import csv
import io
import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..utils.errors import VlphysError
from ..utils.files import read_text

DELIMITERS = ",;\t|"
BLANKS = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
MOST_TITLE_LINES = 30
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


@dataclass(frozen=True)
class Table:
    """Attributes: `columns` maps each plain column name to its cells; `lines` is each row's line in the file."""

    path: Path
    columns: dict[str, list[str]]
    lines: list[int]

    def first_of(self, names: Collection[str]) -> str | None:
        return next((name for name in names if name in self.columns), None)

    def numbers(self, name: str) -> np.ndarray:
        """A column as floats, NaN where blank. Raises where a comma or a point could be read two ways."""
        cells = [re.sub(r"(?<=[0-9])[\s'](?=[0-9]{3})", "", cell).replace("\u2212", "-") for cell in self.columns[name]]
        marks = _decimal_marks(cells)
        if len(marks) != 1 and any("," in cell or "." in cell for cell in cells):
            # Every mark in this column could group thousands: the other columns may tell.
            elsewhere = _decimal_marks([cell for column in self.columns.values() for cell in column])
            if marks or len(elsewhere) > 1 or (not elsewhere and any("," in cell for cell in cells)):
                row = next(row for row, cell in enumerate(cells) if "," in cell or not marks)
                raise self.error(row, f"{name} {cells[row]!r} is ambiguous; use one decimal mark and no thousands mark")
            marks = elsewhere or {"."}
        decimal, grouping = (",", ".") if marks == {","} else (".", ",")
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            plain = cell.replace(grouping, "").replace(decimal, ".")
            if _NUMBER.fullmatch(plain):
                values[row] = float(plain)
            elif cell.lower() not in BLANKS:
                raise self.error(row, f"{name} {self.columns[name][row]!r} is not a number")
        return values

    def error(self, row: int, problem: str) -> VlphysError:
        return VlphysError(f"{self.path}, line {self.lines[row]}: {problem}")


def plain_name(cell: str) -> str:
    """ "Time (s)" and "TIME_S" both become "time_s"."""
    return re.sub(r"[\W_]+", "_", cell.lower()).strip("_")


def read_table(path: Path, known_columns: Collection[str]) -> Table:
    """The table under the line that names the most of `known_columns`; lines above it are a title."""
    text = unicodedata.normalize("NFC", read_text(path))
    header_line, delimiter = _find_header(path, text, known_columns)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=False)
    try:
        rows = [(reader.line_num, [_trimmed(cell) for cell in row]) for row in reader]
    except csv.Error as error:
        raise VlphysError(f"{path}, line {reader.line_num}: {error}") from error
    (_, header), *rows = [(line, row) for line, row in rows if line >= header_line and any(row)]
    names = [plain_name(cell) for cell in header]
    if twice := [name for name in names if name and names.count(name) > 1]:
        raise VlphysError(f"{path}: two columns are named {twice[0]}; rename one")
    rows = [(line, row) for line, row in rows if row != header]  # a header repeats where files were joined
    width = max(index for index, name in enumerate(names) if name) + 1
    for line, row in rows:
        if any(row[width:]):
            raise VlphysError(
                f"{path}, line {line}: has more cells than the header's {width}; "
                f"put quotes around a value with {delimiter!r} in it"
            )
    if not rows:
        raise VlphysError(f"{path}: has a header and no rows")
    columns = {name: [row[n] if n < len(row) else "" for _, row in rows] for n, name in enumerate(names) if name}
    return Table(path, columns, [line for line, _ in rows])


def read_column(path: Path) -> np.ndarray:
    """A file with one number on each line, with or without a header line."""
    cells = [(line, _trimmed(cell).strip('"')) for line, cell in enumerate(read_text(path).splitlines(), 1)]
    cells = [(line, cell) for line, cell in cells if cell]
    cells = cells[1:] if cells and re.match(r"[^\W\d]", cells[0][1]) and cells[0][1].lower() not in BLANKS else cells
    try:
        return np.array([cell for _, cell in cells], dtype=float)
    except ValueError:
        return Table(path, {"value": [cell for _, cell in cells]}, [line for line, _ in cells]).numbers("value")


def _trimmed(cell: str) -> str:
    return cell.replace("\u200b", "").replace("\ufeff", "").strip()


def _find_header(path: Path, text: str, known_columns: Collection[str]) -> tuple[int, str]:
    best = (0, 0, 0, ",")
    for line, content in enumerate(text.split("\n", MOST_TITLE_LINES)[:MOST_TITLE_LINES], 1):
        for delimiter in DELIMITERS:
            names = [plain_name(cell) for cell in content.split(delimiter)]
            found = (sum(name in known_columns for name in names), len(names), line, delimiter)
            best = found if found[0] and found[:2] > best[:2] else best
    if not best[0]:
        seen = text.strip().partition("\n")[0][:80]
        raise VlphysError(
            f"{path}: found no header with a column such as {', '.join(known_columns)}; it begins {seen!r}"
        )
    # A single column has no delimiter, so a comma in it is a decimal mark.
    return best[2], best[3] if best[1] > 1 else ";"


def _decimal_marks(cells: list[str]) -> set[str]:
    """The marks that some number shows to be decimal: last in it, and not in the place of a thousands mark."""
    marks = set()
    for cell in cells:
        if last := re.fullmatch(r"[+-]?[0-9.,]*?([.,])[0-9]+([eE][+-]?[0-9]+)?", cell):
            mark = last[1]
            if not re.fullmatch(rf"[+-]?[1-9][0-9]{{0,2}}([{mark}][0-9]{{3}})+", cell):
                marks.add(mark)
    return marks
