"""One self-contained page for a study. Each figure comes with its table, and both can be saved from it."""

import base64
import csv
import io
from collections.abc import Iterator, Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..prediction.following import Job
from ..prediction.plot import as_svg
from ..prediction.rows import Row, key_columns, table_rows
from ..tables.table import plain_name
from ..utils.errors import VlphysError, counted
from ..utils.files import as_cell, staged
from . import figures, statistics
from .figures import Traces
from .sensors import SensorMeter
from .statistics import Estimate, Factor, Group, StudyRow, factors_of, level_of, mean_of, subject_of

VITALS = {"heart_rate_bpm": "Heart rate, bpm", "breathing_rate_per_min": "Breathing, per min", "rmssd_ms": "RMSSD, ms"}
MAX_PROBLEMS_LISTED, MAX_TRACES = 200, 12
HEAD = """<!doctype html><html lang="en"><meta charset="utf-8"><title>Study report</title>
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>
body { font: 15px/1.45 system-ui, sans-serif; color: #1b1b1b; max-width: 76rem; margin: 2rem auto; padding: 0 1rem; }
figure { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(30rem, 100%), 1fr)); gap: 0 1.5rem;
  align-items: center; margin: 1rem 0 2rem; }
img { width: 100%; } figcaption { overflow-x: auto; } p, li { max-width: 52rem; overflow-wrap: anywhere; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 14px; margin-bottom: .5rem; }
th, td { padding: .2rem .5rem; border-bottom: 1px solid #ddd; text-align: right; white-space: nowrap; }
td:first-child { text-align: left; white-space: normal; min-width: 7rem; }
@media (max-width: 30rem) { table { font-size: 11px; } td, th { padding: .2rem; } td:first-child { min-width: 4rem; } }
.warning { background: #fff4d6; padding: .5rem .8rem; font-weight: 600; }
</style>
<h1>Study report</h1>"""
METHOD = """<p>A subject counts once in each cell, with the mean of its rows there. Faint points are subjects. Intervals
hold 95%, by Student's t over subjects; changes are paired, and groups are compared by Welch's t. Nothing is corrected
for the number of comparisons. Withheld rows are left out, and may differ from the others.</p>"""
COLUMNS = ("quantity", "estimate", "low_95", "high_95", "p", "subjects", "withheld_rows", "rows")
Line = tuple[str, Estimate, tuple[int, int] | None]  # a quantity, and how many of how many rows lack it


