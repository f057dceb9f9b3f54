"""The ways from a waveform to a rate: ours, and the papers'. An estimate and its reference always take the same one."""

from typing import Any, Literal

import numpy as np

from ..signal.filters import SAMPLE_RATE_HZ
from ..signal.spectra import peak_rate_bpm
from .waveform import RateSeries, Waveform, instantaneous_rates_bpm
from .windows import Windows, read_windows

Reading = Literal["beats", "peak", "intervals", "instant"]
EARLIER_READING = "vlphys"  # in scores from before beats were counted: a spectral line, with rules for its harmonics
IN_WORDS = {
    "beats": "the count of its beats",
    "peak": "its tallest spectral line",
    "intervals": "the mean of its usual intervals between peaks",
    "instant": "the mean of its instantaneous rates",
    EARLIER_READING: "the spectral line that earlier releases took",
}
MAX_INTERVAL_DEVIATION = 0.3  # from the mean; HeartPy rejects the intervals beyond it


def reading_of(scores: dict[str, Any]) -> str:
    """The key of `IN_WORDS` that stored scores hold. The first releases did not name it."""
    return str(scores.get("reading", EARLIER_READING))


def read_by(
    reading: Reading, pulse: Waveform | RateSeries, starts_s: np.ndarray, window_s: float, band_hz: tuple[float, float]
) -> Windows:
    """Only "beats", which is the reading of `predict`, has a confidence."""
    if reading == "beats":
        return read_windows(pulse, starts_s, window_s, band_hz)
    return Windows.of_rates(rates_by(reading, pulse, starts_s, window_s, band_hz))


def rates_by(
    reading: Reading, pulse: Waveform | RateSeries, starts_s: np.ndarray, window_s: float, band_hz: tuple[float, float]
) -> np.ndarray:
    """(windows,) bpm by a paper's reading; NaN where there is no signal. A method may give its own "instant" rates."""
    if isinstance(pulse, Waveform) and reading == "instant":
        pulse = pulse.own_rates or _instant_rates(pulse)
    if isinstance(pulse, RateSeries):
        return pulse.means(starts_s, window_s)
    read = _interval_rate_bpm if reading == "intervals" else peak_rate_bpm
    return np.array([np.nan if p is None else read(p, band_hz) for p in pulse.pieces(starts_s, window_s, band_hz)])


def _instant_rates(pulse: Waveform) -> RateSeries:
    bpm = instantaneous_rates_bpm(pulse.ppg)
    return RateSeries(pulse.time_s[np.isfinite(bpm)], bpm[np.isfinite(bpm)])


def _interval_rate_bpm(piece: np.ndarray, band_hz: tuple[float, float]) -> float:
    from .beats import find_pulse_peaks  # scipy is slow to import

    intervals_s = np.diff(
        find_pulse_peaks(np.arange(len(piece)) / SAMPLE_RATE_HZ, piece, peak_rate_bpm(piece, band_hz))
    )
    if not len(intervals_s):
        return np.nan
    usual = np.abs(intervals_s / intervals_s.mean() - 1) <= MAX_INTERVAL_DEVIATION
    return float(60 / (intervals_s[usual] if usual.any() else intervals_s).mean())
