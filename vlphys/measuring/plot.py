"""The picture of one prediction. It uses no pyplot, so it needs no screen and keeps no state."""

import textwrap
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..utils.errors import VlphysError
from ..utils.files import staged
from ..vitals.filters import SEARCH_BAND_HZ
from ..vitals.hrv import MIN_CONFIDENCE
from ..vitals.window_rate import band_spectrum
from .prediction import Prediction

BLUE, GREY, ORANGE, GREEN = "#1f6fb4", "#9a9a9a", "#d9730d", "#2a8a5c"
MOST_BEATS_MARKED, MOST_FACES_SHOWN = 400, 4


def prediction_figure(prediction: Prediction) -> Figure:
    """The whole recording: pulse and beats, rate, quality and breathing, with its gaps; its faces and its spectrum."""
    figure = Figure(figsize=(11, 6.4))
    grid = figure.add_gridspec(4, 2, width_ratios=[5, 1], height_ratios=[3, 3, 1.3, 2], hspace=0.15, wspace=0.08)
    grid.update(left=0.07, right=0.98, top=0.89, bottom=0.08)
    pulse, rate, quality, breathing = rows = [figure.add_subplot(grid[row, 0]) for row in range(4)]
    figure.suptitle(textwrap.fill(_title(prediction), 125), parse_math=False, fontsize=11)
    _draw_pulse(pulse, prediction)
    _draw_rate(rate, quality, prediction)
    if prediction.breathing is None:
        _say(breathing, prediction.withheld.get("breathing_rate_per_min", "not measured"))
    else:
        breathing.plot(prediction.breathing.time_s, prediction.breathing.values, color=GREEN, linewidth=1)
    breathing.set(ylabel="Breathing", yticks=[], xlabel="Time, s" + " (grey: gaps)" * bool(prediction.gaps_s))
    for axes in rows:
        axes.set_xlim(0, max(prediction.duration_s, 1))
        axes.tick_params(labelbottom=axes is breathing)
        for start_s, stop_s in prediction.gaps_s:
            axes.axvspan(start_s, stop_s, color=GREY, alpha=0.3, linewidth=0)
    _draw_faces(figure, grid[:2, 1], prediction)
    if prediction.waveform is not None:
        plot_spectrum(figure.add_subplot(grid[2:, 1]), prediction.waveform.ppg, BLUE)
    return figure


def _title(prediction: Prediction) -> str:
    title = f"{Path(prediction.video).name}: {prediction.headline}"
    title += " (90% interval {:.1f} to {:.1f})".format(*ends) if (ends := prediction.heart_rate_interval_bpm) else ""
    if prediction.breathing_rate_per_min is not None:
        title += f", breathing {prediction.breathing_rate_per_min:.1f} a minute (from {prediction.breathing_source})"
    return title + (f", SDNN {prediction.sdnn_ms:.0f} ms" if prediction.sdnn_ms is not None else "")


def _draw_pulse(axes: Axes, prediction: Prediction) -> None:
    axes.set(ylabel="Pulse", yticks=[])
    if (waveform := prediction.waveform) is None:
        _say(axes, "no waveform")
        return
    before_gap = np.diff(waveform.time_s, append=waveform.time_s[-1]) > 0.1
    axes.plot(waveform.time_s, np.where(before_gap, np.nan, waveform.ppg), color=BLUE, linewidth=0.7)
    beats_s, good = prediction.beat_times_s, prediction.beat_confidences >= MIN_CONFIDENCE
    if 0 < len(beats_s) <= MOST_BEATS_MARKED:
        heights = np.interp(beats_s, waveform.time_s, waveform.ppg)
        axes.plot(beats_s[good], heights[good], ".", color=ORANGE, markersize=4, label="beat")
        axes.plot(beats_s[~good], heights[~good], "x", color=GREY, markersize=4, label="doubtful beat")
        axes.margins(y=0.25)
        axes.legend(loc="upper right", ncols=2, fontsize="x-small", frameon=False, borderaxespad=0)


def _draw_rate(rate: Axes, quality: Axes, prediction: Prediction) -> None:
    times_s, rates, ends = prediction.window_times_s, prediction.window_rates_bpm, prediction.window_intervals_bpm
    rate.plot(times_s, rates, ".-", color=BLUE)
    rate.vlines(times_s, *ends.T, color=BLUE, alpha=0.35, linewidth=4)
    middle, reach = (
        (np.nanmedian(rates), max(np.nanmax(rates) - np.nanmin(rates), 8) + 4)
        if np.isfinite(rates).any()
        else (110, 70)
    )
    rate.set(ylabel="Heart rate, bpm", ylim=(middle - reach, middle + reach))
    if not np.isfinite(rates).any():
        _say(rate, "withheld")
    quality.plot(times_s, prediction.window_confidences, ".-", color=BLUE)
    quality.axhline(prediction.min_confidence, color=ORANGE, linewidth=0.8, linestyle="--")
    quality.set(ylabel="Confidence", ylim=(0, 1.1), yticks=[0, 1])


def _draw_faces(figure: Figure, place: Any, prediction: Prediction) -> None:
    faces = sorted(enumerate(prediction.portraits, start=1), key=lambda face: face[0] != prediction.face)
    faces = sorted(faces[:MOST_FACES_SHOWN], key=lambda face: face[0])
    cells = place.subgridspec(2, 2 if len(faces) > 2 else 1, hspace=0.3)
    for cell, (number, portrait) in zip(cells, faces, strict=False):
        axes = figure.add_subplot(cell)
        axes.imshow(portrait)
        axes.set_axis_off()
        is_ours = number == prediction.face
        axes.set_title(f"Face {number}" + ", measured" * is_ours, fontsize="x-small", color=ORANGE if is_ours else GREY)


def _say(axes: Axes, words: str) -> None:
    axes.text(
        0.5,
        0.5,
        textwrap.fill(words, 110),
        ha="center",
        va="center",
        color=GREY,
        transform=axes.transAxes,
        parse_math=False,
    )


def plot_spectrum(axes: Axes, ppg: np.ndarray, colour: str, label: str | None = None) -> None:
    hertz, power = band_spectrum(ppg, SEARCH_BAND_HZ)
    axes.plot(60 * hertz, power / max(power.max(), 1e-300), color=colour, label=label, linewidth=1)
    axes.set(xlabel="Spectrum, bpm", yticks=[])


def save_figure(figure: Figure, path: Path) -> None:
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise VlphysError(f"{path}: not a picture format; end the name in .png, .svg or .pdf")
    with staged(path) as scratch:
        figure.savefig(scratch, dpi=100)
