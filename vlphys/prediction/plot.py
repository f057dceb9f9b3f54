"""The picture of one `Prediction`. It uses no pyplot, so it needs no screen and keeps no state."""

import base64
import io
import textwrap
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MultipleLocator

from ..signal.filters import SEARCH_BAND_HZ
from ..signal.spectra import band_spectrum
from ..utils.errors import VlphysError
from ..utils.files import staged
from ..vitals.hrv import MIN_BEAT_CONFIDENCE

BLUE, GREY, ORANGE, GREEN, PURPLE = "#1f6fb4", "#9a9a9a", "#d9730d", "#2a8a5c", "#7b4fa3"
MAX_FACES_SHOWN, MAX_PHASES_SHOWN = 4, 40
MAX_WAVEFORM_S, EXCERPT_S = 150, 20  # of a longer recording, only an excerpt of the pulse is drawn


def prediction_figure(prediction: Any, show_faces: bool = False) -> Figure:
    """The rate, its confidence and the breathing over the whole recording, under the pulse or an excerpt of it."""
    figure, first_s = Figure(figsize=(11, 6.6)), prediction.start_s
    grid = figure.add_gridspec(5, 2, width_ratios=[5, 1], height_ratios=[3, 0.4, 3, 1.3, 2], hspace=0.15, wspace=0.08)
    grid.update(left=0.07, right=0.98, top=0.89, bottom=0.08)
    pulse, rate, confidence, breathing = (figure.add_subplot(grid[row, 0]) for row in (0, 2, 3, 4))
    figure.suptitle(textwrap.fill(_title(prediction), 125), parse_math=False, fontsize=11)
    is_long = prediction.duration_s > MAX_WAVEFORM_S
    _draw_pulse(pulse, prediction, _excerpt(prediction) if is_long else (first_s, first_s + prediction.duration_s))
    _draw_rate(rate, confidence, prediction, is_long)
    _draw_breathing(breathing, prediction, is_long)
    for axes in (rate, confidence, breathing):
        axes.set_xlim(first_s, first_s + max(prediction.duration_s, 1))
        axes.tick_params(labelbottom=axes is breathing)
        for start_s, stop_s in prediction.gaps_s:
            axes.axvspan(start_s, stop_s, color=GREY, alpha=0.3, linewidth=0)
        if is_long:
            axes.xaxis.set_major_locator(MultipleLocator(60 * max(round(prediction.duration_s / 720), 1)))
    if is_long:
        breathing.xaxis.set_major_formatter(lambda time_s, _: f"{time_s / 60:g}")
    breathing.set_xlabel(f"Time, {'min' if is_long else 's'}" + (" (grey: gaps)" if prediction.gaps_s else ""))
    _draw_phases(rate, prediction)
    if show_faces:
        _draw_faces(figure, grid[:3, 1], prediction)
    if prediction.waveform is not None:
        plot_spectrum(figure.add_subplot(grid[3:, 1] if show_faces else grid[2:, 1]), prediction.waveform.ppg, BLUE)
    return figure


def _excerpt(prediction: Any) -> tuple[float, float]:
    """The span around the surest window."""
    surest = np.nan_to_num(prediction.window_confidences)
    middle_s = prediction.window_times_s[surest.argmax()] if len(surest) else prediction.start_s + EXCERPT_S / 2
    return middle_s - EXCERPT_S / 2, middle_s + EXCERPT_S / 2


def _draw_breathing(axes: Axes, prediction: Any, is_long: bool) -> None:
    if prediction.breathing is None:
        _say(axes, prediction.withheld.get("breathing_rate_per_min", "not measured"))
    elif is_long:
        axes.plot(prediction.window_times_s, prediction.window_breathing_rates_per_min, color=GREEN, linewidth=1)
        axes.set(ylabel="Breaths a min", ylim=(4, 38))
        return
    else:
        axes.plot(prediction.breathing.time_s, prediction.breathing.values, color=GREEN, linewidth=1)
    axes.set(ylabel="Breathing", yticks=[])


def _draw_phases(axes: Axes, prediction: Any) -> None:
    for phase in [phase for phase in prediction.phases if phase.duration_s][:MAX_PHASES_SHOWN]:
        axes.axvline(phase.start_s, color=GREY, linewidth=0.6)
        name, place = str((phase.event or {}).get("trial_type") or ""), axes.get_xaxis_transform()
        name += "" if phase.heart_rate_bpm else " (withheld)"
        axes.text(phase.start_s, 0.97, f" {name}", transform=place, va="top", fontsize="small", parse_math=False)
        span_s = phase.start_s, phase.start_s + phase.duration_s
        if phase.heart_rate_bpm is None:
            axes.axvspan(*span_s, facecolor="none", edgecolor=PURPLE, hatch="//", alpha=0.25, linewidth=0)
        else:
            axes.hlines(phase.heart_rate_bpm, *span_s, color=PURPLE, label="a phase's rate")
    if handles := axes.get_legend_handles_labels()[0]:
        axes.legend(handles=handles[:1], loc="lower right", fontsize="x-small", frameon=False)


