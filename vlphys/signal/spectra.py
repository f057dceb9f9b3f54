"""Spectra of a pulse: its signal quality index (SQI), and the tallest line, which many papers take for its rate."""

from typing import NamedTuple

import numpy as np

from .filters import COMMON_BAND_HZ, SAMPLE_RATE_HZ, rate_prior

RESOLUTION_BPM = 0.1
FLAT = 1e-10
MIN_FFT_SIZE = 4096


class Spectrum(NamedTuple):
    """(bins,) frequencies and power of a window, and the half-width of a spectral line at its length."""

    hertz: np.ndarray
    power: np.ndarray
    line_hz: float

    @classmethod
    def of(cls, piece: np.ndarray, band_hz: tuple[float, float]) -> "Spectrum":
        """Of (samples,) at 30 Hz, within the band. Rare rates are weighted down."""
        size = max(MIN_FFT_SIZE, 4 * len(piece))
        hertz = np.fft.rfftfreq(size, 1 / SAMPLE_RATE_HZ)
        inside = (hertz >= band_hz[0]) & (hertz <= band_hz[1])
        power = np.abs(np.fft.rfft((piece - piece.mean()) * np.hanning(len(piece)), size)[inside]) ** 2
        line_hz = max(0.1, 1.5 * SAMPLE_RATE_HZ / len(piece))
        return cls(hertz[inside], power * rate_prior(hertz[inside]) + 1e-300, line_hz)

    def near(self, *frequencies_hz: float) -> np.ndarray:
        """(bins,) true within a line's width of any of the frequencies."""
        return np.abs(self.hertz[:, None] - frequencies_hz).min(axis=1) <= self.line_hz

    def quality(self, rate_hz: float) -> float:
        """The SQI: the share of the power at the rate and its harmonics, less the share that noise would have."""
        counted = self.near(rate_hz, 2 * rate_hz, 3 * rate_hz)
        share, by_chance = self.power[counted].sum() / self.power.sum(), min(1 - (1 - counted.mean()) ** 1.5, 0.99)
        return max(0.0, float((share - by_chance) / (1 - by_chance)))


def power_spectrum(ppg: np.ndarray, rate_hz: float = SAMPLE_RATE_HZ) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in Hz, at most 0.1 bpm apart, and the Hann-tapered power at each, of (samples,) values."""
    size = max(len(ppg), round(60 * rate_hz / RESOLUTION_BPM))
    tapered = (ppg - ppg.mean()) * np.hanning(len(ppg))
    return np.fft.rfftfreq(size, 1 / rate_hz), np.abs(np.fft.rfft(tapered, size)) ** 2


def band_spectrum(ppg: np.ndarray, band_hz: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
    hertz, power = power_spectrum(ppg)
    inside = (hertz >= band_hz[0] - 1e-9) & (hertz <= band_hz[1] + 1e-9)
    return hertz[inside], power[inside]


def peak_rate_bpm(
    ppg: np.ndarray, band_hz: tuple[float, float] = COMMON_BAND_HZ, rate_hz: float = SAMPLE_RATE_HZ
) -> float:
    """The strongest frequency of (samples,) values inside the band; NaN if they are flat."""
    if np.ptp(ppg) <= FLAT:
        return float("nan")
    hertz, power = power_spectrum(ppg, rate_hz)
    inside = (hertz >= band_hz[0]) & (hertz <= band_hz[1])
    return float(60 * hertz[inside][power[inside].argmax()])
