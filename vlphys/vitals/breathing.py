"""Breathing rate, from the three ways in which breathing marks a pulse: its height, its baseline and its timing."""

from itertools import pairwise

import numpy as np
from scipy import signal

from .beats import on_fine_grid
from .filters import high_pass
from .hrv import SERIES_RATE_HZ, Intervals, even_series

BAND_PER_MIN = (6.0, 36.0)
SEGMENT_S = 32
PEAK_HALF_WIDTH_PER_MIN = 2.0


def breathing_rate(time_s: np.ndarray, ppg: np.ndarray, beats_s: np.ndarray) -> tuple[float, float]:
    """Breaths a minute, and the share of the pooled spectrum that lies at that rate."""
    fine_s, fine = on_fine_grid(time_s, ppg)
    intervals, places = Intervals.between(beats_s), np.searchsorted(fine_s, beats_s).clip(max=len(fine) - 1)
    tops, feet = fine[places[1:]], np.array([fine[a : b + 1].min() for a, b in pairwise(places)])
    spectra = []
    for values in (tops - feet, tops + feet, intervals.length_ms):
        series = even_series(intervals.time_s[intervals.normal], values[intervals.normal])
        series = high_pass(series, 0.15, SERIES_RATE_HZ)  # slow waves of blood pressure would drown the breath
        length = min(len(series), round(SEGMENT_S * SERIES_RATE_HZ))
        hertz, _, power = signal.spectrogram(series, SERIES_RATE_HZ, "hann", length, 3 * length // 4, 2400)
        # One sample a beat shows nothing above half the heart rate.
        inside = (60 * hertz >= BAND_PER_MIN[0]) & (
            60 * hertz <= min(BAND_PER_MIN[1], 30_000 / np.median(intervals.length_ms))
        )
        spectra.append((power[inside] / np.maximum(power[inside].sum(0), 1e-300)).mean(1))
    per_min = 60 * hertz[inside]
    pooled = np.average(spectra, axis=0, weights=[spectrum.max() ** 2 + 1e-300 for spectrum in spectra])
    rate = per_min[pooled.argmax()]
    return float(rate), float(pooled[np.abs(per_min - rate) <= PEAK_HALF_WIDTH_PER_MIN].sum())
