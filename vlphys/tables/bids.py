"""The Brain Imaging Data Structure (BIDS): which files belong together, and the phases in an events table."""

import math
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.dtypes import StringDType

from ..utils.errors import VlphysError
from ..utils.files import read_json
from ..utils.text_files import read_text
from .table import Table, plain_name, read_table

PHYSIO, EVENTS = "_physio.tsv.gz", "events.tsv"
ENTITY_COLUMNS = {"ses": "session", "task": "task", "acq": "acquisition", "run": "run", "recording": "recording"}

EVENT_COLUMNS = ("onset", "duration", "trial_type", "video")
SECONDS = ("", "s", "sec", "secs", "seconds")


def is_bids(folder: Path) -> bool:
    is_marked = any((folder / name).is_file() for name in ("dataset_description.json", "participants.tsv"))
    return is_marked and any(path.is_dir() for path in folder.glob("sub-*"))


def entities_of(path: Path) -> dict[str, str]:
    """`sub-01_task-rest_video.mp4` has {"sub": "01", "task": "rest"}."""
    return dict(re.findall(r"(?:^|_)([a-z]+)-([A-Za-z0-9+]+)", path.name))


def inherited_by(path: Path, ending: str) -> list[Path]:
    """The files with this ending that apply to `path`, the nearest last.

    A file applies if it lies in the same folder or above it, and has no entity that `path` lacks.
    """
    own, folders = entities_of(path).items(), list(path.absolute().parents)
    depth = next((number for number, folder in enumerate(folders) if folder.name.startswith("sub-")), -1) + 1
    found = []
    for folder in reversed(folders[: depth + 1]):
        named = [file for file in folder.glob(f"*{ending}") if re.fullmatch(rf"([a-z]+-[^_]+_)*{ending}", file.name)]
        fitting = [file for file in named if entities_of(file).items() <= own]
        found += sorted(fitting, key=lambda file: len(entities_of(file)))
    return found


def read_participants(root: Path) -> dict[str, dict[str, str]]:
    """The further columns of `participants.tsv`, by `sub-<label>`."""
    if not (path := root / "participants.tsv").is_file():
        return {}
    table, found = read_table(path, ("participant_id",)), {}
    others = {table.headings[name]: table.texts(name) for name in table.columns if name != "participant_id"}
    for row, written in enumerate(table.columns["participant_id"]):
        if (subject := f"sub-{written.removeprefix('sub-')}") in found:
            raise table.error(row, f"{subject} stands twice")
        found[subject] = {heading: cells[row] for heading, cells in others.items()}
    return found


def read_physio(path: Path) -> tuple[Table, dict[str, Any]]:
    """The samples, which have no header, and what their JSON sidecars say."""
    sidecars = inherited_by(path, "physio.json")
    if (beside := path.with_name(path.name.removesuffix(".tsv.gz") + ".json")).is_file():
        sidecars.append(beside)
    facts: dict[str, Any] = {name: value for file in sidecars for name, value in read_json(file).items()}
    hertz, start_s, names = (facts.get(name) for name in ("SamplingFrequency", "StartTime", "Columns"))
    are_numbers = all(isinstance(value, int | float) and math.isfinite(value) for value in (hertz, start_s))
    if not (are_numbers and facts["SamplingFrequency"] > 0 and isinstance(names, list)):
        raise VlphysError(f"{path}: needs a JSON file of its name with SamplingFrequency, StartTime and Columns")
    lines = np.array(read_text(path).rstrip("\n").split("\n"), StringDType())
    if len(odd := np.flatnonzero(np.strings.count(lines, "\t") != len(names) - 1)):
        raise VlphysError(f"{path}, line {odd[0] + 1}: does not have the {len(names)} Columns that its JSON file names")
    columns, rest = {}, lines
    for name in names:
        columns[plain_name(str(name))], _, rest = np.strings.partition(rest, np.array("\t", StringDType()))
    return Table(path, columns, np.arange(1, len(lines) + 1), delimiter="\t"), facts


@dataclass(frozen=True)
class Event:
    """One phase.

    Attributes:
        onset_s: Seconds from the first frame. It and `duration_s` are NaN where the table has none.
        columns: All of its row but `video`, which says whose event it is.
    """

    onset_s: float
    duration_s: float
    columns: dict[str, str | float | None] = field(default_factory=dict)
    video: str | None = None

    @property
    def end_s(self) -> float:
        return self.onset_s + self.duration_s

    def with_video_as_column(self) -> "Event":
        """For a table whose `video` names what was shown, and not who was filmed."""
        return replace(self, columns=self.columns | {"video": self.video}, video=None)

    @property
    def is_timed(self) -> bool:
        return math.isfinite(self.end_s) and self.duration_s > 0


def read_events(path: Path) -> list[Event]:
    """A row for each event, with `onset` and `duration` in seconds."""
    table = read_table(path, EVENT_COLUMNS)
    onset, duration = (_column_in_seconds(table, name) for name in ("onset", "duration"))
    others = [name for name in table.columns if name not in (onset, duration, "video")]
    events = []
    for row, times in enumerate(zip(*_times(table, onset, duration), strict=True)):
        if times[1] < 0:
            raise table.error(row, f"the duration {times[1]:g} is negative")
        columns: dict[str, str | float | None] = {
            name: None if math.isnan(value) else value for name, value in zip(EVENT_COLUMNS, times, strict=False)
        }
        columns |= {n if n == "trial_type" else table.headings.get(n, n): table.columns[n][row] for n in others}
        events.append(
            Event(times[0], times[1], columns, table.columns["video"][row] if "video" in table.columns else None)
        )
    return events


def _times(table: Table, *names: str) -> list[list[float]]:
    """BIDS writes a decimal point, whatever stands in its other columns. In other tables they must not disagree."""
    alone = replace(table, columns={name: table.columns[name] for name in names})
    try:
        own = [alone.numbers(name) for name in names]
    except VlphysError:
        return [table.numbers(name).tolist() for name in names]
    if table.delimiter == "\t":
        return [values.tolist() for values in own]
    for name, values in zip(names, own, strict=True):
        for row in np.flatnonzero(np.nan_to_num(values) != np.nan_to_num(table.numbers(name))):
            problem = "is ambiguous beside the decimal commas of other columns; use one decimal mark throughout"
            raise table.error(int(row), f"{name} {table.columns[name][row]!r} {problem}")
    return [values.tolist() for values in own]


def _column_in_seconds(table: Table, name: str) -> str:
    found = [column for column in table.columns if column.partition("_")[0] == name]
    in_seconds = [column for column in found if column.partition("_")[2] in SECONDS]
    if not in_seconds or table.units.get(in_seconds[0], "") not in SECONDS:
        raise VlphysError(f"{table.path}: needs a column `{name}` in seconds; found {', '.join(table.columns)}")
    return in_seconds[0]
