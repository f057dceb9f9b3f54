"""Heart-rate variability, from beat times."""

from dataclasses import dataclass

import numpy as np

from ..signal.regularity import beside_the_breath

MAX_DEVIATION = 0.25  # of an interval from the median of its neighbours; more is a missed, false or ectopic beat
MAX_SWING, MAX_BESIDE_BREATH = 0.55, 0.1  # one may deviate this far if the breath explains all but this much
MIN_USUAL_SWING = 0.09  # the mean deviation of the intervals around it
MIN_BEAT_CONFIDENCE = 0.4
JITTER_OVER_SDNN, JITTER_SHARE = 1.1, 0.08
JITTER_BESIDE_BREATH, INTERVALS_OF_ONE_BREATH_RATE = 0.3, 25  # of the intervals' variance
SERIES_RATE_HZ, LONGEST_FILLED_S, SEGMENT_S = 4.0, 4.0, 120
LF_HZ, HF_HZ = (0.04, 0.15), (0.15, 0.4)
NOISE_DOUBT = 0.7  # the noise's variance may be this much larger or smaller than it was measured
MAX_NOISE_SHARE = 0.6  # of the measured variance; beyond it, what is left after the correction is a guess
Z_90 = 1.645


@dataclass(frozen=True)
class Intervals:
    """(beats - 1,) intervals: when each ends, how long it is, whether it is a normal one, and errors like its own."""

    time_s: np.ndarray
    length_ms: np.ndarray
    normal: np.ndarray
    noise_ms: np.ndarray

    @classmethod
    def between(
        cls, beats_s: np.ndarray, confidence: np.ndarray | None = None, noise_s: np.ndarray | None = None
    ) -> "Intervals":
        length_ms = 1000 * np.diff(beats_s)
        usual_ms = np.median(np.lib.stride_tricks.sliding_window_view(np.pad(length_ms, 5, "symmetric"), 11), axis=1)
        deviations, middles_s = np.abs(length_ms / usual_ms - 1), beats_s[1:] - length_ms / 2000
        normal = deviations <= MAX_DEVIATION
        for part in _in_parts(deviations <= MAX_SWING):
            if not normal[part].all() and deviations[part].mean() > MIN_USUAL_SWING:
                hertz = 1000 / length_ms[part]
                normal[part] |= np.abs(beside_the_breath(middles_s[part], hertz)) <= MAX_BESIDE_BREATH * hertz.mean()
        if confidence is not None:
            normal &= np.minimum(confidence[1:], confidence[:-1]) >= MIN_BEAT_CONFIDENCE
        return cls(beats_s[1:], length_ms, normal, 0 * length_ms if noise_s is None else 1000 * np.diff(noise_s))

    def sdnn_ms(self) -> float:
        return self.sdnn_range_ms()[1]

    def rmssd_ms(self) -> float:
        return self.rmssd_range_ms()[1]

    def sdnn_range_ms(self) -> tuple[float, float, float]:
        """The value without the timing noise, between the ends of its 90% interval."""
        total, noise = (float(values[self.normal].var(ddof=1)) for values in (self.length_ms, self.noise_ms))
        return _corrected(total, noise, int(self.normal.sum()) // 3)  # neighbouring intervals are alike

    def rmssd_range_ms(self) -> tuple[float, float, float]:
        """Only differences between two normal intervals count."""
        pairs = self.normal[1:] & self.normal[:-1]
        total, noise = (float(np.mean(np.diff(values)[pairs] ** 2)) for values in (self.length_ms, self.noise_ms))
        return _corrected(total, noise, int(pairs.sum()))

    def looks_like_jitter(self) -> bool:
        """A mistimed beat lengthens one interval and shortens the next, which shows as large, alternating changes.

        So does fast breathing, but as one wave.
        """
        if self.rmssd_ms() <= max(JITTER_OVER_SDNN * self.sdnn_ms(), JITTER_SHARE * float(np.median(self.length_ms))):
            return False
        middles_s = self.time_s - self.length_ms / 2000
        rest = np.concatenate([beside_the_breath(middles_s[p], self.length_ms[p]) for p in _in_parts(self.normal)])
        return bool(rest.var() - self.noise_ms[self.normal].var() > JITTER_BESIDE_BREATH * self.sdnn_ms() ** 2)

    def jitter_share(self) -> float:
        """The most of the variance that mistimed beats can account for. They give an RMSSD of sqrt(3) SDNN."""
        return min(self.rmssd_ms() ** 2 / (3 * self.sdnn_ms() ** 2), 1) if self.looks_like_jitter() else 0.0

    def low_and_high_power(self) -> tuple[float, float]:
        """The LF and HF power, in proportion, by Welch's method, less that of the noise. Gaps count as nothing."""
        total, noise = self._band_powers(self.length_ms), self._band_powers(self.noise_ms)
        low, high = np.maximum(total - noise, (1 - MAX_NOISE_SHARE) * total).tolist()
        return low, high

    def has_a_noisy_band(self) -> bool:
        return bool((self._band_powers(self.noise_ms) > MAX_NOISE_SHARE * self._band_powers(self.length_ms)).any())

    def _band_powers(self, values_ms: np.ndarray) -> np.ndarray:
        hertz, power = _welch(self.time_s[self.normal], values_ms[self.normal])
        return np.array([power[(hertz >= low) & (hertz < high)].sum() for low, high in (LF_HZ, HF_HZ)])


def _in_parts(chosen: np.ndarray) -> list[np.ndarray]:
    """The numbers of the chosen intervals, in stretches over which the breath keeps its rate."""
    return np.array_split(np.flatnonzero(chosen), max(chosen.sum() // INTERVALS_OF_ONE_BREATH_RATE, 1))


def _corrected(variance: float, noise: float, count: int) -> tuple[float, float, float]:
    chance = Z_90 / np.sqrt(2 * max(count, 1))
    low, middle, high = (np.sqrt(max(variance - k * noise, 0)) for k in (1 + NOISE_DOUBT, 1, 1 - NOISE_DOUBT))
    return float(max(low * (1 - chance), 0)), float(middle), float(high * (1 + chance))


def _welch(time_s: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    series = even_series(time_s, values, SERIES_RATE_HZ)
    grid_s = time_s[0] + np.arange(len(series)) / SERIES_RATE_HZ
    known = np.diff(time_s, prepend=time_s[0])[np.searchsorted(time_s, grid_s)] <= LONGEST_FILLED_S
    length, powers = min(len(series), round(SEGMENT_S * SERIES_RATE_HZ)), []
    for start in range(0, len(series) - length + 1, max(length // 2, 1)):
        piece, seen, places = series[start : start + length], known[start : start + length], np.arange(length)
        if seen.sum() > 2:
            detrended = (piece - np.polyval(np.polyfit(places[seen], piece[seen], 1), places)) * seen
            powers.append(np.abs(np.fft.rfft(detrended * np.hanning(length), 4096)) ** 2)
    return np.fft.rfftfreq(4096, 1 / SERIES_RATE_HZ), np.mean(powers, axis=0)


def even_series(beats_s: np.ndarray, values: np.ndarray, rate_hz: float) -> np.ndarray:
    """Values at the beats on an even grid, by cubic Hermite pieces. scipy's take a second to import."""
    grid_s, slopes = np.arange(beats_s[0], beats_s[-1], 1 / rate_hz), np.gradient(values, beats_s)
    n = (np.searchsorted(beats_s, grid_s, side="right") - 1).clip(0, len(beats_s) - 2)
    step_s = beats_s[n + 1] - beats_s[n]
    x, bend_s = (grid_s - beats_s[n]) / step_s, np.where(step_s > LONGEST_FILLED_S, 0, step_s)
    ends = values[n] + (values[n + 1] - values[n]) * x * x * (3 - 2 * x)
    return ends + bend_s * x * (1 - x) * ((1 - x) * slopes[n] - x * slopes[n + 1])
