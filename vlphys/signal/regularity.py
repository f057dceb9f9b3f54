"""Whether a pulse beats evenly, judged beat by beat. A spectrum misreads an uneven pulse, and a count does not."""

from typing import NamedTuple

import numpy as np

from .filters import SAMPLE_RATE_HZ, band_pass

BASELINE_HZ, TOP_HZ = 0.35, (3.0, 8.0)
MIN_SWING = 0.3  # of the pulse's range; a smaller ripple is no wave
SECOND_WAVE_HEIGHT, SECOND_WAVE_SHARE = 0.87, 0.35  # below both neighbours, in this share of the peaks
MIN_BEATS = 5
MAX_SPREAD_IF_EVEN, MAX_SPREAD_IF_UNEVEN = 0.3, 0.21  # noise varies the heights as much as the times; a heart does not
UNEVEN_STEP, UNEVEN_SHARE = 0.18, 0.2  # intervals that differ from the last by this much, in this share of the beats
INVERTED_SKEW = -0.15


class Regularity(NamedTuple):
    """What the peaks of one window show.

    Attributes:
        bpm: The count of beats over their time.
        height_spread: The standard deviation of the beats' heights, over their mean.
        uneven_share: The share of the intervals that differ much from the one before.
        second_wave: The height of a wave that follows each beat, over the beat's own; 0 if there is none.
    """

    bpm: float = np.nan
    height_spread: float = 1.0
    uneven_share: float = 1.0
    second_wave: float = 0.0

    @property
    def is_clear(self) -> bool:
        return self.height_spread <= (MAX_SPREAD_IF_UNEVEN if self.uneven_share >= UNEVEN_SHARE else MAX_SPREAD_IF_EVEN)

    @property
    def is_irregular(self) -> bool:
        return self.is_clear and self.uneven_share >= UNEVEN_SHARE


def regularity_of(pulse: np.ndarray, peak_hz: float) -> Regularity:
    """For (samples,) at 30 Hz, either way up and not yet filtered, whose strongest frequency is `peak_hz`."""
    wave = band_pass(pulse, (BASELINE_HZ, float(np.clip(3 * peak_hz, *TOP_HZ))))
    wave = -wave if is_inverted(wave) else wave
    floor, ceiling = np.quantile(wave, [0.05, 0.95])
    peaks, second_wave = _peaks(wave, MIN_SWING * (ceiling - floor)), 0.0
    if len(peaks) < MIN_BEATS + 2:
        return Regularity()
    heights = wave[peaks] - floor
    relative = heights[1:-1] / np.maximum(np.minimum(heights[:-2], heights[2:]), 1e-300)
    peaks = peaks[1:-1]
    if np.mean(relative < SECOND_WAVE_HEIGHT) >= SECOND_WAVE_SHARE:
        second_wave, own = float(np.median(relative[relative < 1])), heights[1:-1]
        peaks = peaks[(relative >= 1) & (own > (1 + second_wave) / 2 * np.quantile(own, 0.6))]
    if len(peaks) < MIN_BEATS:
        return Regularity()
    intervals_s = np.diff(peak_places(wave, peaks)) / SAMPLE_RATE_HZ
    uneven = np.abs(np.diff(intervals_s)) > UNEVEN_STEP * intervals_s.mean()
    in_pairs = intervals_s[: len(intervals_s) // 2 * 2]  # so that short and long ones in turn count alike
    spread = wave[peaks].std() / max(wave[peaks].mean(), 1e-300)
    return Regularity(float(60 / in_pairs.mean()), min(float(spread), 1.0), float(uneven.mean()), second_wave)


def is_inverted(wave: np.ndarray) -> bool:
    """Whether (samples,) without a baseline are upside down. A pulse rises faster than it falls, to narrow peaks."""
    return _skew(np.diff(wave)) + 0.5 * _skew(wave) < INVERTED_SKEW


def peak_places(values: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Fractional indices: the top of the parabola through each peak and its two neighbours."""
    before, top, after = values[peaks - 1], values[peaks], values[peaks + 1]
    return peaks + np.clip(0.5 * (after - before) / np.maximum(2 * top - before - after, 1e-300), -0.5, 0.5)


def _peaks(wave: np.ndarray, min_swing: float) -> np.ndarray:
    """Indices of the maxima that are left once every smaller ripple is removed, the smallest first."""
    rising = np.diff(wave) > 0
    turns = (np.flatnonzero(rising[1:] != rising[:-1]) + 1).tolist()
    while len(turns) > 2 and (swings := np.abs(np.diff(wave[turns]))).min() < min_swing:
        del turns[swings.argmin() : swings.argmin() + 2]
    return np.array([turn for turn in turns if rising[turn - 1]], int)


def _skew(values: np.ndarray) -> float:
    """Of all but the largest values, so that one artefact does not decide it."""
    centred = values - np.median(values)
    limit = 1.5 * np.quantile(np.abs(centred), 0.95)
    centred = centred.clip(-limit, limit)
    centred -= centred.mean()
    return float((centred * centred * centred).mean() / max(centred.std() ** 3, 1e-300))
