"""Errors over many recordings, with confidence intervals from resampling subjects."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..video.io.sources import natural_order
from ..vitals.confidence import RIGHT_WITHIN_BPM
from ..vitals.result import MIN_SECONDS
from .scoring import ScoredRecording
from .vital_scores import VitalPair

RESAMPLES = 1000
WAVEFORM_METRICS = ("pearson_r", "window_r", "beat_interval_mae_ms")
RATE_METRICS = ("mae_bpm", "rmse_bpm", "mape_percent", "std_bpm", "pearson_r", "snr_db")

BINS = 10


def sums_of(found: np.ndarray, true: np.ndarray, snr_db: np.ndarray) -> np.ndarray:
    """The sums that every metric follows from. They add up over recordings, so resampling subjects is cheap."""
    error, rated = np.abs(found - true), np.isfinite(snr_db)
    terms = [np.ones_like(true), error, error / np.maximum(true, 1e-9), found, true, found**2, true**2, found * true]
    return np.array([*(term.sum() for term in terms), rated.sum(), snr_db[rated].sum()])


def metrics_from(sums: np.ndarray) -> dict[str, np.ndarray]:
    """(..., sums) to each of `RATE_METRICS` as (...); NaN where it is undefined."""
    with np.errstate(invalid="ignore", divide="ignore"):
        count, *totals, rated, snr_db = np.moveaxis(sums, -1, 0)
        error, share, found, true, found2, true2, product = (total / count for total in totals)
        square = np.maximum(found2 + true2 - 2 * product, 0)
        variances = np.array([found2 - found**2, true2 - true**2])
        r = np.where((variances > 1e-9).all(0), (product - found * true) / np.sqrt(variances.prod(0)), np.nan)
        std = np.where(count > 1, np.sqrt(np.maximum(square - (found - true) ** 2, 0)), np.nan)
        return dict(
            zip(RATE_METRICS, (error, np.sqrt(square), 100 * share, std, r.clip(-1, 1), snr_db / rated), strict=True)
        )


def rate_metrics(scored: Sequence[ScoredRecording], answered_only: bool = False) -> dict[str, float | None]:
    """Std is that of the signed error. An undefined metric is None."""
    total = sum((_sums(recording, answered_only) for recording in scored), sums_of(*np.empty((3, 0))))
    return {name: _plain(value) for name, value in metrics_from(total).items()}


def summarise(scored: Sequence[ScoredRecording], seed: int = 0) -> dict[str, Any]:
    """The error over all points, and under "answered" that over the points that are not withheld."""
    grouped: dict[str, dict[str, list[ScoredRecording]]] = defaultdict(lambda: defaultdict(list))
    for recording in scored:
        for group, value in recording.groups.items():
            grouped[group][value].append(recording)
    return {
        **overview(scored),
        "answered": rate_metrics(scored, answered_only=True),
        "calibration": calibration_of(scored),
        "intervals_95": confidence_intervals(scored, seed),
        "vitals": {
            name: _vital_errors(pairs)
            for name in MIN_SECONDS
            if (pairs := [r.vitals[name] for r in scored if name in r.vitals])
        },
        "waveform": waveform_scores(scored),
        "bad_reference_windows": sum(recording.bad_windows for recording in scored),
        "groups": {
            g: {v: overview(values[v]) for v in sorted(values, key=natural_order)} for g, values in grouped.items()
        },
        "recordings": {
            r.name: {"mae_bpm": r.mae_bpm, "coverage": float(r.answered.mean()), "waveform": r.waveform} for r in scored
        },
    }


def confident_points(scored: Sequence[ScoredRecording]) -> np.ndarray:
    """(4, points): the confidence, the absolute error, whether it is answered, and whether its interval holds."""
    parts = [[r.confidence, np.abs(r.bpm - r.true_bpm), r.answered, r.held] for r in scored if len(r.confidence)]
    points = np.hstack(parts) if parts else np.empty((4, 0))
    return points[:, np.isfinite(points[0])]


def calibration_of(scored: Sequence[ScoredRecording]) -> dict[str, float | None] | None:
    """How true the confidences are, and, of the answered points, the shares far off and inside their interval."""
    confidence, errors, answered, held = confident_points(scored)
    if not len(confidence):
        return None
    return {
        "expected_error": calibration_error(confidence, errors <= RIGHT_WITHIN_BPM),
        "over_10_bpm_off": float(np.average(errors > 10, weights=answered)) if answered.any() else None,
        "inside_90_interval": float(np.average(held, weights=answered)) if answered.any() else None,
    }


def overview(scored: Sequence[ScoredRecording]) -> dict[str, Any]:
    points = sum(len(recording.bpm) for recording in scored)
    coverage = sum(int(recording.answered.sum()) for recording in scored) / points if points else None
    return {**rate_metrics(scored), "coverage": coverage, "windows": points, "people": len({r.subject for r in scored})}


def confidence_intervals(scored: Sequence[ScoredRecording], seed: int) -> dict[str, list[float] | None]:
    """Percentile intervals. Subjects are resampled, not windows, since one subject's windows err together."""
    by_subject: dict[str, Any] = defaultdict(float)
    for recording in scored:
        by_subject[recording.subject] += _sums(recording, answered_only=False)
    if len(by_subject) < 2:
        return dict.fromkeys(RATE_METRICS)
    sums, rng = np.array([by_subject[subject] for subject in sorted(by_subject)]), np.random.default_rng(seed)
    draws = metrics_from(np.array([sums[rng.integers(len(sums), size=len(sums))].sum(0) for _ in range(RESAMPLES)]))
    return {
        name: np.nanpercentile(v, [2.5, 97.5]).tolist() if np.isfinite(v).any() else None for name, v in draws.items()
    }


