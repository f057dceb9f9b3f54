"""The papers' ways from a waveform to a rate. An estimate and its reference always take the same one."""

from typing import Literal

import numpy as np

from ..signal.filters import SAMPLE_RATE_HZ
from ..signal.spectra import peak_rate_bpm
from ..vitals.waveform import RateSeries, Waveform, instantaneous_rates_bpm

Reading = Literal["vlphys", "peak", "beats", "instant"]
MAX_INTERVAL_DEVIATION = 0.3  # from the mean; HeartPy rejects the intervals beyond it


def rates_by(
    reading: Reading, pulse: Waveform | RateSeries, starts_s: np.ndarray, window_s: float, band_hz: tuple[float, float]
) -> np.ndarray:
    """(windows,) bpm; NaN where there is no signal.

    Args:
        reading: "peak" is the spectrum's highest, "beats" follows from the mean interval between beats, and "instant"
            is the mean of the instantaneous rates, which a method may give itself.
    """
    if isinstance(pulse, Waveform) and reading == "instant":
        pulse = pulse.own_rates or _instant_rates(pulse)
    if isinstance(pulse, RateSeries):
        return pulse.means(starts_s, window_s)
    read = _beat_rate_bpm if reading == "beats" else peak_rate_bpm
    return np.array([np.nan if p is None else read(p, band_hz) for p in pulse.pieces(starts_s, window_s, band_hz)])


def _instant_rates(pulse: Waveform) -> RateSeries:
    bpm = instantaneous_rates_bpm(pulse.ppg)
    return RateSeries(pulse.time_s[np.isfinite(bpm)], bpm[np.isfinite(bpm)])


def _beat_rate_bpm(piece: np.ndarray, band_hz: tuple[float, float]) -> float:
    from ..vitals.beats import find_pulse_peaks  # scipy is slow to import

    intervals_s = np.diff(
        find_pulse_peaks(np.arange(len(piece)) / SAMPLE_RATE_HZ, piece, peak_rate_bpm(piece, band_hz))
    )
    if not len(intervals_s):
        return np.nan
    usual = np.abs(intervals_s / intervals_s.mean() - 1) <= MAX_INTERVAL_DEVIATION
    return float(60 / (intervals_s[usual] if usual.any() else intervals_s).mean())
