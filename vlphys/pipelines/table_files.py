"""A study's tables, written row by row so that its size does not matter."""

import csv
import signal
import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..utils.errors import VlphysError, counted
from ..utils.files import as_cell, staged
from .jobs import Job
from .tables import COLUMNS, Row, key_columns, rows_of

if TYPE_CHECKING:
    from .report.page import StudyReport


class TableFiles:
    """Each file takes its place on `close`, so an earlier one stays whole until then, and for good if a write fails.

    Args:
        paths: Of the tables that are wanted, by kind.
        report: What gathers the results for the HTML report, if one is wanted.
    """

    def __init__(self, jobs: Sequence[Job], paths: dict[str, Path], report: "StudyReport | None" = None) -> None:
        self._report, self._counts, self._paths = report, Counter[str](), paths
        self._jobs, self._done = len(jobs), set[int]()
        self._keys = {name: None for job in jobs for name in job.keys}
        events = {name: None for job in jobs for event in job.events or () for name in event.columns}
        self._staged, self._files, self._writers = ExitStack(), dict[str, Any](), dict[str, Any]()
        for kind, path in paths.items():
            with self._writing(kind):
                scratch = self._staged.enter_context(staged(path))
                self._files[kind] = scratch.open("w", newline="", encoding="utf-8", errors="replace")
                names = [*key_columns(self._keys, events), *COLUMNS[kind]]
                self._writers[kind] = csv.DictWriter(self._files[kind], names)
                self._writers[kind].writerow({name: as_cell(name) for name in names})

    def add(self, job: Job, results: list[Row]) -> None:
        """All the results of one job. Ctrl-C waits until they are in every table."""
        if id(job) in self._done or len(self._files) < len(self._paths):
            return
        keys = self._keys | job.keys
        with _uninterrupted():
            for result, (kind, writer) in product(results, self._writers.items()):
                with self._writing(kind):
                    rows = rows_of(kind, keys, result)
                    writer.writerows({name: as_cell(cell) for name, cell in row.items()} for row in rows)
            for result in results:
                self._counts.update(map(_outcome, result.get("phases") or [result]))
                if self._report:
                    self._report.add(job, keys, result)
            self._done.add(id(job))

    @property
    def is_complete(self) -> bool:
        return len(self._done) == self._jobs

    @property
    def summary(self) -> str:
        shares = ", ".join(f"{self._counts[name]} {name}" for name in ("measured", "withheld", "failed"))
        stopped = "" if self.is_complete else f"Stopped after {len(self._done)} of {counted(self._jobs, 'recording')}. "
        return f"{stopped}Of {counted(self._counts.total(), 'row')}: {shares}"

    def close(self) -> None:
        """With no result at all, the earlier files stay."""
        if not self._done or len(self._files) < len(self._paths):
            return self._discard()
        for kind, file in self._files.items():
            with self._writing(kind):
                file.close()
        self._staged.close()
        if self._report:
            self._report.write(self.summary, self.is_complete)

    @contextmanager
    def _writing(self, kind: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._discard()
            problem = f"cannot be written ({error.strerror}); the earlier tables stay as they were"
            raise VlphysError(f"{self._paths[kind]}: {problem}") from error

    def _discard(self) -> None:
        while self._files:
            with suppress(OSError):
                self._files.popitem()[1].close()
        self._staged.__exit__(VlphysError, VlphysError(), None)


def _outcome(result: Row) -> str:
    if result.get("error"):
        return "failed"
    return "measured" if result["heart_rate_bpm"] else "withheld"


@contextmanager
def _uninterrupted() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    came: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, frame: came.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
    if came:
        signal.raise_signal(signal.SIGINT)
