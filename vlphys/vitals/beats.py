"""The times of heartbeats in a contact signal, by two moving averages (Elgendi, 2013), placed between the samples."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import uniform_filter1d

from ..signal.filters import band_pass
from ..signal.regularity import peak_places

FINE_RATE_HZ = 250
PART_S, PART_BEATS, MARGIN_S = 600.0, 600, 10.0  # a long signal is searched in parts, which bounds the memory
PULSE_OFFSET, QRS_OFFSET = 0.02, 0.08  # of the mean energy, by which a peak must stand out
QRS_BAND_HZ, QRS_S, QRS_BEAT_S, MIN_QRS_GAP_S = (8.0, 20.0), 0.097, 0.611, 0.24


def on_fine_grid(time_s: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    fine_s = np.arange(time_s[0], time_s[-1], 1 / FINE_RATE_HZ)
    return fine_s, CubicSpline(time_s, values)(fine_s)


def find_pulse_peaks(time_s: np.ndarray, ppg: np.ndarray, rate_bpm: float) -> np.ndarray:
    """(beats,) seconds, for an unbroken pulse that beats at about `rate_bpm`."""
    period_s = 60 / rate_bpm

    def find(fine: np.ndarray) -> np.ndarray:
        clean = band_pass(fine, (0.5, min(8.0, 3.5 / period_s)), FINE_RATE_HZ)
        # The published windows suit a resting pulse; a faster one needs them shorter.
        bursts = _bursts(clean.clip(0) ** 2, min(0.111, 0.15 * period_s), period_s, PULSE_OFFSET)
        return _tops(clean, bursts, 0.55 * period_s)

    return _in_parts(find, time_s, ppg)


def find_r_peaks(time_s: np.ndarray, ecg: np.ndarray) -> np.ndarray:
    """(beats,) seconds, for an ECG of either polarity."""

    def find(fine: np.ndarray) -> np.ndarray:
        bursts = _bursts(band_pass(fine, QRS_BAND_HZ, FINE_RATE_HZ) ** 2, QRS_S, QRS_BEAT_S, QRS_OFFSET)
        clean = band_pass(fine, (0.5, 30.0), FINE_RATE_HZ)
        lopsidedness = [clean[start:stop].max() + clean[start:stop].min() for start, stop in bursts]
        return _tops(clean if np.median(lopsidedness or 0) >= 0 else -clean, bursts, MIN_QRS_GAP_S)

    return _in_parts(find, time_s, ecg)


def tops_and_feet(time_s: np.ndarray, ppg: np.ndarray, beats_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(beats - 1,) the pulse's value at each beat but the first, and its lowest since the beat before."""
    tops, feet = [], []
    for first in range(0, len(beats_s) - 1, PART_BEATS):
        own_s = beats_s[first : first + PART_BEATS + 1]
        part = slice(*np.searchsorted(time_s, [own_s[0] - MARGIN_S, own_s[-1] + MARGIN_S]))
        fine_s, fine = on_fine_grid(time_s[part], ppg[part])
        places = np.searchsorted(fine_s, own_s).clip(max=len(fine) - 1)
        tops.append(fine[places[1:]])
        feet.append([fine[start : stop + 1].min() for start, stop in pairwise(places)])
    return np.concatenate(tops), np.concatenate(feet)


def _in_parts(find: Callable[[np.ndarray], np.ndarray], time_s: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Seconds, from a function that gives fractional indices on the fine grid."""
    found = [np.empty(0)]
    for start_s in np.arange(time_s[0], time_s[-1], PART_S):
        part = slice(*np.searchsorted(time_s, [start_s - MARGIN_S, start_s + PART_S + MARGIN_S]))
        if len(time_s[part]) > 3:
            fine_s, fine = on_fine_grid(time_s[part], values[part])
            beats_s = fine_s[0] + find(fine) / FINE_RATE_HZ
            found.append(beats_s[(beats_s >= start_s) & (beats_s < start_s + PART_S)])
    return np.concatenate(found)


def _bursts(energy: np.ndarray, peak_s: float, beat_s: float, offset: float) -> np.ndarray:
    """(bursts, 2) starts and stops of the spans in which the energy over a peak exceeds that over a beat."""
    peak, beat = (max(round(seconds * FINE_RATE_HZ), 1) for seconds in (peak_s, beat_s))
    above = (
        uniform_filter1d(energy, peak, mode="nearest")
        > uniform_filter1d(energy, beat, mode="nearest") + offset * energy.mean()
    )
    edges = np.flatnonzero(np.diff(above, prepend=False, append=False)).reshape(-1, 2)
    return edges[edges[:, 1] - edges[:, 0] >= 0.9 * peak]


def _tops(values: np.ndarray, bursts: np.ndarray, min_gap_s: float) -> np.ndarray:
    """Fractional indices of the highest point of each burst. Of two that are too close, the higher one stays."""
    tops: list[int] = []
    for top in (start + int(values[start:stop].argmax()) for start, stop in bursts):
        if not 0 < top < len(values) - 1:
            continue
        if not tops or top - tops[-1] > min_gap_s * FINE_RATE_HZ:
            tops.append(top)
        elif values[top] > values[tops[-1]]:
            tops[-1] = top
    return peak_places(values, np.array(tops, int))


def shape_confidence(time_s: np.ndarray, ppg: np.ndarray, peaks_s: np.ndarray) -> np.ndarray:
    """(beats,) from 0 to 1: how well each beat's whole shape correlates with the usual beat's."""
    if len(peaks_s) < 3:
        return np.zeros(len(peaks_s))
    around_s = np.median(np.diff(peaks_s)) * np.linspace(-0.4, 0.4, 33)
    shapes = np.interp(peaks_s[:, None] + around_s, time_s, ppg)
    shapes -= shapes.mean(axis=1, keepdims=True)
    usual = np.median(shapes, axis=0)
    return (shapes @ usual / np.maximum(np.linalg.norm(shapes, axis=1) * np.linalg.norm(usual), 1e-300)).clip(0, 1)
