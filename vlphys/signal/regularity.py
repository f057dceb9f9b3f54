"""Whether a pulse beats evenly, judged beat by beat. A rhythm that follows the breath is even."""

from typing import NamedTuple

import numpy as np

from .filters import SAMPLE_RATE_HZ, band_pass

BASELINE_HZ, TOP_HZ = 0.35, (3.0, 8.0)
MIN_SWING = 0.3  # of the pulse's range; a smaller ripple is no wave
SECOND_WAVE_HEIGHT, SECOND_WAVE_SHARE = 0.87, 0.35  # below both neighbours, in this share of the peaks
MIN_BEATS = 5
MAX_SPREAD_IF_EVEN, MAX_SPREAD_IF_UNEVEN = 0.3, 0.21  # noise varies the heights as much as the times; a heart does not
UNEVEN_STEP, UNEVEN_SHARE = 0.18, 0.15  # intervals that differ from the last by this much, in this share of the beats
BURST_S = 3.0  # so long a stretch of uneven beats may be noise, and is not held against the rhythm
BREATHS_HZ = np.arange(3, 22.1, 0.25) / 60
SMOOTH_STEPS = 1.1  # the steps' size over the intervals' spread; it is 1.41 for random intervals
INVERTED_SKEW = -0.15


class Regularity(NamedTuple):
    """What the peaks of one window show.

    Attributes:
        places: (beats,) in samples; none if there are too few.
        height_spread: The standard deviation of the beats' heights, over their mean.
        uneven_share: The share of the intervals that differ much from the one before, and not with the breath.
        second_wave: The height of a wave that follows each beat, over the beat's own; 0 if there is none.
    """

    places: np.ndarray = np.empty(0)
    height_spread: float = 1.0
    uneven_share: float = 1.0
    second_wave: float = 0.0

    @property
    def bpm(self) -> float:
        intervals = np.diff(self.places)
        in_pairs = intervals[: len(intervals) // 2 * 2]  # so that short and long ones in turn count alike
        return float(60 * SAMPLE_RATE_HZ / in_pairs.mean()) if len(in_pairs) else np.nan

    @property
    def is_clear(self) -> bool:
        return self.height_spread <= (MAX_SPREAD_IF_UNEVEN if self.uneven_share >= UNEVEN_SHARE else MAX_SPREAD_IF_EVEN)

    @property
    def is_irregular(self) -> bool:
        return self.is_clear and self.uneven_share >= UNEVEN_SHARE

    def steps_at(self, samples: np.ndarray) -> np.ndarray:
        """The share of a beat that ends with each sample. Beyond the first and the last beat, the mean rate holds."""
        inside = np.array([samples - 1, samples]).clip(self.places[0], self.places[-1])
        before, after = np.interp(inside, self.places, np.arange(len(self.places)))
        return after - before + (1 - inside[1] + inside[0]) * self.bpm / 60 / SAMPLE_RATE_HZ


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
    places, spread = peak_places(wave, peaks), wave[peaks].std() / max(wave[peaks].mean(), 1e-300)
    return Regularity(places, min(float(spread), 1.0), _uneven_share(places / SAMPLE_RATE_HZ), second_wave)


def beside_the_breath(time_s: np.ndarray, intervals: np.ndarray) -> np.ndarray:
    """(intervals,) less their trend and the one wave of 3 to 22 a minute that explains the most of them."""
    angles = 2 * np.pi * np.outer(BREATHS_HZ, time_s)
    columns = np.broadcast_arrays(np.sin(angles), np.cos(angles), time_s - time_s.mean(), 1.0)
    bases = np.linalg.qr(np.stack(columns, axis=-1)).Q
    rests = intervals - (bases @ (intervals @ bases)[..., None])[..., 0]
    return rests[rests.var(axis=1).argmin()]


def _uneven_share(beats_s: np.ndarray) -> float:
    """Slow breathing moves the intervals smoothly, and fast breathing moves them as one wave."""
    intervals_s, ends_s = np.diff(beats_s), beats_s[2:]
    steps_s, limit_s = np.diff(intervals_s), UNEVEN_STEP * intervals_s.mean()
    if np.abs(steps_s).max() <= limit_s or steps_s.std() < SMOOTH_STEPS * intervals_s.std():
        return 0.0
    uneven = np.abs(np.diff(beside_the_breath(beats_s[1:] - intervals_s / 2, intervals_s))) > limit_s
    near = np.abs(ends_s[:, None] - ends_s) <= min(BURST_S, 0.15 * np.ptp(beats_s)) / 2
    elsewhere = ~near[(near & uneven).sum(axis=1).argmax()]
    return float(uneven[elsewhere].mean())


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
