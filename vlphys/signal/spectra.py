"""The rate of one window of a pulse, from its spectrum, with its signal quality index (SQI)."""

from typing import NamedTuple

import numpy as np

from .filters import COMMON_BAND_HZ, SAMPLE_RATE_HZ, rate_prior

RESOLUTION_BPM = 0.1
FLAT = 1e-10
RIVAL_POWER = 0.3  # of the peak's, at half or twice its frequency, makes a rate doubtful
MIN_LOCKED_POWER = 0.03
LOCKED_OVER_REST, LOCKED_OVER_REST_IN_VIDEO = 0.6, 2.0  # a model sharpens lines of noise too
SLIP_HZ = 0.03  # a line that fits better this far away belongs to another oscillation


class Spectrum(NamedTuple):
    """(bins,) frequencies and power of a window, and the half-width of a spectral line at its length."""

    hertz: np.ndarray
    power: np.ndarray
    line_hz: float

    @classmethod
    def of(cls, piece: np.ndarray, band_hz: tuple[float, float]) -> "Spectrum":
        """Of (samples,) at 30 Hz, within the band. Rare rates are weighted down."""
        hertz, power = band_spectrum(piece, band_hz)
        return cls(hertz, power * rate_prior(hertz) + 1e-300, max(0.1, 1.5 * SAMPLE_RATE_HZ / len(piece)))

    @property
    def peak_hz(self) -> float:
        """The weights choose the line, and do not move it."""
        line = self.near(self.hertz[self.power.argmax()])
        return float(self.hertz[line][(self.power[line] / rate_prior(self.hertz[line])).argmax()])

    def near(self, *frequencies_hz: float) -> np.ndarray:
        """(bins,) true within a line's width of any of the frequencies."""
        return np.abs(self.hertz[:, None] - frequencies_hz).min(axis=1) <= self.line_hz

    def quality(self, rate_hz: float) -> float:
        """The SQI: the share of the power at the rate and its harmonics, less the share that noise would have."""
        counted = self.near(rate_hz, 2 * rate_hz, 3 * rate_hz)
        share, by_chance = self.power[counted].sum() / self.power.sum(), min(1 - (1 - counted.mean()) ** 1.5, 0.99)
        return max(0.0, float((share - by_chance) / (1 - by_chance)))

    def octave_power(self, rate_hz: float) -> float:
        """The strongest power at half or twice the rate, over that at the rate."""
        at_rate = self.near(rate_hz)
        rival = self.power[self.near(rate_hz / 2, 2 * rate_hz) & ~at_rate].max(initial=0)
        return float(rival / self.power[at_rate].max(initial=1e-300))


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


def harmonic_number(piece: np.ndarray, peak_hz: float, lowest_hz: float, over_rest: float, seen: int = 0) -> int:
    """1 if the strongest line is the rate; 2 or 3 if it is that harmonic of the shape that repeats.

    A pulse with a strong second wave has more power at twice its rate than at the rate. The lines of one shape keep
    their phase to each other however the rate drifts, while noise and sway do not. The other lines must have
    `over_rest` times the power of all that is no line, unless the beats were `seen` to have that number.
    """
    candidates = [count for count in ([seen] if seen else [2, 3]) if count > 1 and peak_hz / count >= lowest_hz - 0.01]
    if not candidates:
        return 1
    hertz = np.fft.fftfreq(2 * len(piece), 1 / SAMPLE_RATE_HZ)
    around_peak = np.exp(-np.square(np.square((hertz - peak_hz) / (0.2 * peak_hz))))
    phase = np.unwrap(np.angle(np.fft.ifft(np.fft.fft(piece, len(hertz)) * around_peak)[: len(piece)]))
    taper = np.hanning(len(piece)) / np.hanning(len(piece)).sum()

    def locked(*multiples: float, slip_hz: float = 0.0) -> float:
        slip = 2 * np.pi * slip_hz * np.arange(len(piece)) / SAMPLE_RATE_HZ
        return float(sum(2 * abs((taper * piece) @ np.exp(-1j * (k * phase + slip))) ** 2 for k in multiples))

    own = locked(1, 2)
    lines = {n: [k / n for k in range(1, 2 * n) if k % n] for n in candidates}
    extra, count = max((locked(*multiples), n) for n, multiples in lines.items())
    if not seen and extra <= max(MIN_LOCKED_POWER * own, over_rest * (taper @ piece**2 - own - extra)):
        return 1
    slips = any(locked(*lines[count], slip_hz=slip_hz) > extra for slip_hz in (-SLIP_HZ, SLIP_HZ))
    return 1 if slips or (not seen and locked(1 / count) <= 0.1 * MIN_LOCKED_POWER * own) else count
