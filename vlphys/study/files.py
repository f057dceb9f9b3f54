"""What a study writes: each video's own files, a record of what is done, and the tables, row by row."""

import csv
import hashlib
import json
import math
import signal
import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..prediction.following import Job
from ..prediction.result import Prediction
from ..prediction.rows import COLUMNS, Row, failure, key_columns, table_rows
from ..utils.errors import VlphysError, counted
from ..utils.files import as_cell, read_json, staged, write_json
from ..video.extraction import WHOLE
from ..video.io.sources import Images, Source

if TYPE_CHECKING:
    from .report import StudyReport


STUDY_FORMAT = 1  # of the records in the hidden folder; one of another format counts as not done
SUFFIXES = (".json", ".csv", ".png")


class Study:
    """A video counts as done once its record is written, which is after its files. A failed one is tried again.

    Args:
        settings: Whatever changes the results, such as the model; with other settings nothing counts as done.
    """

    def __init__(
        self, jobs: list[Job], table: Path | None, folder: Path | None, settings: list[Any], show_faces: bool = False
    ) -> None:
        self._show_faces = show_faces
        self._jobs, self._table, self._folder, self._settings = jobs, table, folder, settings
        self._records = folder / ".done" if folder else table.with_name(f".{table.name}.done") if table else None
        self._shared = Counter(
            name.casefold() for job in {_owner(i): i for i in jobs}.values() for name in _names_of(job)
        )
        self._owners: dict[str, str] = {}  # of the names in the folder, in lower case
        for path in self._records.glob("[!.]*.json") if self._records and folder else []:
            if name := (record := _read_record(path)).get("name"):
                self._owners[name.casefold()] = record["path"]

    def earlier_results(self, number: int) -> list[Row] | None:
        """What `--json` printed for this job, if it is done and its files are still there."""
        job = self._jobs[number]
        if self._records is None or not (record := _read_record(self._record_of(job))):
            return None
        files = [self._folder / name for name in record["files"]] if self._folder else []
        if record["key"] != self._key(job) or not all(path.is_file() for path in files):
            return None
        return [result | {"video": job.video} for result in record["results"]]

    def keep(self, number: int, results: list[Prediction | Exception]) -> list[Row]:
        """Write the job's files and its record. Gives its results as `--json` prints them."""
        job, files = self._jobs[number], []
        name = self._name(job) if self._folder else None
        plain = [as_row(result, job) for result in results]
        for result, facts in zip(results, plain, strict=True):
            if self._folder and isinstance(result, Prediction):
                facts["files"] = f"{name}-face{result.face}" if len(results) > 1 else name
                files += _write_files(result, self._folder, facts["files"], self._show_faces)
        if self._records and any(isinstance(result, Prediction) for result in results):
            record = {"format_version": STUDY_FORMAT, "key": self._key(job), "path": _owner(job)}
            write_json(self._record_of(job), record | {"name": name, "files": files, "results": plain})
        return plain

    def _record_of(self, job: Job) -> Path:
        assert self._records is not None
        return self._records / f"{_digest([_whole_path(job.video), job.fps, *_span_of(job)])}.json"

    def _key(self, job: Job) -> str | None:
        try:
            path = Path(job.video)
            return _digest(
                [(Images if path.is_dir() else Source)(path, job.fps).identity(), self._settings, job.events]
            )
        except OSError:
            return None

    def _name(self, job: Job) -> str:
        """The one that it had; else the shortest that no other video has, and that overwrites no file of the user's."""
        assert self._folder is not None
        path, names = _owner(job), _names_of(job)
        own = [name for name in names if self._owners.get(name.casefold()) == path]
        for name in own or names:
            files = [self._folder / f"{name}{suffix}" for suffix in SUFFIXES]
            is_free = self._shared[name.casefold()] == 1 and name.casefold() not in self._owners
            if own or name == names[-1] or (is_free and not any(f.exists() or f == self._table for f in files)):
                break
        self._owners[name.casefold()] = path
        if not own:  # claimed before any file is written, so that an interrupted video gets the same name again
            claim = {"format_version": STUDY_FORMAT, "key": "", "path": path, "name": name, "files": []}
            write_json(self._record_of(job), claim)
        return name


def as_row(result: Prediction | Exception, job: Job) -> Row:
    """As `--json` prints it."""
    return failure(str(job), result, job.events or ()) if isinstance(result, Exception) else result.to_dict()


def _write_files(prediction: Prediction, folder: Path, name: str, show_faces: bool) -> list[str]:
    from ..prediction.plot import save_figure

    save_figure(prediction.plot(show_faces), folder / f"{name}.png")
    write_json(folder / f"{name}.json", prediction.to_dict())
    if prediction.waveform is not None:
        prediction.save_waveform(folder / f"{name}.csv")
    return [name + suffix for suffix in SUFFIXES if suffix != ".csv" or prediction.waveform is not None]


def _names_of(job: Job) -> list[str]:
    """From short to unmistakable: `vid`, `subject1_vid`, ..., with the extension, and with a digest."""
    path = Path(_whole_path(job.video))
    stem, parents = path.name if path.is_dir() else path.stem.removesuffix(".tsv"), path.parts[1:-1]
    stem += "".join(f"_{time_s:g}s" for time_s in _span_of(job) if time_s < math.inf)
    names = ["_".join([*parents[len(parents) - depth :], stem]) for depth in range(min(len(parents), 3) + 1)]
    names += [f"{name}_{path.suffix[1:]}" for name in names if path.suffix]
    return list(dict.fromkeys([*(name[-150:] for name in names), f"{stem[-100:]}_{_digest(str(path))[:8]}"]))


def _span_of(job: Job) -> tuple[float, ...]:
    """Nothing for a whole video, whose records then keep their names."""
    return () if job.span_s == WHOLE else job.span_s


def _owner(job: Job) -> str:
    return " ".join([_whole_path(job.video), *map(str, _span_of(job))])


def _whole_path(video: str) -> str:
    return str(Path(video).absolute())


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, default=str).encode()).hexdigest()[:32]


def _read_record(path: Path) -> Row:
    try:
        record = read_json(path)
    except VlphysError:
        return {}
    return record if record.get("format_version") == STUDY_FORMAT else {}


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
                    rows = table_rows(kind, keys, result)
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