class StudyReport:
    """Gathers a study's results, and writes them as a page.

    Args:
        baseline: The level that changes count from. Default: one with a name such as `rest`, or else the first.
        sensor: Reads the jobs' references, to show how the video agrees with them.
    """

    def __init__(self, path: Path, jobs: Sequence[Job], baseline: str | None, sensor: SensorMeter | None) -> None:
        self.path, self.baseline, self.sensor = path, baseline, sensor
        self._phases, self._traces, self._problems = list[StudyRow](), list[Traces](), list[str]()
        rows: list[Row] = [*(job.keys for job in jobs), *(event.columns for job in jobs for event in job.events or ())]
        if baseline is not None and not any(level_of(cell) == baseline for row in rows for cell in row.values()):
            phases = ", ".join(dict.fromkeys(str(row["trial_type"]) for row in rows if "trial_type" in row))
            raise VlphysError(
                f"--baseline {baseline}: no column has that value" + (phases and f"; the phases are {phases}")
            )

    def add(self, job: Job, keys: Row, result: Row) -> None:
        """One result of `Prediction.to_dict`, or a failure."""
        subject, name = (
            subject_of(keys, result.get("face")),
            subject_of({"": next(iter(job.keys.values()))}, result.get("face")),
        )
        for part, row in zip(result.get("phases") or [result], table_rows("table", keys, result), strict=True):
            event = part.get("event") or {}
            windows = _windows(part) - [[event.get("onset") or 0], [0]]
            self._phases.append(StudyRow(subject, key_columns(keys, event), row, windows))
            if row["heart_rate_bpm"] is None:
                self._problems.append(f"{name} {event.get('trial_type') or ''}".strip() + f": {row['reason']}")
        if self.sensor and job.reference and result.get("face") == 1:
            try:
                self._traces.append(Traces(subject, name, *_joined(result, self.sensor.of_reference(job).to_dict())))
            except (VlphysError, ValueError) as error:
                self._problems.append(f"{name}: its reference is not compared: {error}")

    def write(self, summary: str, is_complete: bool) -> None:
        rows = [phase.row for phase in self._phases]
        models = ", ".join(sorted({f"{row['model']} (vlphys {row['version']})" for row in rows if row["model"]}))
        subjects = counted(len({phase.subject for phase in self._phases}), "subject")
        parts = [HEAD, f"<p{'' if is_complete else ' class=warning'}>{escape(summary)}.</p>"]
        parts += [f"<p>{subjects}. Model: {escape(models or 'none')}. For research, not diagnosis.</p>", METHOD]
        parts += [*self._comparisons(), *self._time_course(), *self._agreement()]
        if self._problems:
            items = "".join(f"<li>{escape(problem)}</li>" for problem in self._problems[:MAX_PROBLEMS_LISTED])
            parts.append(f"<h2>Without a heart rate: {len(self._problems)}</h2><ul>{items}</ul>")
        with staged(self.path) as scratch:
            scratch.write_text("\n".join(parts), encoding="utf-8", errors="replace")

    def _comparisons(self) -> Iterator[str]:
        factors = factors_of(self._phases, self.baseline)
        main = next((factor for factor in factors if factor.kind == "within"), None)
        for factor in factors:
            if factor.kind == "within":
                yield from self._compared(f"By {factor.name}, within subjects", factor, None)
            elif factor.kind == "between":
                yield from self._compared(f"By {factor.name}, between subjects", main, factor)
            else:
                yield from self._against(factor, main)
        if all(factor.kind == "covariate" for factor in factors):
            yield from self._compared("All recordings", None, None)

    def _compared(self, title: str, within: Factor | None, between: Factor | None) -> Iterator[str]:
        yield f"<h2>{escape(title)}</h2>"
        levels = within.levels if within else [statistics.EVERYONE]
        for factor in filter(None, (within, between)):
            if unknown := sum(phase.level(factor.name) is None for phase in self._phases):
                yield f"<p>Left out, as {escape(factor.name)} is not given: {counted(unknown, 'row')}.</p>"
        for vital, label in VITALS.items():
            groups = statistics.groups_of(self._phases, within, between, vital)
            if not any(np.isfinite(group.values).any() for group in groups):
                yield f"<p>{label.partition(',')[0]} is withheld in every row.</p>"
                continue
            note = "" if within is None else "The means are of the subjects who have every level."
            if not all(group.is_balanced for group in groups):
                note = "Most subjects lack a level, so the means are of different subjects; rely on the changes."
            figure = figures.levels_figure(groups, levels, label, between.name if between else "")
            yield _figure(f"{title}: {label}", figure, list(_lines_of(groups, levels)), note)

    def _against(self, covariate: Factor, main: Factor | None) -> Iterator[str]:
        group = Group.of("", self._phases, main, "heart_rate_bpm")
        given = {p.subject: float(level) for p in self._phases if (level := p.level(covariate.name)) is not None}
        numbers, rates = np.array([given.get(subject, np.nan) for subject in group.subjects]), group.values[:, 0]
        if (known := np.isfinite(numbers + rates)).any():
            label = f"Heart rate in {main.levels[0]}, bpm" if main else "Heart rate, bpm"
            figure = figures.covariate_figure(numbers[known], rates[known], covariate.name, label)
            line = ("Pearson's r", statistics.correlation_of(numbers[known], rates[known]), None)
            yield f"<h2>By {escape(covariate.name)}, between subjects</h2>"
            yield _figure(f"{label} against {covariate.name}", figure, [line], "Each point is a subject.", digits=2)

    def _time_course(self) -> Iterator[str]:
        timed = [phase for phase in self._phases if "onset" in phase.columns]
        names = dict.fromkeys(phase.level("trial_type") for phase in timed)
        courses = {
            name or "events": statistics.time_course([phase for phase in timed if phase.level("trial_type") == name])
            for name in list(names)[: len(figures.COLOURS)]
        }
        if not (courses := {name: found for name, found in courses.items() if found[1] and found[1][0].subjects}):
            return
        lines: list[Line] = [
            (f"{name} at {time_s:g} s", estimate._replace(p=np.nan), None)
            for name, course in courses.items()
            for time_s, estimate in zip(*course, strict=True)
        ]
        note = "A line is of the subjects who have a rate all along it. Shorter windows show more detail."
        yield "<h2>The time course, locked to the events</h2>"
        yield _figure("The heart rate's time course", figures.course_figure(courses), lines, note, shows_table=False)

    def _agreement(self) -> Iterator[str]:
        by_subject: dict[str, list[float]] = {}
        for own in self._traces:
            differences = own.video_bpm - own.sensor_bpm
            by_subject.setdefault(own.subject, []).extend(differences[np.isfinite(differences)])
        if not (compared := [np.array(own) for own in by_subject.values() if own]):
            return
        bias, *limits = statistics.limits_of_agreement(compared)
        windows = sum(len(own.time_s) for own in self._traces)
        lines: list[Line] = [("Bias, bpm", bias, (windows - sum(map(len, compared)), windows))]
        for name, limit in zip(("Lower", "Upper"), limits, strict=True):
            lines.append((f"{name} limit of agreement", Estimate(limit, np.nan, np.nan, np.nan, bias.subjects), None))
        errors = mean_of(np.array([np.abs(own).mean() for own in compared]))
        lines.append(("Mean absolute error", errors._replace(p=np.nan), None))
        note = "Windows in which both have a rate. The limits allow for repeated windows (Bland and Altman, 1999)."
        yield "<h2>Agreement with the reference</h2>"
        figure = figures.agreement_figure(self._traces, bias.value, (limits[0], limits[1]))
        yield _figure("Bland-Altman plot", figure, lines, note, digits=2)
        rows = [[own.name, *values] for own in self._traces for values in zip(*own[2:], strict=True)]
        note = f"The figure has {min(len(self._traces), MAX_TRACES)} of {counted(len(self._traces), 'recording')}."
        table = [["recording", "time_s", "video_bpm", "sensor_bpm"], *rows]
        yield _with_files("Video and sensor", figures.traces_figure(self._traces[:MAX_TRACES]), table, f"<p>{note}</p>")


