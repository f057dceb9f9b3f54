"""A manifest: a table with a row for each recording, whose paths any system may have written."""

import unicodedata
from pathlib import Path, PureWindowsPath

from ..utils.errors import VlphysError
from ..utils.text_files import encodings_of
from .cells import WORKBOOKS
from .table import Table, read_table

NUMBERS = ("fps", "heart_rate_bpm", "reference_rate_hz", "reference_start_s", "breathing_rate_per_min")
MANIFEST_COLUMNS = ("video", "subject", "reference", "reference_column", "breathing_column", "split", *NUMBERS)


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
