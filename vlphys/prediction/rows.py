"""Tidy tables of results: a row for each phase, for each window, or for each beat. They share their key columns."""

from collections.abc import Iterable, Iterator
from dataclasses import fields
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

from ..utils.errors import needs_full_install
from ..vitals.result import Vitals

if TYPE_CHECKING:
    from pandas import DataFrame

Row = dict[str, Any]
INTERVALS = ("heart_rate_interval_bpm", "sdnn_interval_ms", "rmssd_interval_ms")
_VITALS = [f.name for f in fields(Vitals) if f.default is None and f.name not in (*INTERVALS, "breathing")]
_ENDS = [name.replace("interval", end) for name in INTERVALS for end in ("low", "high")]
_FACTS = ["start_s", "duration_s", "coverage", "frame_rate_fps", "faces_seen", "withheld", "warnings", "error", "files"]
COLUMNS = {
    "table": ["face", *_VITALS, *_ENDS, *_FACTS, "model", "version"],
    "windows": [
        *("face", "time_s", "heart_rate_bpm", *_ENDS[:2], "confidence", "quality", "breathing_rate_per_min"),
        *("reason", "model", "version"),
    ],
    "beats": ["face", "time_s", "interval_ms", "heart_rate_bpm", "confidence", "reason", "model", "version"],
}


class StudyTables(NamedTuple):
    """The tables of a study, as pandas DataFrames.

    Attributes:
        table: A row for each video and face, or with events for each phase.
        windows: A row for each window.
        beats: A row for each heartbeat.
    """

    table: "DataFrame"
    windows: "DataFrame"
    beats: "DataFrame"


def failure(video: str, error: Exception, events: Iterable[Any] = ()) -> Row:
    """A recording that could not be measured, as `--json` prints it. Its events keep their rows."""
    failed: Row = {"video": video, "heart_rate_bpm": None, "reason": str(error), "warnings": [], "error": True}
    phases = [failed | {"event": event.columns} for event in events]
    return failed | ({"phases": phases} if phases else {})


def table_rows(kind: str, keys: Row, result: Row) -> Iterator[Row]:
    """The rows of one result of `Prediction.to_dict`, each led by `keys` and by its event's columns."""
    for part in result.get("phases") or [result]:
        leading = key_columns(keys, part.get("event") or {})
        shared = {name: part.get(name) for name in ("face", "model", "version")} | {"files": result.get("files")}
        if part is not result:
            part = part | {"warnings": list(dict.fromkeys([*result["warnings"], *part["warnings"]]))}
        for row in {"table": _summary, "windows": _windows, "beats": _beats}[kind](part):
            yield leading | {name: (row | shared).get(name) for name in COLUMNS[kind]}


def key_columns(keys: Row, event: Row) -> Row:
    """A user's column that has one of our names gets a prefix, the same in every table."""
    ours = {name for names in COLUMNS.values() for name in names}
    leading = {f"manifest_{name}" if name in ours else name: value for name, value in keys.items()}
    return leading | {f"event_{n}" if n in ours or n in keys else n: value for n, value in event.items()}


def as_frame(rows: Iterable[Row]) -> "DataFrame":
    with needs_full_install("a DataFrame"):
        import pandas

    return pandas.DataFrame(list(rows))


def _summary(result: Row) -> list[Row]:
    row = result | {"warnings": "; ".join(result["warnings"]), "error": bool(result.get("error"))}
    for name in INTERVALS:
        row |= zip((name.replace("interval", end) for end in ("low", "high")), result.get(name) or (), strict=False)
    by_reason: dict[str, list[str]] = {}
    for name, reason in result.get("withheld", {}).items():
        by_reason.setdefault(reason, []).append(name)
    return [row | {"withheld": " | ".join(f"{', '.join(names)}: {reason}" for reason, names in by_reason.items())}]


def _windows(result: Row) -> list[Row]:
    rows, no_breathing = [], result.get("withheld", {}).get("breathing_rate_per_min")
    for n, time_s in enumerate(result.get("window_times_s", [])):
        bpm, confidence = result["window_rates_bpm"][n], result["window_confidences"][n]
        breaths = result["window_breathing_rates_per_min"][n] if result["window_breathing_rates_per_min"] else None
        reasons = []
        if bpm is None:
            reasons.append("heart rate: no signal" if confidence is None else "heart rate: too unsure")
        if breaths is None:
            reasons.append(f"breathing: {no_breathing or 'no clear rhythm here'}")
        row = {"time_s": time_s, "heart_rate_bpm": bpm, "confidence": confidence, "reason": " | ".join(reasons)}
        row |= {"quality": result["window_qualities"][n], "breathing_rate_per_min": breaths}
        rows.append(row | dict(zip(_ENDS, result["window_intervals_bpm"][n], strict=False)))
    return rows or [{"reason": result["reason"]}]


def _beats(result: Row) -> list[Row]:
    times_s = result.get("beat_times_s", [])
    intervals_ms = [None, *(round(1000 * (b - a), 1) for a, b in pairwise(times_s))]
    rows = [
        {"time_s": time_s, "interval_ms": interval_ms, "confidence": confidence}
        | {"heart_rate_bpm": interval_ms and round(60_000 / interval_ms, 1)}
        for time_s, interval_ms, confidence in zip(
            times_s, intervals_ms, result.get("beat_confidences", []), strict=False
        )
    ]
    return rows or [{"reason": result.get("withheld", {}).get("beat_times_s", result["reason"])}]
