"""The figures of a study's report. A line joins only what belongs to one subject."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from .statistics import Estimate, Group, mean_of

# Okabe and Ito's colours, which colour-blind readers can tell apart, and then others.
COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#7b4fa3", "#8c564b"]
COLOURS += ["#7f7f7f", "#bcbd22", "#17becf"]
WIDTH_IN, HEIGHT_IN = 5.6, 3.2


class Traces(NamedTuple):
    """(windows,) heart rates of one recording from its video and from its sensor; NaN where one is withheld."""

    subject: str
    name: str
    time_s: np.ndarray
    video_bpm: np.ndarray
    sensor_bpm: np.ndarray


def levels_figure(groups: Sequence[Group], levels: Sequence[str], label: str, group_title: str) -> Figure:
    """Each subject, and the mean with its interval. With several levels, the changes from the first stand beside."""
    if len(levels) == 1:
        figure, (axes,) = _new(1)
        for number, group in enumerate(groups):
            _draw(axes, np.array([number]), group.values, group.counted, COLOURS[number])
        _name_levels(axes, [group.name for group in groups], label)
        return figure
    figure, (left, right) = _new(2, width_ratios=[len(levels), len(levels) - 0.7])
    for number, group in enumerate(groups):
        shift, colour = 0.5 * (number - (len(groups) - 1) / 2) / len(groups), COLOURS[number]
        mark = _draw(left, np.arange(len(levels)) + shift, group.values, group.counted, colour, joined=True)
        mark.set_label(_plain(group.name) if len(groups) > 1 else "Mean with its 95% interval")
        _draw(right, np.arange(len(levels) - 1) + shift, group.changes, group.changes, colour)
    right.axhline(0, color="black", linewidth=0.6)
    _name_levels(left, levels, label)
    _name_levels(right, levels[1:], f"Change from {levels[0]}")
    _legend(figure, group_title)
    return figure


def covariate_figure(numbers: np.ndarray, values: np.ndarray, name: str, label: str) -> Figure:
    figure, (axes,) = _new(1)
    axes.plot(numbers, values, "o", color=COLOURS[0])
    axes.set(xlabel=_plain(name), ylabel=_plain(label))
    return figure


def course_figure(courses: dict[str, tuple[np.ndarray, list[Estimate]]]) -> Figure:
    figure, (axes,) = _new(1)
    for colour, (name, (times_s, estimates)) in zip(COLOURS, courses.items(), strict=False):
        means, low, high = np.array(estimates).T[:3]
        axes.plot(times_s, means, ".-", color=colour, label=_plain(f"{name} (n = {estimates[0].subjects})"))
        axes.fill_between(times_s, low, high, color=colour, alpha=0.2, linewidth=0)
    axes.set(xlabel="Time from the onset to the window's middle, s", ylabel="Heart rate, bpm")
    _legend(figure)
    return figure


def agreement_figure(traces: Sequence[Traces], bias: float, limits: tuple[float, float]) -> Figure:
    figure, (axes,) = _new(1)
    video, sensor = (np.concatenate([own[part] for own in traces]) for part in (-2, -1))
    axes.plot((video + sensor) / 2, video - sensor, ".", color=COLOURS[0], alpha=0.5, label="A window")
    axes.axhline(bias, color="black", linewidth=1, label="Bias")
    for number, limit in enumerate(limits):
        axes.axhline(limit, color=COLOURS[1], linestyle="--", linewidth=1, label=None if number else "95% limits")
    axes.set(xlabel="Mean of video and sensor, bpm", ylabel="Video less sensor, bpm")
    _legend(figure)
    return figure


def traces_figure(traces: Sequence[Traces]) -> Figure:
    rows = -(-len(traces) // 2)
    figure = Figure(figsize=(WIDTH_IN, 0.8 + 1.15 * rows), layout="constrained")
    for number, own in enumerate(traces):
        axes = figure.add_subplot(rows, min(len(traces), 2), number + 1)
        axes.plot(own.time_s, own.sensor_bpm, ".-", color="black", label=None if number else "Sensor")
        axes.plot(own.time_s, own.video_bpm, ".--", color=COLOURS[1], label=None if number else "Video")
        axes.set_title(_plain(own.name[-40:]), fontsize="x-small")
        axes.tick_params(labelsize="x-small")
        axes.spines[["top", "right"]].set_visible(False)
    figure.supxlabel("Time, s", fontsize="medium")
    figure.supylabel("Heart rate, bpm", fontsize="medium")
    _legend(figure)
    return figure


def _new(columns: int, **options: Any) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(WIDTH_IN, HEIGHT_IN), layout="constrained")
    row = list(figure.subplots(1, columns, squeeze=False, **options)[0])
    for axes in row:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, row


def _draw(
    axes: Any, places: np.ndarray, values: np.ndarray, counted: np.ndarray, colour: str, joined: bool = False
) -> Any:
    """(subjects, places) values as faint points, and beside them the mean of those that are counted."""
    spread = np.linspace(-0.03, 0.03, len(values))[:, None]
    axes.plot((places - 0.04 + spread).T, values.T, ".-" if joined else ".", color=colour, alpha=0.35, linewidth=0.7)
    means, low, high = np.array([mean_of(column) for column in counted.T]).T[:3]
    return axes.errorbar(places + 0.06, means, np.abs([means - low, high - means]), fmt="o", color=colour, capsize=3)


def _name_levels(axes: Any, levels: Sequence[str], label: str) -> None:
    slant = {"rotation": 35, "ha": "right"} if sum(map(len, levels)) > 22 else {}
    axes.set_xticks(range(len(levels)), [_plain(level[:24]) for level in levels], **slant)
    axes.set(xlim=(-0.5, len(levels) - 0.5), ylabel=_plain(label))


def _legend(figure: Figure, title: str = "") -> None:
    figure.legend(loc="outside upper center", ncols=4, frameon=False, title=_plain(title) or None, fontsize="small")


def _plain(words: str) -> str:
    """So that matplotlib reads no formula into a name, and hides none from a legend."""
    return words.replace("$", r"\$").lstrip("_")
