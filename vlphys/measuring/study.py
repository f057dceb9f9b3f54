"""What a run over many videos keeps: a table, each video's own files, and a record of what is done."""

import csv
import hashlib
import json
import time
from collections import Counter
from dataclasses import fields
from pathlib import Path
from typing import Any

from ..utils.errors import VlphysError
from ..utils.files import as_cell, read_json, staged, write_json
from ..video.sources import Images, Source
from ..vitals.result import Vitals
from .prediction import Prediction
from .study_inputs import Item

STUDY_FORMAT = 1  # of the records in the hidden folder; one of another format counts as not done
Row = dict[str, Any]
INTERVALS = ("heart_rate_interval_bpm", "sdnn_interval_ms", "rmssd_interval_ms")
_VITALS = [f.name for f in fields(Vitals) if f.default is None and f.name not in (*INTERVALS, "breathing")]
COLUMNS = ["video", "face", *_VITALS, *(name.replace("interval", end) for name in INTERVALS for end in ("low", "high"))]
COLUMNS += ["duration_s", "coverage", "frame_rate_fps", "faces_seen", "warnings", "error", "files"]
SAVE_EVERY_S, SUFFIXES = 30, (".json", ".csv", ".png")


class Study:
    """A video counts as done once its record is written, which is after its files. A failed one is tried again.

    Args:
        settings: Whatever changes the results, such as the model; with other settings nothing counts as done.
    """

    def __init__(self, items: list[Item], table: Path | None, folder: Path | None, settings: list[Any]) -> None:
        self._items, self._table, self._folder, self._settings = items, table, folder, settings
        self._records = folder / ".done" if folder else table.with_name(f".{table.name}.done") if table else None
        self._rows: dict[int, list[Row]] = {}
        self._saved_s = time.monotonic()
        self._shared = Counter(name.casefold() for video in {i.video for i in items} for name in _names_of(video))
        self._owners: dict[str, str] = {}  # of the names in the folder, in lower case
        for path in self._records.glob("[!.]*.json") if self._records and folder else []:
            if name := (record := _read_record(path)).get("name"):
                self._owners[name.casefold()] = record["path"]

    def earlier_results(self, number: int) -> list[Row] | None:
        """What `--json` printed for this item, if it is done and its files are still there."""
        item = self._items[number]
        if self._records is None or not (record := _read_record(self._record_of(item))):
            return None
        files = [self._folder / name for name in record["files"]] if self._folder else []
        if record["key"] != self._key(item) or not all(path.is_file() for path in files):
            return None
        return [result | {"video": item.video} for result in record["results"]]

    def keep(self, number: int, results: list[Prediction | Exception]) -> list[Row]:
        """Write the item's files and its record. Gives its results as `--json` prints them."""
        item, files = self._items[number], []
        name = self._name(item) if self._folder else None
        plain = [failure(item.video, r) if isinstance(r, Exception) else r.to_dict() for r in results]
        for result, facts in zip(results, plain, strict=True):
            if self._folder and isinstance(result, Prediction):
                facts["files"] = f"{name}-face{result.face}" if len(results) > 1 else name
                files += _write_files(result, self._folder, facts["files"])
        if self._records and any(isinstance(result, Prediction) for result in results):
            record = {"format_version": STUDY_FORMAT, "key": self._key(item), "path": _whole_path(item.video)}
            write_json(self._record_of(item), record | {"name": name, "files": files, "results": plain})
        return plain

    def add_rows(self, number: int, results: list[Row]) -> None:
        self._rows[number] = [_row(result) for result in results] if self._table else []
        if time.monotonic() - self._saved_s > SAVE_EVERY_S:
            self.save_table()

    def save_table(self) -> None:
        """A row for each face of each video so far. A manifest's column that has one of our names gets a prefix."""
        self._saved_s = time.monotonic()
        if self._table is None or not self._rows:
            return
        theirs = {name: f"manifest_{name}" if name in COLUMNS else name for i in self._items for name in i.columns}
        with staged(self._table) as scratch, scratch.open("w", newline="", encoding="utf-8", errors="replace") as file:
            writer = csv.writer(file)
            writer.writerow(map(as_cell, [COLUMNS[0], *theirs.values(), *COLUMNS[1:]]))
            for number in sorted(self._rows):
                own = [self._items[number].columns.get(name) for name in theirs]
                writer.writerows(
                    map(as_cell, [row["video"], *own, *map(row.get, COLUMNS[1:])]) for row in self._rows[number]
                )

    def _record_of(self, item: Item) -> Path:
        assert self._records is not None
        return self._records / f"{_digest([_whole_path(item.video), item.fps])}.json"

    def _key(self, item: Item) -> str | None:
        try:
            path = Path(item.video)
            return _digest([(Images if path.is_dir() else Source)(path, item.fps).identity(), self._settings])
        except OSError:
            return None

    def _name(self, item: Item) -> str:
        """The one that it had; else the shortest that no other video has, and that overwrites no file of the user's."""
        assert self._folder is not None
        path, names = _whole_path(item.video), _names_of(item.video)
        own = [name for name in names if self._owners.get(name.casefold()) == path]
        for name in own or names:
            files = [self._folder / f"{name}{suffix}" for suffix in SUFFIXES]
            is_free = self._shared[name.casefold()] == 1 and name.casefold() not in self._owners
            if own or name == names[-1] or (is_free and not any(f.exists() or f == self._table for f in files)):
                break
        self._owners[name.casefold()] = path
        if not own:  # claimed before any file is written, so that an interrupted video gets the same name again
            claim = {"format_version": STUDY_FORMAT, "key": "", "path": path, "name": name, "files": []}
            write_json(self._record_of(item), claim)
        return name


def failure(video: str, error: Exception) -> Row:
    return {"video": video, "heart_rate_bpm": None, "reason": str(error), "warnings": [], "error": True}


def _row(result: Row) -> Row:
    row = {name: result.get(name) for name in COLUMNS} | {"warnings": "; ".join(result["warnings"])}
    for name in INTERVALS:
        row |= zip((name.replace("interval", end) for end in ("low", "high")), result.get(name) or (), strict=False)
    return row | {"error": bool(result.get("error"))}


def _write_files(prediction: Prediction, folder: Path, name: str) -> list[str]:
    from .plot import prediction_figure, save_figure

    save_figure(prediction_figure(prediction), folder / f"{name}.png")
    write_json(folder / f"{name}.json", prediction.to_dict())
    if prediction.waveform is not None:
        prediction.save_waveform(folder / f"{name}.csv")
    return [name + suffix for suffix in SUFFIXES if suffix != ".csv" or prediction.waveform is not None]


def _names_of(video: str) -> list[str]:
    """From short to unmistakable: `vid`, `subject1_vid`, ..., with the extension, and with a digest."""
    path = Path(_whole_path(video))
    stem, parents = path.name if path.is_dir() else path.stem, path.parts[1:-1]
    names = ["_".join([*parents[len(parents) - depth :], stem]) for depth in range(min(len(parents), 3) + 1)]
    names += [f"{name}_{path.suffix[1:]}" for name in names if path.suffix]
    return list(dict.fromkeys([*(name[-150:] for name in names), f"{stem[-100:]}_{_digest(str(path))[:8]}"]))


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
