"""Resampling, zero-phase filters and overlap-add, along the first axis."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ..utils.errors import VlphysError

SAMPLE_RATE_HZ = 30.0  # of the even grid that every video is put on, whatever its frame rate
PULSE_BAND_HZ = (0.66, 3.0)  # what methods pass, and are trained to keep their power in
SEARCH_BAND_HZ = (0.5, 4.0)  # where a rate is looked for
COMMON_BAND_HZ = (0.7, 3.0)  # where nearly all rates lie, and where the field compares waveforms
SLOWEST_RATE_PRIOR = 0.15
GAIN_SAMPLES = 45  # 1.5 s: one beat at the slowest rate


def band_in_hz(band_bpm: Sequence[float] | None) -> tuple[float, float]:
    """A user's search band, checked; the usual one for None."""
    if band_bpm is None:
        return SEARCH_BAND_HZ
    if len(band_bpm) != 2 or not 20 <= band_bpm[0] <= band_bpm[1] - 20 <= 340:
        raise VlphysError(f"--band {list(band_bpm)}: give LOW HIGH in bpm, from 20 to 360 and at least 20 apart")
    return band_bpm[0] / 60, band_bpm[1] / 60


def rate_prior(hertz: np.ndarray) -> np.ndarray:
    """A weight for the power at each frequency. Rates under 42 bpm are rare, and motion and breathing gather there."""
    return np.interp(hertz, (SEARCH_BAND_HZ[0], COMMON_BAND_HZ[0]), (SLOWEST_RATE_PRIOR, 1))


def interpolate_at(new_times_s: np.ndarray, times_s: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Linear interpolation of (samples, ...) values; the end values hold outside `times_s`."""
    places = np.interp(new_times_s, times_s, np.arange(len(times_s)))
    before = places.astype(int).clip(max=max(len(times_s) - 2, 0))
    share = (places - before).reshape(-1, *[1] * (values.ndim - 1))
    return (1 - share) * values[before] + share * values[(before + 1).clip(max=len(times_s) - 1)]


def resample_evenly(grid_s: np.ndarray, times_s: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(samples, ...) values on the 30 Hz grid. Faster input is averaged over each step, which keeps its noise down."""
    step_s = 1 / SAMPLE_RATE_HZ
    per_step = max(1, round(step_s / float(np.median(np.diff(times_s)))))
    offsets_s = ((np.arange(per_step) + 0.5) / per_step - 0.5) * step_s
    return np.mean([interpolate_at(grid_s + offset_s, times_s, values) for offset_s in offsets_s], axis=0)


def high_pass(values: np.ndarray, cutoff_hz: float, rate_hz: float = SAMPLE_RATE_HZ) -> np.ndarray:
    cutoff = np.tan(np.pi * cutoff_hz / rate_hz)
    return _butterworth(values, lambda tangent: cutoff / tangent)


def band_pass(values: np.ndarray, band_hz: tuple[float, float], rate_hz: float = SAMPLE_RATE_HZ) -> np.ndarray:
    low, high = np.tan(np.pi * np.array(band_hz) / rate_hz)
    return _butterworth(values, lambda tangent: (tangent - low * high / tangent) / (high - low))


def _butterworth(values: np.ndarray, to_prototype: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """A second-order filter run forwards and backwards, as its squared gain on the spectrum of the mirrored signal."""
    length = len(values)
    gain = np.append(0, 1 / (1 + to_prototype(np.tan(np.pi * np.arange(1, length + 1) / (2 * length))) ** 4))
    rows = np.moveaxis(np.asarray(values, np.float64), 0, -1)
    spectrum = np.fft.rfft(np.concatenate([rows, rows[..., ::-1]], axis=-1))
    return np.ascontiguousarray(np.moveaxis(np.fft.irfft(gain * spectrum)[..., :length], -1, 0))


def running_amplitude(values: np.ndarray, samples: int, floor: float = 1e-4) -> np.ndarray:
    """The root mean square of (samples, ...) values over about `samples` around each, and at least `floor`."""
    places, half = np.arange(len(values)), samples // 2
    first, stop = (places - half).clip(0), (places + half + 1).clip(max=len(values))
    energy = np.insert(np.cumsum(np.square(values, dtype=np.float64), axis=0), 0, 0, axis=0)
    power = (energy[stop] - energy[first]) / (stop - first).reshape(-1, *[1] * (values.ndim - 1))
    return np.sqrt(power.clip(floor**2))


def hann(length: int) -> np.ndarray:
    """A Hann taper without its two zeros, so that every sample counts."""
    return np.hanning(length + 2)[1:-1]


def overlap_add(
    pieces: Iterable[np.ndarray], starts: Sequence[int] | np.ndarray, taper: np.ndarray, gain: np.ndarray | float = 1.0
) -> np.ndarray:
    """The mean of (length, ...) pieces that begin at rising `starts`, weighted by the (length,) taper.

    Args:
        gain: (length,) by which each piece was multiplied before, as by the taper of a short-time spectrum.
    """
    total, weight = np.zeros(0), np.zeros(starts[-1] + len(taper))
    for piece, start in zip(pieces, starts, strict=True):
        total = total if total.size else np.zeros((len(weight), *piece.shape[1:]), piece.dtype)
        total[start : start + len(taper)] += (piece.T * taper).T
        weight[start : start + len(taper)] += taper * gain
    return (total.T / weight).T