def _windows(result: Row) -> np.ndarray:
    return np.array([result.get("window_times_s", []), result.get("window_rates_bpm", [])], float)


def _joined(video: Row, sensor: Row) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The video's windows, with the sensor's rate where it has the same one."""
    own, its = (np.concatenate([_windows(p) for p in found.get("phases") or [found]], 1) for found in (video, sensor))
    own, sensor_at = own[:, own[0].argsort()], dict(zip(its[0].round(1), its[1], strict=True))
    return own[0], own[1], np.array([sensor_at.get(time_s, np.nan) for time_s in own[0].round(1)])


def _lines_of(groups: Sequence[Group], levels: Sequence[str]) -> Iterator[Line]:
    changes = [f"{level} less {levels[0]}" for level in levels[1:]]

    def named(group: str, quantity: str) -> str:
        return ": ".join(part for part in (group, quantity) if part != statistics.EVERYONE) or "Mean"

    for group in groups:
        for number, level in enumerate(levels):
            mean = mean_of(group.counted[:, number])._replace(p=np.nan)
            yield named(group.name, level), mean, (int(group.withheld[number]), int(group.rows[number]))
        for change, values in zip(changes, group.changes.T, strict=True):
            yield named(group.name, change), mean_of(values), None
    for group in groups[1:]:
        name, first = f"{group.name} against {groups[0].name}", groups[0]
        yield named(name, levels[0]), statistics.difference_of(group.values[:, 0], first.values[:, 0]), None
        for change, own, its in zip(changes, group.changes.T, first.changes.T, strict=True):
            yield named(name, change), statistics.difference_of(own, its), None


def _figure(title: str, figure: Figure, lines: list[Line], note: str, digits: int = 1, shows_table: bool = True) -> str:
    def number(value: float) -> str:
        return f"{value:.{digits}f}" if np.isfinite(value) else ""

    rows = ["<tr><th></th><th>Estimate</th><th>95% interval</th><th>p</th><th>n</th><th>Withheld</th></tr>"]
    for name, (value, low, high, p, subjects), withheld in lines:
        cells = [name, number(value), number(low) and f"{number(low)} to {number(high)}", _p_value(p), str(subjects)]
        cells.append("{} of {}".format(*withheld) if withheld else "")
        rows.append("<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in cells) + "</tr>")
    table: list[Any] = [COLUMNS, *([name, *estimate, *(withheld or ("", ""))] for name, estimate, withheld in lines)]
    shown = f"<table>{''.join(rows)}</table>" if shows_table else ""
    return _with_files(title, figure, table, f"{shown}<p>{escape(note)}</p>")


def _p_value(p: float) -> str:
    if np.isnan(p):
        return ""
    return "< 0.001" if p < 0.001 else f"{p:.3f}"


def _with_files(title: str, figure: Figure, table: list[list[Any]], caption: str) -> str:
    def cell(value: Any) -> Any:
        if isinstance(value, float):
            return f"{value:.6g}" if np.isfinite(value) else ""
        return as_cell(value)

    csv.writer(numbers := io.StringIO()).writerows(map(cell, row) for row in table)
    picture = "data:image/svg+xml;base64," + base64.b64encode(as_svg(figure)).decode()
    data = "data:text/csv;base64," + base64.b64encode(numbers.getvalue().encode(errors="replace")).decode()
    name = escape(plain_name(title))
    links = f'<a download="{name}.svg" href="{picture}">the figure as SVG</a> or '
    links += f'<a download="{name}.csv" href="{data}">its numbers as CSV</a>'
    caption = f"<figcaption>{caption}<p>Save {links}.</p></figcaption>"
    return f'<figure><img alt="{escape(title)}" src="{picture}">{caption}</figure>'
