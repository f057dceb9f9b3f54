"""Beats of a pulse from video, by the phase of its fundamental. That uses each whole beat, and not one moment.

Noise moves the pulse's amplitude as much as its phase, and the heart moves mostly the phase. So the amplitude's
variation measures the timing noise, which is then filtered from the beats and subtracted from the variability.
"""

from dataclasses import dataclass

import numpy as np

from ..signal.filters import SAMPLE_RATE_HZ, band_pass

WIDEST_HZ, USUAL_HZ = 0.55, 0.04  # half-widths: for the beats, and for their usual amplitude and phase
COURSE_HZ = 0.15
SMOOTHING_HZ = 0.12
SKIN_BAND = (0.4, 2.0)  # times the rate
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


def beats_by_phase(time_s: np.ndarray, ppg: np.ndarray, counted: np.ndarray, skin: np.ndarray | None = None) -> Beats:
    """For (samples,) of an unbroken pulse at 30 Hz, and the turns of its count.

    Args:
        skin: (samples, 3) the colour that the pulse was read from. A model evens out a fast swing of the rate. What
            the skin shows beyond it is put back, as far as it stands above the skin's noise.
    """
    hertz = np.ptp(counted) / np.ptp(time_s)
    carrier, wave = _against(ppg, 2 * np.pi * _slow_course(counted), hertz)
    swing, variation = np.angle(wave), np.abs(wave) - 1  # not unwrapped: a slip of a whole beat is noise
    local_noise = np.maximum(_low_pass(variation**2, COURSE_HZ).real, 0)  # noise comes in bursts
    believed = _denoised(swing, variation) * np.exp(-local_noise / DOUBTFUL_AMPLITUDE**2)
    if skin is not None:
        colours = band_pass(skin, (SKIN_BAND[0] * hertz, SKIN_BAND[1] * hertz))
        mixed = colours @ np.linalg.lstsq(colours, ppg - ppg.mean(), rcond=1e-3)[0]
        _, missed = _against(mixed, carrier + believed, hertz)
        carrier = carrier + _denoised(missed.imag, missed.real - missed.real.mean(), keeps_power=True)
    phase = np.maximum.accumulate(carrier + believed)
    turns = 2 * np.pi * np.arange(np.ceil(phase[0] / (2 * np.pi)), np.floor(phase[-1] / (2 * np.pi)) + 1)
    best_s = np.interp(turns, phase, time_s)
    seconds_per_radian = 1 / (2 * np.pi * hertz)
    late_s = (turns - np.interp(best_s, time_s, carrier + swing)) * seconds_per_radian
    off = np.interp(best_s, time_s, np.hypot(variation, 0.4 * swing))
    at_edge = np.minimum(best_s - time_s[0], time_s[-1] - best_s) * hertz < 1.2
    confidence = np.exp(-((off / DOUBTFUL_AMPLITUDE) ** 2)) * np.where(at_edge, 0.3, 1)
    return Beats(best_s, confidence, best_s + late_s, np.interp(best_s, time_s, variation) * seconds_per_radian)


def _slow_course(turns: np.ndarray) -> np.ndarray:
    """A carrier that followed each moment of the pulse would follow its noise too, and hide it."""
    line = np.linspace(turns[0], turns[-1], len(turns))
    odd = np.concatenate([turns - line, (line - turns)[::-1]])  # keeps the slope at both ends
    return line + _low_pass(odd, COURSE_HZ)[: len(turns)].real


def _against(pulse: np.ndarray, carrier: np.ndarray, hertz: float) -> tuple[np.ndarray, np.ndarray]:
    """The carrier, in radians, moved to the pulse's usual phase; and the pulse against it, which is usually 1."""
    carrier = carrier + np.unwrap(np.angle(_low_pass(pulse * np.exp(-1j * carrier), USUAL_HZ)))
    baseband = _low_pass(pulse * np.exp(-1j * carrier), min(WIDEST_HZ, 0.45 * hertz))
    return carrier, baseband / (np.abs(_low_pass(baseband, USUAL_HZ)) + 1e-12)


def _spectrum_of(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mirrored = np.concatenate([values, values[::-1]])
    return np.fft.fftfreq(len(mirrored), 1 / SAMPLE_RATE_HZ), np.fft.fft(mirrored)


def _low_pass(values: np.ndarray, cutoff_hz: float) -> np.ndarray:
    hertz, spectrum = _spectrum_of(values)
    return np.fft.ifft(spectrum / (1 + (hertz / cutoff_hz) ** 8))[: len(values)]


def _denoised(swing: np.ndarray, variation: np.ndarray, keeps_power: bool = False) -> np.ndarray:
    """A Wiener filter, with the amplitude's spectrum as the noise's. It shrinks a faint swing; its root does not."""
    (hertz, spectrum), (_, noise) = _spectrum_of(swing), _spectrum_of(variation)
    bins = max(round(SMOOTHING_HZ / hertz[1]), 1)
    kernel = np.fft.rfft(np.exp(-0.5 * (np.fft.fftfreq(len(hertz), 1 / len(hertz)) / (bins / 2)) ** 2))
    total, noisy = (np.fft.irfft(np.fft.rfft(np.abs(x) ** 2) * kernel, len(x)) for x in (spectrum, noise))
    gain = np.clip(1 - noisy / np.maximum(total, 1e-12), 0, 1)
    return np.fft.ifft(spectrum * (np.sqrt(gain) if keeps_power else gain))[: len(swing)].real
