"""`vlphys evaluate`."""

import argparse
import json
from pathlib import Path
from typing import Any

from ..utils.errors import counted
from .common import CLASSICAL_NAMES, add_band, add_cluster, add_dataset_flags

CORRUPTION_NAMES = "light, flicker, dim, motion, walking, talking, cover, background, compression"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--data", required=True, metavar="DIR", help="a dataset's folder, a manifest or hf://datasets/..."
    )
    parser.add_argument(
        "--model", nargs="+", action="extend", help=f"runs, Hub ids, or {CLASSICAL_NAMES} (default: bundled)"
    )
    parser.add_argument("--split", choices=("test", "all"), default="test", help="the test subjects, or everyone")
    parser.add_argument("--split_file", type=Path, help="take the test subjects from this split.json")
    parser.add_argument("--roi", metavar="frame|X,Y,W,H", help="read this patch of skin in every video, and no face")
    parser.add_argument("--window", type=float, default=20.0, metavar="S")
    parser.add_argument("--hop", type=float, default=5.0, metavar="S")
    parser.add_argument("--per", choices=("window", "video", "frame"), default="window", help="what one score is for")
    parser.add_argument(
        "--reading",
        choices=("beats", "peak"),
        default="beats",
        help="count the beats, as predict does, or take the tallest spectral line of 42 to 180 bpm",
    )
    parser.add_argument(
        "--corruptions",
        nargs="+",
        metavar="NAME",
        help=f"also score corrupted copies of the videos: all, or some of {CORRUPTION_NAMES}",
    )
    parser.add_argument("--seed", type=int, default=0, help="seeds the corruptions, the intervals and a drawn split")
    parser.add_argument("--skip_damaged", action="store_true", help="leave out, and list, what cannot be scored")
    parser.add_argument(
        "--skip_bad_reference",
        action="store_true",
        help="leave out, and count, windows whose reference is flat or noisy",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object a line, one for each model")
    parser.add_argument("--report", type=Path, metavar="FILE.html", help="write a page with tables and plots")
    parser.add_argument(
        "--windows",
        type=Path,
        metavar="FILE.csv",
        help="write every score; several models get a column, and a file each",
    )
    parser.add_argument("--device", help="where a network runs (default: a GPU if there is one)")
    add_band(parser)
    add_dataset_flags(parser)
    add_cluster(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    from ..fine_tuning import evaluate_models

    options = {name: value for name, value in vars(arguments).items() if name not in ("run", "model", "data", "json")}
    for evaluation in evaluate_models(arguments.model or ["bundled"], arguments.data, **options):
        print(json.dumps(evaluation.summary, allow_nan=False) if arguments.json else _in_words(evaluation.summary))
    return 0


def _in_words(scores: dict[str, Any]) -> str:
    def figure(value: float | None, form: str = ".2f") -> str:
        return "-" if value is None else format(value, form)

    subjects, points = counted(scores["people"], "subject"), counted(scores["windows"], scores["per"])
    lines = [f"{scores['model']}: {subjects} ({scores['split']['rule']}), {points}, reading {scores['reading']}"]
    lines.append(f"  {'':<14}{'all':>8}{'95% interval':>18}{'answered':>10}")
    for name, interval in scores["intervals_95"].items():
        span = " to ".join(map(figure, interval)) if interval else "-"
        lines.append(f"  {name:<14}{figure(scores[name]):>8}{span:>18}{figure(scores['answered'][name]):>10}")
    lines.append(f"  {'coverage':<14}{scores['coverage']:>36.0%}")
    if skipped := len(scores["skipped"]):
        lines[-1] += f", without {counted(skipped, 'skipped recording')} of {skipped + len(scores['recordings'])}"
    if scores["skip_bad_reference"]:
        lines.append(f"  {counted(scores['bad_reference_windows'], 'window')} left out for a bad reference")
    if (waveform := scores["waveform"])["pearson_r"] is not None:
        beats = f"beat intervals off by {figure(waveform['beat_interval_mae_ms'], '.0f')} ms"
        lines.append(f"  waveform: r {figure(waveform['pearson_r'])}, at each recording's best lag and sign; {beats}")
    for name, row in scores["vitals"].items():
        everything, answered = (
            f"Std {figure(part['std'], '.3g')}, RMSE {figure(part['rmse'], '.3g')}, r {figure(part['pearson_r'])}"
            for part in (row["all"], row)
        )
        lines.append(
            f"  {name}: {everything} over all {row['recordings']}; {answered} over the {row['coverage']:.0%} answered"
        )
    for group, values in scores["groups"].items():
        lines.append(
            f"  MAE by {group}: " + ", ".join(f"{value} {figure(row['mae_bpm'])}" for value, row in values.items())
        )
    if "corruptions" in scores:
        lines.append(f"  {'corruption':<14}{'mae_bpm':>8}{'window_r':>10}{'coverage':>10}")
        for name, row in (scores["corruptions"] | {"mean": scores["corruptions_mean"]}).items():
            lines.append(f"  {name:<14}{figure(row['mae_bpm']):>8}{figure(row['window_r'], '.3f'):>10}")
            lines[-1] += f"{row['coverage']:>10.0%}"
            lines[-1] += f"  {counted(len(row['refused']), 'video')} refused" if row.get("refused") else ""
    if calibration := scores.get("corruptions_calibration") or scores["calibration"]:
        lines.append(
            f"  confidence: off by {figure(calibration['expected_error'], '.3f')} on average; of the answered, "
            f"{figure(calibration['over_10_bpm_off'], '.1%')} are over 10 bpm off and "
            f"{figure(calibration['inside_90_interval'], '.1%')} inside their 90% interval"
        )
    return "\n".join(lines)
