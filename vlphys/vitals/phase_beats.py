"""Beats of a pulse from video, by the phase of its fundamental. That uses each whole beat, and not one moment.

Noise moves the pulse's amplitude as much as its phase, and the heart moves mostly the phase. So the amplitude's
variation measures the timing noise, which is then filtered from the beats and subtracted from the variability.
"""

from dataclasses import dataclass

import numpy as np

from ..signal.filters import SAMPLE_RATE_HZ

CARRIER_HZ, WIDEST_HZ = (0.2, 0.1), 0.55  # half-widths: for finding the slow course of the rate, and for the beats
SMOOTHING_HZ = 0.12
NOISE_FACTOR = 1.0
DOUBTFUL_AMPLITUDE = 0.55  # a beat whose amplitude is off by this share has a confidence of 1 / e


@dataclass(frozen=True)
class Beats:
    """(beats,) arrays.

    Attributes:
        time_s: The best guess of each beat's time.
        confidence: From 0 to 1.
        measured_s: Each time as measured, noise included.
        noise_s: Errors of the same size and spectrum as those in `measured_s`.
    """

    time_s: np.ndarray
    confidence: np.ndarray
    measured_s: np.ndarray
    noise_s: np.ndarray


def beats_by_phase(time_s: np.ndarray, ppg: np.ndarray, guide: np.ndarray, rate_bpm: float) -> Beats:
    """For (samples,) of an unbroken pulse at 30 Hz. `guide` is the same pulse, filtered around its rate."""
    hertz = rate_bpm / 60
    carrier = 2 * np.pi * hertz * (time_s - time_s[0])
    for half_width_hz in (min(0.45, 0.4 * hertz), *CARRIER_HZ):
        turned = np.unwrap(np.angle(_low_pass(guide * np.exp(-1j * carrier), half_width_hz)))
        carrier = carrier + _smooth_course(turned, CARRIER_HZ[-1])
    baseband = _low_pass(ppg * np.exp(-1j * carrier), min(WIDEST_HZ, 0.45 * hertz))
    usual = np.abs(_low_pass(baseband, 0.04)) + 1e-12
    swing = np.angle(baseband)  # not unwrapped: a slip of a whole beat is noise, not the heart
    variation = NOISE_FACTOR * (np.abs(baseband) / usual - 1)
    phase = np.maximum.accumulate(carrier + _denoised(swing, variation))
    turns = 2 * np.pi * np.arange(np.ceil(phase[0] / (2 * np.pi)), np.floor(phase[-1] / (2 * np.pi)) + 1)
    best_s = np.interp(turns, phase, time_s)
    seconds_per_radian = 1 / (2 * np.pi * hertz)
    late_s = (turns - np.interp(best_s, time_s, carrier + swing)) * seconds_per_radian
    off = np.interp(best_s, time_s, np.hypot(variation, 0.4 * swing))
    at_edge = np.minimum(best_s - time_s[0], time_s[-1] - best_s) * hertz < 1.2
    confidence = np.exp(-((off / DOUBTFUL_AMPLITUDE) ** 2)) * np.where(at_edge, 0.3, 1)
    return Beats(best_s, confidence, best_s + late_s, np.interp(best_s, time_s, variation) * seconds_per_radian)


def _spectrum_of(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mirrored = np.concatenate([values, values[::-1]])
    return np.fft.fftfreq(len(mirrored), 1 / SAMPLE_RATE_HZ), np.fft.fft(mirrored)


def _low_pass(values: np.ndarray, cutoff_hz: float) -> np.ndarray:
    hertz, spectrum = _spectrum_of(values)
    return np.fft.ifft(spectrum / (1 + (hertz / cutoff_hz) ** 8))[: len(values)]


def _smooth_course(values: np.ndarray, cutoff_hz: float) -> np.ndarray:
    line = np.linspace(values[0], values[-1], len(values))
    odd = np.concatenate([values - line, (line - values)[::-1]])  # keeps the slope at both ends
    return line + _low_pass(odd, cutoff_hz)[: len(values)].real


def _denoised(swing: np.ndarray, variation: np.ndarray) -> np.ndarray:
    """A Wiener filter, with the amplitude's spectrum as that of the noise."""
    (hertz, spectrum), (_, noise) = _spectrum_of(swing), _spectrum_of(variation)
    bins = max(round(SMOOTHING_HZ / hertz[1]), 1)
    kernel = np.fft.rfft(np.exp(-0.5 * (np.fft.fftfreq(len(hertz), 1 / len(hertz)) / (bins / 2)) ** 2))
    total, noisy = (np.fft.irfft(np.fft.rfft(np.abs(x) ** 2) * kernel, len(x)) for x in (spectrum, noise))
    return np.fft.ifft(spectrum * np.clip(1 - noisy / np.maximum(total, 1e-12), 0, 1))[: len(swing)].real
