"""One self-contained HTML page that sets models side by side."""

from collections.abc import Sequence
from pathlib import Path

import jinja2

from ..pipelines.plot import as_data_url
from ..utils.errors import counted
from ..utils.files import staged
from ..vitals.readings import IN_WORDS
from .evaluate import Evaluation
from .plots import Scales, agreement_figure, confidence_figure, examples_figure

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
