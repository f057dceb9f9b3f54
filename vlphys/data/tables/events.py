"""The phases of an experiment, from a BIDS events table."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ...utils.errors import VlphysError
from .table import Table, read_table

EVENT_COLUMNS = ("onset", "duration", "trial_type", "video")
SECONDS = ("", "s", "sec", "secs", "seconds")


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
    for name, values in zip(names, own, strict=True) if table.delimiter != "\t" else ():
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
