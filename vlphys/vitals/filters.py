"""Resampling and zero-phase filters along the first axis."""

from collections.abc import Sequence

import numpy as np
from scipy import interpolate, signal

from ..errors import VlphysError

SAMPLE_RATE_HZ = 30.0  # of the even grid that every video is put on, whatever its frame rate
PULSE_BAND_HZ = (0.66, 3.0)  # what methods pass, and are trained to keep their power in
SEARCH_BAND_HZ = (0.7, 3.0)  # where a rate is looked for: clear of that band's lower edge, where motion gathers


def band_in_hz(band_bpm: Sequence[float] | None) -> tuple[float, float]:
    """A user's search band, checked; the usual one for None."""
    if band_bpm is None:
        return SEARCH_BAND_HZ
    if len(band_bpm) != 2 or not 20 <= band_bpm[0] <= band_bpm[1] - 20 <= 340:
        raise VlphysError(f"--band {list(band_bpm)}: give LOW HIGH in bpm, from 20 to 360 and at least 20 apart")
    return band_bpm[0] / 60, band_bpm[1] / 60


def interpolate_at(new_times_s: np.ndarray, times_s: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Linear interpolation of (samples, ...) values; the end values hold outside `times_s`."""
    return interpolate.make_interp_spline(times_s, values, k=1)(np.clip(new_times_s, times_s[0], times_s[-1]))


def resample_evenly(grid_s: np.ndarray, times_s: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(samples, ...) values on the 30 Hz grid. Faster input is averaged over each step, which keeps its noise down."""
    step_s = 1 / SAMPLE_RATE_HZ
    per_step = max(1, round(step_s / float(np.median(np.diff(times_s)))))
    offsets_s = ((np.arange(per_step) + 0.5) / per_step - 0.5) * step_s
    return np.mean([interpolate_at(grid_s + offset_s, times_s, values) for offset_s in offsets_s], axis=0)


def high_pass(values: np.ndarray, cutoff_hz: float, rate_hz: float = SAMPLE_RATE_HZ) -> np.ndarray:
    return _zero_phase(signal.butter(2, cutoff_hz, "highpass", fs=rate_hz, output="sos"), values, rate_hz)


def band_pass(values: np.ndarray, band_hz: tuple[float, float], rate_hz: float = SAMPLE_RATE_HZ) -> np.ndarray:
    return _zero_phase(signal.butter(2, band_hz, "bandpass", fs=rate_hz, output="sos"), values, rate_hz)


def _zero_phase(sections: np.ndarray, values: np.ndarray, rate_hz: float) -> np.ndarray:
    padding = min(len(values) - 1, round(2 * rate_hz))
    return signal.sosfiltfilt(sections, values, axis=0, padtype="even", padlen=padding)
