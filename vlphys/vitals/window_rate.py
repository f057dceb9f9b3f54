"""The rate of one window of a pulse, with its quality and its interval."""

from typing import NamedTuple

import numpy as np

from .filters import SAMPLE_RATE_HZ, SEARCH_BAND_HZ

RESOLUTION_BPM = 0.1
FLAT = 1e-10
RIVAL_POWER = 0.3  # of the peak's, at half or twice its frequency, makes a rate doubtful
LEAST_LOCKED_POWER = 0.03
LOCKED_OVER_REST, LOCKED_OVER_REST_IN_VIDEO = 0.6, 2.0  # a model sharpens lines of noise too
SLIP_HZ = 0.03  # a line that fits better this far away belongs to another rhythm
CONTEST_POWERS, CONTEST_BPM, CONTESTED_QUALITY = (0.45, 0.75), 8.0, 0.25
INTERVAL_SHARPNESS, INTERVAL_FLOOR_BPM = 25.0, 0.1


class Reading(NamedTuple):
    """Attributes: `quality` is the share of the power at the rate and its harmonics, less that of noise."""

    bpm: float = np.nan
    quality: float = np.nan
    doubtful: bool = False


def power_spectrum(ppg: np.ndarray, rate_hz: float = SAMPLE_RATE_HZ) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in Hz, at most 0.1 bpm apart, and the Hann-tapered power at each, of (samples,) values."""
    size = max(len(ppg), round(60 * rate_hz / RESOLUTION_BPM))
    tapered = (ppg - ppg.mean()) * np.hanning(len(ppg))
    return np.fft.rfftfreq(size, 1 / rate_hz), np.abs(np.fft.rfft(tapered, size)) ** 2


def band_spectrum(ppg: np.ndarray, band_hz: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
    hertz, power = power_spectrum(ppg)
    inside = (hertz >= band_hz[0]) & (hertz <= band_hz[1])
    return hertz[inside], power[inside]


def peak_rate_bpm(
    ppg: np.ndarray, band_hz: tuple[float, float] = SEARCH_BAND_HZ, rate_hz: float = SAMPLE_RATE_HZ
) -> float:
    """The strongest frequency of (samples,) values inside the band; NaN if they are flat."""
    if np.ptp(ppg) <= FLAT:
        return float("nan")
    hertz, power = power_spectrum(ppg, rate_hz)
    inside = (hertz >= band_hz[0]) & (hertz <= band_hz[1])
    return float(60 * hertz[inside][power[inside].argmax()])


def read_rate(piece: np.ndarray, band_hz: tuple[float, float], unfiltered: np.ndarray | None = None) -> Reading:
    """The rate at which band-passed samples repeat. A filter that follows the rate must not add to its quality."""
    hertz, power = band_spectrum(piece, band_hz)
    peak_hz = hertz[power.argmax()]
    shape, over_rest = (piece, LOCKED_OVER_REST) if unfiltered is None else (unfiltered, LOCKED_OVER_REST_IN_VIDEO)
    rate_hz = peak_hz / beats_in_a_period(shape, peak_hz, band_hz, over_rest)
    power = power if unfiltered is None else band_spectrum(unfiltered, band_hz)[1]
    half_width_hz = max(0.1, 1.5 * SAMPLE_RATE_HZ / len(piece))
    below, at_rate, above, third = (np.abs(hertz - factor * rate_hz) <= half_width_hz for factor in (0.5, 1, 2, 3))
    counted = at_rate | above | (third if rate_hz < peak_hz else False)
    share, by_chance = power[counted].sum() / max(power.sum(), 1e-300), min(1 - (1 - counted.mean()) ** 1.5, 0.99)
    has_rival = rate_hz == peak_hz and power[(below | above) & ~at_rate].max(initial=0) > RIVAL_POWER * power.max()
    return Reading(60 * rate_hz, max(0.0, (share - by_chance) / (1 - by_chance)), has_rival)


def uncontested(piece: np.ndarray, band_hz: tuple[float, float], rate_bpm: float) -> float:
    """A factor for the quality: 1, or less if another peak that is no harmonic comes near the rate's in power.

    The rate then changes within the window, or noise competes with it, and a sensor may well give the other one.
    """
    hertz, power = band_spectrum(piece, band_hz)
    away_bpm = np.abs(60 * hertz[:, None] - rate_bpm * np.array([0.5, 1, 1.5, 2, 3])).min(axis=1)
    own, other = (power[where].max(initial=1e-300) for where in (away_bpm < CONTEST_BPM / 4, away_bpm > CONTEST_BPM))
    return float(np.interp(other / own, CONTEST_POWERS, (1, CONTESTED_QUALITY)))


def beats_in_a_period(piece: np.ndarray, peak_hz: float, band_hz: tuple[float, float], over_rest: float) -> int:
    """1 if the strongest line is the rate; 2 or 3 if it is that harmonic of the shape that repeats.

    A pulse with a strong second wave has more power at twice its rate than at the rate. The lines of one shape keep
    their phase to each other however the rate drifts, while noise and sway do not. The other lines must have
    `over_rest` times the power of all that is no line.
    """
    candidates = [count for count in (2, 3) if peak_hz / count >= band_hz[0] - 0.01]
    if not candidates:
        return 1
    hertz = np.fft.fftfreq(2 * len(piece), 1 / SAMPLE_RATE_HZ)
    around_peak = np.exp(-(((hertz - peak_hz) / (0.2 * peak_hz)) ** 4))
    phase = np.unwrap(np.angle(np.fft.ifft(np.fft.fft(piece, len(hertz)) * around_peak)[: len(piece)]))
    taper = np.hanning(len(piece)) / np.hanning(len(piece)).sum()

    def locked(*multiples: float, slip_hz: float = 0.0) -> float:
        slip = 2 * np.pi * slip_hz * np.arange(len(piece)) / SAMPLE_RATE_HZ
        return float(sum(2 * abs((taper * piece) @ np.exp(-1j * (k * phase + slip))) ** 2 for k in multiples))

    own = locked(1, 2)
    lines = {n: [k / n for k in range(1, 2 * n) if k % n] for n in candidates}
    count = max(lines, key=lambda n: locked(*lines[n]))
    extra = locked(*lines[count])
    if any(locked(*lines[count], slip_hz=slip_hz) > extra for slip_hz in (-SLIP_HZ, SLIP_HZ)):
        return 1
    rest = taper @ piece**2 - own - extra
    has_fundamental = locked(1 / count) > 0.1 * LEAST_LOCKED_POWER * own
    return count if has_fundamental and extra > max(LEAST_LOCKED_POWER * own, over_rest * rest) else 1


def rate_interval(piece: np.ndarray, band_hz: tuple[float, float], reading: Reading) -> tuple[float, float]:
    """A 90% interval, in bpm, for the rate that a contact sensor would give for this window.

    Each frequency is as likely as its power raised to an exponent, which grows with the quality. So a second peak,
    as when the rate changes within the window, widens the interval on its side.
    """
    hertz, power = band_spectrum(piece, band_hz)
    power = power * (np.abs(np.log(60 * hertz / reading.bpm)) < 0.35)
    chances = np.cumsum((power / max(power.max(), 1e-300)) ** (1 + INTERVAL_SHARPNESS * reading.quality))
    low, high = 60 * hertz[np.searchsorted(chances, chances[-1] * np.array([0.05, 0.95]))]
    return min(low, reading.bpm) - INTERVAL_FLOOR_BPM, max(high, reading.bpm) + INTERVAL_FLOOR_BPM
