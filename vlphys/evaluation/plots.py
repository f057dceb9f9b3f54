"""Plots of scores and of predictions. They use no pyplot, so they need no screen and keep no state."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..inference.prediction import Prediction
from ..utils.errors import VlphysError
from ..utils.files import staged
from ..vitals.filters import SAMPLE_RATE_HZ, SEARCH_BAND_HZ
from ..vitals.heart_rate import power_spectrum

if TYPE_CHECKING:
    from .scoring import ScoredRecording

BLUE, GREY = "#1f6fb4", "#9a9a9a"
SHOWN_WAVEFORM_S = 30
MOST_POINTS = 5000


def agreement_figure(models: dict[str, Sequence["ScoredRecording"]]) -> Figure:
    """Estimated against true rate, and the Bland-Altman plot. The last model is in front, with its 95% limits."""
    figure = Figure(figsize=(9, 4), layout="constrained")
    scatter, differences = figure.subplots(1, 2)
    for colour, (name, scored) in zip([GREY] * (len(models) - 1) + [BLUE], models.items(), strict=True):
        true, found = (np.concatenate([getattr(r, part) for r in scored]) for part in ("true_bpm", "bpm"))
        shown = slice(None, None, max(1, len(true) // MOST_POINTS))
        scatter.scatter(true[shown], found[shown], 14, colour, alpha=0.7, label=name)
        differences.scatter((true + found)[shown] / 2, (found - true)[shown], 14, colour, alpha=0.7)
    bias, limit = np.mean(found - true), 1.96 * np.std(found - true)
    for level, style in ((bias, "-"), (bias - limit, "--"), (bias + limit, "--")):
        differences.axhline(level, color="black", linewidth=0.6, linestyle=style)
    scatter.axline((true.mean(), true.mean()), slope=1, color="black", linewidth=0.6)
    scatter.set(xlabel="Contact sensor, bpm", ylabel="From video, bpm", title="Agreement")
    if len(models) > 1:
        scatter.legend()
    title = f"Bland-Altman: {bias:+.1f} \u00b1 {limit:.1f} bpm"
    differences.set(xlabel="Mean of the two, bpm", ylabel="Video minus sensor, bpm", title=title)
    return figure


def examples_figure(scored: Sequence["ScoredRecording"]) -> Figure:
    """The waveforms and spectra of the best and the worst recording, each in its worst window."""
    figure = Figure(figsize=(9, 4.4), layout="constrained")
    ranked = sorted(scored, key=lambda recording: recording.mae_bpm)
    rows = figure.subplots(2, 2, width_ratios=[2, 1])
    for (waves, spectra), word, recording in zip(rows, ("Best", "Worst"), (ranked[0], ranked[-1]), strict=True):
        waves.set_title(f"{word}: {recording.name[-40:]}, MAE {recording.mae_bpm:.1f} bpm", parse_math=False)
        for piece, colour, label in zip(recording.example[::-1], (GREY, BLUE), ("sensor", "video"), strict=True):
            if piece is not None:
                waves.plot(np.arange(len(piece)) / SAMPLE_RATE_HZ, piece, color=colour, linewidth=1)
                _plot_spectrum(spectra, piece.astype(float), colour, label)
        waves.set(xlabel="Time in the window, s", yticks=[])
        if spectra.lines:
            spectra.legend(fontsize="small")
        else:
            waves.text(0.5, 0.5, "rates alone: no waveform", ha="center", transform=waves.transAxes)
    return figure


def prediction_figure(prediction: Prediction) -> Figure:
    """The waveform's first half minute, the rate over time and the spectrum."""
    figure = Figure(figsize=(9, 5), layout="constrained")
    waveform = prediction.waveform
    axes = figure.subplot_mosaic("R" if waveform is None else "WW;RS")
    figure.suptitle(f"{Path(prediction.video).name}: {prediction.headline}", parse_math=False)
    axes["R"].plot(prediction.window_times_s, prediction.window_rates_bpm, ".-", color=BLUE)
    axes["R"].set(xlabel="Time, s", ylabel="Heart rate, bpm", xlim=(0, prediction.duration_s), ylim=(35, 185))
    if waveform is not None:
        shown = waveform.time_s < waveform.time_s[0] + SHOWN_WAVEFORM_S
        before_gap = np.diff(waveform.time_s, append=waveform.time_s[-1]) > 0.1
        axes["W"].plot(waveform.time_s[shown], np.where(before_gap, np.nan, waveform.ppg)[shown], color=BLUE)
        axes["W"].set(xlabel="Time, s", ylabel="Pulse", yticks=[])
        _plot_spectrum(axes["S"], waveform.ppg, BLUE)
    return figure


def _plot_spectrum(axes: Axes, ppg: np.ndarray, colour: str, label: str | None = None) -> None:
    hertz, power = power_spectrum(ppg)
    inside = (hertz >= SEARCH_BAND_HZ[0]) & (hertz <= SEARCH_BAND_HZ[1])
    axes.plot(60 * hertz[inside], power[inside] / max(power[inside].max(), 1e-300), color=colour, label=label)
    axes.set(xlabel="Rate, bpm", ylabel="Power", yticks=[])


def save_figure(figure: Figure, path: Path) -> None:
    if path.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise VlphysError(f"{path}: not a picture format; end the name in .png, .svg or .pdf")
    with staged(path) as scratch:
        figure.savefig(scratch, dpi=110)
