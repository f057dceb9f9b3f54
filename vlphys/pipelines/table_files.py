"""A study's tables, written row by row so that its size does not matter."""

import csv
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from ..utils.errors import counted
from ..utils.files import as_cell, staged
from .jobs import Job
from .tables import COLUMNS, Row, key_columns, rows_of


class TableFiles:
    """Each file takes its place on `close`, so an earlier one stays whole until then.

    Args:
        paths: Of the tables that are wanted, by kind.
        report: Where the HTML report goes, if one is wanted.
    """

    def __init__(self, jobs: Sequence[Job], paths: dict[str, Path], report: Path | None = None) -> None:
        self._report, self._reported, self._counts = report, list[Row](), Counter[str]()
        keys = {name: None for job in jobs for name in job.keys}
        leading = key_columns(
            keys, {name: None for job in jobs for event in job.events or () for name in event.columns}
        )
        self._keys, self._files, self._writers = keys, ExitStack(), dict[str, Any]()
        for kind, path in paths.items():
            scratch = self._files.enter_context(staged(path))
            file = self._files.enter_context(scratch.open("w", newline="", encoding="utf-8", errors="replace"))
            self._writers[kind] = csv.DictWriter(file, names := [*leading, *COLUMNS[kind]])
            self._writers[kind].writerow({name: as_cell(name) for name in names})

    def add(self, job: Job, result: Row) -> None:
        keys = self._keys | job.keys
        for kind, writer in self._writers.items():
            writer.writerows({name: as_cell(cell) for name, cell in row.items()} for row in rows_of(kind, keys, result))
        for part in result.get("phases") or [result]:
            self._counts["failed" if part.get("error") else "measured" if part["heart_rate_bpm"] else "withheld"] += 1
        self._reported += rows_of("table", keys, result) if self._report else []

    @property
    def summary(self) -> str:
        shares = ", ".join(f"{self._counts[name]} {name}" for name in ("measured", "withheld", "failed"))
        return f"Of {counted(self._counts.total(), 'row')}: {shares}"

    def close(self) -> None:
        self._files.close()
        if self._report and self._reported:
            from .study_report import write_study_report

            write_study_report(self._reported, self.summary, self._report)
