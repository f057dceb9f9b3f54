"""Plots of scores, and the self-contained HTML page that sets models side by side."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from ..prediction.plot import BLUE, GREY, ORANGE, as_data_url, plot_spectrum
from ..signal.filters import SAMPLE_RATE_HZ
from ..utils.errors import counted
from ..utils.files import staged
from ..vitals.confidence import RIGHT_WITHIN_BPM
from ..vitals.windows import IN_WORDS
from .evaluate import Evaluation
from .metrics import calibration_bins, confident_points, error_by_coverage

if TYPE_CHECKING:
    from .scoring import ScoredRecording


METRIC_TITLES = {
    "mae_bpm": "MAE, bpm",
    "rmse_bpm": "RMSE, bpm",
    "mape_percent": "MAPE, %",
    "std_bpm": "Std, bpm",
    "pearson_r": "r",
    "snr_db": "SNR, dB",
}
VITAL_TITLES = {
    "breathing_rate_per_min": "Breathing, per min",
    "lf_nu": "LF, n.u.",
    "hf_nu": "HF, n.u.",
    "lf_hf_ratio": "LF/HF",
    "sdnn_ms": "SDNN, ms",
    "rmssd_ms": "RMSSD, ms",
}

MAX_POINTS = 5000


def write_report(evaluations: Sequence[Evaluation], path: Path) -> None:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["figure"] = lambda value, form=".2f": "-" if value is None else format(value, form)
    environment.filters["counted"] = counted
    template = environment.from_string(Path(__file__).with_name("report.html").read_text(encoding="utf-8"))
    scales = Scales.holding([evaluation.scored for evaluation in evaluations])
    models = [
        {
            "scores": evaluation.summary,
            "agreement": as_data_url(agreement_figure({"": evaluation.scored}, scales)),
            "confidence": _confidence_url(evaluation),
            "examples": as_data_url(examples_figure(evaluation.scored)),
        }
        for evaluation in evaluations
    ]
    page = template.render(models=models, metrics=METRIC_TITLES, vitals=VITAL_TITLES, readings=IN_WORDS)
    with staged(path) as scratch:
        scratch.write_text(page, encoding="utf-8")


def _confidence_url(evaluation: Evaluation) -> str | None:
    """Of all conditions together, since clean video has few unsure windows."""
    scored = [recording for part in (evaluation.scored, *evaluation.corrupted.values()) for recording in part]
    figure = confidence_figure(scored, evaluation.summary["min_confidence"])
    return as_data_url(figure) if figure else None


@dataclass(frozen=True)
class Scales:
    """The axes' ranges in bpm, which several plots share."""

    rates: tuple[float, float]
    errors: tuple[float, float]

    @classmethod
    def holding(cls, models: Sequence[Sequence["ScoredRecording"]]) -> "Scales":
        true, found = (np.concatenate([getattr(r, part) for m in models for r in m]) for part in ("true_bpm", "bpm"))
        reach = 1.1 * max(np.abs(found - true).max(), 1.96 * np.std(found - true) + abs(np.mean(found - true)), 2)
        return cls((min(true.min(), found.min()) - 5, max(true.max(), found.max()) + 5), (-reach, reach))


def agreement_figure(models: dict[str, Sequence["ScoredRecording"]], scales: Scales | None = None) -> Figure:
    """Estimated against true rate, and the Bland-Altman plot. The last model is in front, with its 95% limits."""
    figure, scales = Figure(figsize=(9, 4), layout="constrained"), scales or Scales.holding(list(models.values()))
    scatter, differences = figure.subplots(1, 2)
    for number, (name, scored) in enumerate(models.items(), start=1):
        parts = ("true_bpm", "bpm", "answered")
        true, found, answered = (np.concatenate([getattr(r, part) for r in scored]) for part in parts)
        thinned, in_front = np.arange(len(true)) % max(1, len(true) // MAX_POINTS) == 0, number == len(models)
        for word, shown, marker, colour in (("answered", answered, "o", BLUE), ("withheld", ~answered, "x", ORANGE)):
            style: dict[str, Any] = {"s": 16, "c": colour if in_front else GREY, "marker": marker, "alpha": 0.7}
            if (shown := shown & thinned).any():
                scatter.scatter(true[shown], found[shown], label=f"{name} {word}".strip(), **style)
                differences.scatter((true + found)[shown] / 2, (found - true)[shown], **style)
    bias, limit = np.mean(found - true), 1.96 * np.std(found - true)
    for level, line in ((bias, "-"), (bias - limit, "--"), (bias + limit, "--")):
        differences.axhline(level, color="black", linewidth=0.6, linestyle=line)
    scatter.axline((true.mean(), true.mean()), slope=1, color="black", linewidth=0.6)
    scatter.set(xlabel="Contact sensor, bpm", ylabel="From video, bpm", title="Agreement")
    scatter.set(xlim=scales.rates, ylim=scales.rates)
    scatter.legend(fontsize="small")
    differences.set(
        xlabel="Mean of the two, bpm", ylabel="Video minus sensor, bpm", xlim=scales.rates, ylim=scales.errors
    )
    differences.set_title(f"Bland-Altman: {bias:+.1f} \u00b1 {limit:.1f} bpm")
    return figure


def confidence_figure(scored: Sequence["ScoredRecording"], min_confidence: float) -> Figure | None:
    """The error against the coverage as the threshold falls, and the reliability diagram. None without confidences."""
    confidence, errors, answered, _ = confident_points(scored)
    if not len(confidence):
        return None
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    curve, reliability = figure.subplots(1, 2)
    curve.plot(*error_by_coverage(confidence, errors), color=BLUE)
    curve.axvline(answered.mean(), color=ORANGE, linestyle="--", label=f"at a confidence of {min_confidence:g}")
    curve.set(xlabel="Coverage", ylabel="MAE where answered, bpm", title="Error against coverage")
    curve.set(xlim=(0, 1.02), ylim=(0, None))
    curve.legend(fontsize="small")
    stated, observed, counts = calibration_bins(confidence, errors <= RIGHT_WITHIN_BPM).T
    reliability.plot([0, 1], [0, 1], color="black", linewidth=0.6)
    reliability.scatter(stated, observed, s=12 + 300 * counts / counts.sum(), color=BLUE, clip_on=False)
    reliability.set(xlabel="Stated confidence (area: count)", ylabel="Share within 5 bpm", title="Calibration")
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
                plot_spectrum(spectra, piece.astype(float), colour, label)
        waves.set(xlabel="Time in the window, s", yticks=[])
        if spectra.lines:
            spectra.legend(fontsize="small")
        else:
            waves.text(0.5, 0.5, "rates alone: no waveform", ha="center", transform=waves.transAxes)
    return figure
