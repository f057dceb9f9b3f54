"""The vitals that need each beat's time: variability and breathing."""

import numpy as np

from .beats import find_pulse_peaks
from .breathing import breathing_rate
from .hrv import Intervals

MAX_RATE_MISMATCH = 0.15
MIN_NORMAL_INTERVALS = 0.85
MIN_BREATHING_SHARE = 0.3

Readings = dict[str, float | str]  # each vital's value, or why it is withheld


def checked_beats(time_s: np.ndarray, ppg: np.ndarray, rate_bpm: float) -> np.ndarray | str:
    """(beats,) seconds, or why they cannot be trusted."""
    beats_s = find_pulse_peaks(time_s, ppg, rate_bpm)
    intervals = Intervals.between(beats_s) if len(beats_s) > 3 else None
    if intervals is None or abs(60_000 / np.median(intervals.length_ms) / rate_bpm - 1) > MAX_RATE_MISMATCH:
        return "the beats that were found do not agree with the heart rate"
    if intervals.normal.mean() < MIN_NORMAL_INTERVALS:
        return f"only {intervals.normal.mean():.0%} of the beats are regular; {MIN_NORMAL_INTERVALS:.0%} are needed"
    return beats_s


def variability(beats_s: np.ndarray, with_spectrum: bool) -> Readings:
    intervals = Intervals.between(beats_s)
    found: Readings = {"sdnn_ms": round(intervals.sdnn_ms(), 1), "rmssd_ms": round(intervals.rmssd_ms(), 1)}
    if with_spectrum:
        low, high = (power + 1e-12 for power in intervals.low_and_high_power())
        ratios = {"lf_nu": low / (low + high), "hf_nu": high / (low + high), "lf_hf_ratio": low / high}
        found |= {name: round(ratio, 3) for name, ratio in ratios.items()}
    if intervals.looks_like_jitter():
        return dict.fromkeys(found, "too noisy: the intervals alternate as if the beats were mistimed")
    return found


def breathing(time_s: np.ndarray, ppg: np.ndarray, beats_s: np.ndarray) -> Readings:
    per_min, share = breathing_rate(time_s, ppg, beats_s)
    unclear = f"no clear rhythm: its share of the power is {share:.2f}, under {MIN_BREATHING_SHARE}"
    return {"breathing_rate_per_min": round(per_min, 1) if share >= MIN_BREATHING_SHARE else unclear}
