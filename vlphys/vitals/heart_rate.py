"""From the windows of a recording to its one heart rate, with its confidence, its interval and its rhythm."""

from dataclasses import replace

import numpy as np

from .confidence import ADVICE, GENERAL_ADVICE, confidence_model, likely_cause
from .evidence import condition_features
from .result import Vitals
from .waveform import WINDOW_S, RateSeries, Waveform, Windowing
from .windows import Windows, read_windows, waveform_of

IRREGULAR_SHARE = 0.25  # of the answered windows
MIN_RHYTHM_CONFIDENCE = 0.3  # uneven beats are named even if their mean rate is too unsure to give
MIN_EVEN_QUALITY = 0.6  # beats that are so alike are even, also where single ones cannot be told
DOUBTFUL = "the rate is doubtful: half or twice it would fit too, as when two waves come to one beat"


def measure_rate(
    estimate: Waveform | RateSeries,
    duration_s: float,
    band_hz: tuple[float, float],
    min_confidence: float,
    windowing: Windowing,
    latest_only: bool = False,
) -> Vitals:
    """The rate over time, and the rate of the whole or, for a stream, of the last window.

    The whole is judged in the usual windows, so that its rate does not depend on `windowing`.
    """
    starts_s, window_s = windowing.starts_s(duration_s), windowing.window_s
    windows = read_windows(estimate, starts_s, window_s, band_hz)
    answered = windows.answered(min_confidence)
    vitals = Vitals(
        window_times_s=windowing.middles_s(duration_s),
        window_rates_bpm=np.where(answered, windows.bpm, np.nan),
        window_qualities=windows.quality,
        window_confidences=windows.confidence,
        window_intervals_bpm=np.where(answered[:, None], windows.intervals, np.nan),
    )
    if not latest_only and windowing != (usual := Windowing(grid_s=windowing.grid_s)):
        starts_s, window_s = usual.starts_s(duration_s), usual.window_s
        windows = read_windows(estimate, starts_s, window_s, band_hz)
    judged = np.isfinite(windows.bpm) & ((starts_s == starts_s[-1]) | (not latest_only))
    vitals = _judged(vitals, windows, judged, waveform_of(estimate), min_confidence)
    if vitals.reason:
        return vitals
    used = judged & windows.answered(min_confidence)
    if latest_only or isinstance(estimate, RateSeries):
        rate_bpm = float(windows.bpm[used].mean())
    else:
        rate_bpm = estimate.count(band_hz).bpm(_in_windows(estimate.time_s, starts_s, window_s, used))
    return _with_rate(vitals, rate_bpm, windows, used, judged)


def _judged(
    vitals: Vitals, windows: Windows, judged: np.ndarray, waveform: Waveform | None, min_confidence: float
) -> Vitals:
    """With the confidence and quality of these windows together, and the reason if they give no rate."""
    scene = waveform.scene if waveform else None
    if not judged.any():
        cause = scene and likely_cause([condition_features(scene[: round(60 * WINDOW_S)])])
        reason = "the signal is flat, or no stretch of it is long enough"
        return vitals.without_rate(f"no pulse: {ADVICE[cause]}" if cause else reason, cause or None)
    if not (rated := judged & np.isfinite(windows.confidence)).any():
        return vitals
    confidences = windows.confidence[rated]
    confidence = confidence_model(scene is not None).recording_confidence(windows.bpm[rated], confidences)
    confidence = min(confidence, float(confidences.max())) if confidences.max() < min_confidence else confidence
    vitals = replace(vitals, confidence=confidence, quality=round(float(np.median(windows.quality[rated])), 3))
    if confidence >= min_confidence:
        return vitals
    if np.mean((windows.irregular[rated] == 1) & (confidences >= MIN_RHYTHM_CONFIDENCE)) >= 0.5:
        reason = f"the rhythm is irregular, and its mean rate has a confidence of only {confidence:.3g}"
        return replace(vitals, rhythm="irregular").without_rate(reason)
    cause = scene and likely_cause(windows.features[-rated.sum() :])
    reason = f"no clear pulse: the confidence is {confidence:.3g}, under the {min_confidence:g} that is asked"
    advice = f"; {ADVICE[cause] if cause else GENERAL_ADVICE}" if scene else ""
    return vitals.without_rate(reason + advice, cause or None)


def _in_windows(time_s: np.ndarray, starts_s: np.ndarray, window_s: float, used: np.ndarray) -> np.ndarray:
    """(samples,) true inside a used window. What lies beyond the first or the last one goes with it."""
    firsts_s, stops_s = np.r_[-np.inf, starts_s[1:]], np.r_[starts_s[:-1] + window_s, np.inf]
    return np.searchsorted(firsts_s[used], time_s, side="right") > np.searchsorted(stops_s[used], time_s)


def _with_rate(vitals: Vitals, rate_bpm: float, windows: Windows, used: np.ndarray, judged: np.ndarray) -> Vitals:
    interval, rhythm = None, None
    if np.mean(windows.irregular[used] == 1) >= IRREGULAR_SHARE:
        rhythm = "irregular"
    elif np.mean((windows.irregular[used] == 0) | (windows.quality[used] >= MIN_EVEN_QUALITY)) >= 0.5:
        rhythm = "regular"
    if len(ends := windows.intervals[used & np.isfinite(windows.confidence)]):
        # In the withheld time, the rate may have been anywhere in the range that it has had.
        unseen_bpm = (1 - used.sum() / judged.sum()) * np.ptp(windows.bpm[used])
        half_width_bpm = max(float(np.hypot(np.diff(ends).mean() / 2, unseen_bpm)), 0.1)
        interval = round(max(rate_bpm - half_width_bpm, 0), 1), round(rate_bpm + half_width_bpm, 1)
    return replace(
        vitals,
        heart_rate_bpm=round(rate_bpm, 1),
        heart_rate_interval_bpm=interval,
        rhythm=rhythm,
        warnings=(DOUBTFUL,) if windows.doubtful[used].mean() >= 0.5 else (),
    )