def _sums(recording: ScoredRecording, answered_only: bool) -> np.ndarray:
    counted = recording.answered if answered_only else slice(None)
    return sums_of(recording.bpm[counted], recording.true_bpm[counted], recording.snr_db[counted])


def _vital_errors(pairs: list[VitalPair]) -> dict[str, Any]:
    """The papers' table for HRV and breathing, in the vital's unit: over the answered recordings, and over "all"."""

    def errors(values: list[tuple[float | None, float]]) -> dict[str, float | None]:
        found, true = np.array([pair for pair in values if pair[0] is not None], dtype=float).reshape(-1, 2).T
        metrics = metrics_from(sums_of(found, true, np.empty(0)))
        names = ("mae_bpm", "std_bpm", "rmse_bpm", "pearson_r")
        return {name.removesuffix("_bpm"): _plain(metrics[name]) for name in names} | {
            "coverage": len(found) / len(pairs)
        }

    everything = errors([(pair.guess, pair.true) for pair in pairs])
    return errors([(pair.answered, pair.true) for pair in pairs]) | {"recordings": len(pairs), "all": everything}


def waveform_scores(scored: Sequence[ScoredRecording]) -> dict[str, float | None]:
    """Means over the recordings. Each has its own lag and sign, which are listed with it."""
    values = {name: [r.waveform[name] for r in scored if name in r.waveform] for name in WAVEFORM_METRICS}
    return {name: float(np.mean(found)) if found else None for name, found in values.items()}


def _plain(value: np.ndarray) -> float | None:
    return float(value) if np.isfinite(value) else None


def calibration_bins(confidence: np.ndarray, right: np.ndarray) -> np.ndarray:
    """(bins, 3) for each tenth of the scale that holds any: the mean confidence, the share right, and the count."""
    numbers = np.minimum(confidence * BINS, BINS - 1).astype(int)
    members = [numbers == number for number in np.unique(numbers)]
    return np.array([[confidence[m].mean(), right[m].mean(), m.sum()] for m in members]).reshape(-1, 3)


def calibration_error(confidence: np.ndarray, right: np.ndarray) -> float:
    """The expected calibration error: the mean gap between confidence and share right, over ten bins by their size."""
    stated, observed, counts = calibration_bins(confidence, right).T
    return float(np.average(np.abs(stated - observed), weights=counts))


def error_by_coverage(confidence: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The share that is answered and its mean error, each (points,), as the threshold falls."""
    counts = np.arange(1, len(errors) + 1)
    return counts / len(errors), np.cumsum(errors[np.argsort(-confidence, kind="stable")]) / counts
