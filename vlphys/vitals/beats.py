"""The times of heartbeats, found by NeuroKit2 and placed between the samples."""

import numpy as np
from scipy.interpolate import CubicSpline

from ..signal.filters import band_pass

FINE_RATE_HZ = 250


def on_fine_grid(time_s: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    fine_s = np.arange(time_s[0], time_s[-1], 1 / FINE_RATE_HZ)
    return fine_s, CubicSpline(time_s, values)(fine_s)


def find_pulse_peaks(time_s: np.ndarray, ppg: np.ndarray, rate_bpm: float) -> np.ndarray:
    """(beats,) seconds, for an unbroken pulse that beats at about `rate_bpm`."""
    import neurokit2

    fine_s, fine = on_fine_grid(time_s, ppg)
    period_s = 60 / rate_bpm
    clean = band_pass(fine, (0.5, min(8.0, 3.5 / period_s)), FINE_RATE_HZ)
    # Elgendi's windows suit a resting pulse; a faster one needs them shorter.
    windows = {"peakwindow": min(0.111, 0.15 * period_s), "beatwindow": period_s, "mindelay": 0.55 * period_s}
    try:
        peaks = neurokit2.ppg_findpeaks(clean, FINE_RATE_HZ, **windows)["PPG_Peaks"]
    except IndexError:  # its way to say that there is no beat
        return np.empty(0)
    return _between_samples(fine_s, clean, peaks)


def find_r_peaks(time_s: np.ndarray, ecg: np.ndarray) -> np.ndarray:
    """(beats,) seconds, for an ECG of either polarity."""
    import neurokit2

    fine_s, fine = on_fine_grid(time_s, ecg)
    clean = neurokit2.ecg_clean(fine, FINE_RATE_HZ)
    try:
        candidates = [
            _between_samples(fine_s, signed, neurokit2.ecg_findpeaks(signed, FINE_RATE_HZ)["ECG_R_Peaks"])
            for signed in (clean, -clean)
        ]
    except IndexError:
        return np.empty(0)
    # Upside down, the detector hops between the Q and the S wave, which shows as uneven intervals.
    return min(candidates, key=lambda beats_s: np.abs(np.diff(beats_s, 2)).mean() if len(beats_s) > 2 else np.inf)


def _between_samples(fine_s: np.ndarray, values: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """The top of the parabola through each peak and its neighbours."""
    peaks = np.asarray(peaks, dtype=int)
    peaks = peaks[(peaks > 0) & (peaks < len(values) - 1)]
    before, top, after = values[peaks - 1], values[peaks], values[peaks + 1]
    shift = 0.5 * (after - before) / np.maximum(2 * top - before - after, 1e-300)
    return fine_s[peaks] + np.clip(shift, -0.5, 0.5) / FINE_RATE_HZ


def shape_confidence(time_s: np.ndarray, ppg: np.ndarray, peaks_s: np.ndarray) -> np.ndarray:
    """(beats,) from 0 to 1: how well each beat's whole shape correlates with the usual beat's."""
    if len(peaks_s) < 3:
        return np.zeros(len(peaks_s))
    around_s = np.median(np.diff(peaks_s)) * np.linspace(-0.4, 0.4, 33)
    shapes = np.interp(peaks_s[:, None] + around_s, time_s, ppg)
    shapes -= shapes.mean(axis=1, keepdims=True)
    usual = np.median(shapes, axis=0)
    return (shapes @ usual / np.maximum(np.linalg.norm(shapes, axis=1) * np.linalg.norm(usual), 1e-300)).clip(0, 1)
