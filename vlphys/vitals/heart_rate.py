"""From the windows of a recording to its one heart rate, with its confidence, its interval and its rhythm."""

from dataclasses import replace

import numpy as np

from .confidence import ADVICE, GENERAL_ADVICE, confidence_model, likely_cause
from .evidence import condition_features
from .result import Vitals
from .waveform import WINDOW_S, RateSeries, Waveform, window_starts
from .windows import Windows, read_windows

IRREGULAR_SHARE = 0.25  # of the answered windows
MIN_RHYTHM_CONFIDENCE = 0.3  # uneven beats are named even if their mean rate is too unsure to give
MIN_EVEN_QUALITY = 0.45  # so sharp a spectral line shows even beats, also where single ones cannot be told
DOUBTFUL = "the rate is doubtful: half or twice it would fit too, as when two waves come to one beat"


def measure_rate(
    estimate: Waveform | RateSeries,
    duration_s: float,
    band_hz: tuple[float, float],
    min_confidence: float,
    latest_only: bool = False,
) -> Vitals:
    """The rate over time, and the rate of the whole or, for a stream, of the last window."""
    starts_s = window_starts(duration_s)
    windows = read_windows(estimate, starts_s, WINDOW_S, band_hz)
    answered, waveform = (
        windows.answered(min_confidence),
        estimate.skin if isinstance(estimate, RateSeries) else estimate,
    )
    counted = np.isfinite(windows.bpm) & (starts_s >= starts_s[-1] * latest_only)
    vitals = Vitals(
        window_times_s=starts_s + min(WINDOW_S, duration_s) / 2,
        window_rates_bpm=np.where(answered, windows.bpm, np.nan),
        window_qualities=windows.quality,
        window_confidences=windows.confidence,
        window_intervals_bpm=np.where(answered[:, None], windows.intervals, np.nan),
    )
    scene = waveform.scene if waveform else None
    if not counted.any():
        cause = scene and likely_cause([condition_features(scene[: round(60 * WINDOW_S)])])
        reason = "the signal is flat, or no stretch of it is long enough"
        return vitals.without_rate(f"no pulse: {ADVICE[cause]}" if cause else reason, cause or None)
    if (rated := counted & np.isfinite(windows.confidence)).any():
        confidence = confidence_model(scene is not None).recording_confidence(
            windows.bpm[rated], windows.confidence[rated]
        )
        confidence = (
            min(confidence, float(windows.confidence[rated].max())) if not answered[rated].any() else confidence
        )
        vitals = replace(vitals, confidence=confidence, quality=round(float(np.median(windows.quality[rated])), 3))
        if confidence < min_confidence:
            if np.mean((windows.irregular[rated] == 1) & (windows.confidence[rated] >= MIN_RHYTHM_CONFIDENCE)) >= 0.5:
                reason = f"the rhythm is irregular, and its mean rate has a confidence of only {confidence:.3g}"
                return replace(vitals, rhythm="irregular").without_rate(reason)
            cause = scene and likely_cause(windows.features[-rated.sum() :])
            reason = f"no clear pulse: the confidence is {confidence:.3g}, under the {min_confidence:g} that is asked"
            advice = f"; {ADVICE[cause] if cause else GENERAL_ADVICE}" if scene else ""
            return vitals.without_rate(reason + advice, cause or None)
    return _with_rate(vitals, windows, counted & answered, counted)


def _with_rate(vitals: Vitals, windows: Windows, used: np.ndarray, counted: np.ndarray) -> Vitals:
    """The interval is for the median of all the windows, of which the withheld ones may lie anywhere in theirs."""
    rate_bpm, interval, rhythm = float(np.median(windows.bpm[used])), None, None
    if np.mean(windows.irregular[used] == 1) >= IRREGULAR_SHARE:
        rate_bpm, rhythm = float(windows.bpm[used].mean()), "irregular"
    elif np.mean((windows.irregular[used] == 0) | (windows.quality[used] >= MIN_EVEN_QUALITY)) >= 0.5:
        rhythm = "regular"
    if len(ends := windows.intervals[counted & np.isfinite(windows.confidence)]):
        low, high = np.median(ends, axis=0)
        interval = round(float(min(low, rate_bpm - 0.1)), 1), round(float(max(high, rate_bpm + 0.1)), 1)
    return replace(
        vitals,
        heart_rate_bpm=round(rate_bpm, 1),
        heart_rate_interval_bpm=interval,
        rhythm=rhythm,
        warnings=(DOUBTFUL,) if windows.doubtful[used].mean() >= 0.5 else (),
    )
