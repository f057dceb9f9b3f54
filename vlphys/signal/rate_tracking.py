"""A filter that follows the pulse from beat to beat."""

import numpy as np

from .counting import count_beats
from .filters import COMMON_BAND_HZ, GAIN_SAMPLES, SAMPLE_RATE_HZ, SEARCH_BAND_HZ, running_amplitude
from .phase_tracking import baseband

MIN_GAIN, PASSED_HZ, HARMONICS = 0.1, 0.15, (1, 2, 3)


def follow_rate(ppg: np.ndarray, band_hz: tuple[float, float] = SEARCH_BAND_HZ) -> np.ndarray:
    """(samples,) of an unbroken waveform, with all that does not keep time with its beats turned down."""
    turns = count_beats(ppg, band_hz).turns
    in_time = sum((baseband(ppg, n * turns, PASSED_HZ) * np.exp(2j * np.pi * n * turns)).real for n in HARMONICS)
    return sized_by_interval(MIN_GAIN * ppg + (1 - MIN_GAIN) * in_time, max(band_hz[0], COMMON_BAND_HZ[0]))


def sized_by_interval(ppg: np.ndarray, lowest_hz: float) -> np.ndarray:
    """(samples,) of unit variance, in which a beat is as high as it is long.

    A model's waveform is weakest where the rate changes fast or is slow, which misleads a spectrum. A contact sensor
    shows the opposite: the longer the heart fills, the higher the beat.
    """
    level = ppg / running_amplitude(ppg, GAIN_SAMPLES)
    hertz = np.fft.rfftfreq(2 * len(ppg), 1 / SAMPLE_RATE_HZ)
    sized = np.fft.irfft(np.fft.rfft(np.concatenate([level, level[::-1]])) / hertz.clip(lowest_hz))[: len(ppg)]
    return sized / max(sized.std(), 1e-12)