def _title(prediction: Any) -> str:
    title = f"{Path(*Path(prediction.video).parts[-2:])}: {prediction.headline}"
    title += " (90% interval {:.1f} to {:.1f})".format(*ends) if (ends := prediction.heart_rate_interval_bpm) else ""
    if prediction.breathing_rate_per_min is not None:
        title += f", breathing {prediction.breathing_rate_per_min:.1f} a minute (from {prediction.breathing_source})"
    return title + (f", SDNN {prediction.sdnn_ms:.0f} ms" if prediction.sdnn_ms is not None else "")


def _draw_pulse(axes: Axes, prediction: Any, span_s: tuple[float, float]) -> None:
    axes.set(ylabel="Pulse", yticks=[], xlim=(span_s[0], max(span_s[1], span_s[0] + 1)))
    axes.xaxis.set_major_formatter("{x:g} s")
    if (waveform := prediction.waveform) is None:
        _say(axes, "no waveform")
        return
    time_s, ppg = (part[slice(*np.searchsorted(waveform.time_s, span_s))] for part in (waveform.time_s, waveform.ppg))
    axes.plot(time_s, np.where(np.diff(time_s, append=time_s[-1:]) > 0.1, np.nan, ppg), color=BLUE, linewidth=0.7)
    shown = slice(*np.searchsorted(prediction.beat_times_s, span_s))
    beats_s, good = prediction.beat_times_s[shown], prediction.beat_confidences[shown] >= MIN_BEAT_CONFIDENCE
    if len(beats_s):
        heights = np.interp(beats_s, waveform.time_s, waveform.ppg)
        axes.plot(beats_s[good], heights[good], ".", color=ORANGE, markersize=4, label="beat")
        axes.plot(beats_s[~good], heights[~good], "x", color=GREY, markersize=4, label="doubtful beat")
        axes.margins(y=0.25)
        axes.legend(loc="upper right", ncols=2, fontsize="x-small", frameon=False, borderaxespad=0)


def _draw_rate(rate: Axes, confidence: Axes, prediction: Any, is_long: bool) -> None:
    times_s, rates, ends = prediction.window_times_s, prediction.window_rates_bpm, prediction.window_intervals_bpm
    style: dict[str, Any] = {"color": BLUE, "marker": ".", "markersize": 1.5 if is_long else 6, "linewidth": 1}
    rate.plot(times_s, rates, **style)
    rate.vlines(times_s, *ends.T, color=BLUE, alpha=0.3, linewidth=0.6 if is_long else 4)
    drawn = np.array([*rates, *ends.ravel(), *(phase.heart_rate_bpm for phase in prediction.phases)], float)
    low, high = (np.nanmin(drawn) - 6, np.nanmax(drawn) + 8) if np.isfinite(drawn).any() else (40, 180)
    rate.set(ylabel="Heart rate, bpm", ylim=(low, high))
    if not np.isfinite(rates).any():
        _say(rate, "withheld")
    confidence.plot(times_s, prediction.window_confidences, **style)
    confidence.axhline(prediction.min_confidence, color="black", linewidth=0.8, linestyle="--")
    confidence.set(ylabel="Confidence", ylim=(0, 1.1), yticks=[0, 1])


def _draw_faces(figure: Figure, place: Any, prediction: Any) -> None:
    faces = sorted(enumerate(prediction.portraits, start=1), key=lambda face: face[0] != prediction.face)
    faces = sorted(faces[:MAX_FACES_SHOWN], key=lambda face: face[0])
    cells = place.subgridspec(2, 2 if len(faces) > 2 else 1, hspace=0.3)
    for cell, (number, portrait) in zip(cells, faces, strict=False):
        axes = figure.add_subplot(cell)
        axes.imshow(portrait)
        axes.set_axis_off()
        is_ours = number == prediction.face
        title = f"Face {number}, measured" if is_ours else f"Face {number}"
        axes.set_title(title, fontsize="x-small", color=ORANGE if is_ours else GREY)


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
        _save(figure, scratch, dpi=100)


def as_data_url(figure: Figure) -> str:
    _save(figure, picture := io.BytesIO(), format="png", dpi=110)
    return "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()


def as_svg(figure: Figure) -> bytes:
    """Its words stay text, which an editor can change, and the same figure gives the same bytes."""
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "vlphys"}):
        _save(figure, picture := io.BytesIO(), format="svg", metadata={"Date": None})
    return picture.getvalue()


def _save(figure: Figure, target: Any, **options: Any) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name may be in a script that the font lacks
        figure.savefig(target, **options)
