"""Heart-rate variability, from beat times."""

from dataclasses import dataclass

import numpy as np
from scipy import interpolate, ndimage, signal

MAX_DEVIATION = 0.25  # of an interval from the median of its neighbours; more is a missed, false or ectopic beat
JITTER_OVER_SDNN, JITTER_SHARE = 1.1, 0.08
SERIES_RATE_HZ = 4.0
LF_HZ, HF_HZ = (0.04, 0.15), (0.15, 0.4)


@dataclass(frozen=True)
class Intervals:
    """(beats - 1,) intervals: when each ends, how long it is, and whether it is a normal one."""

    time_s: np.ndarray
    length_ms: np.ndarray
    normal: np.ndarray

    @classmethod
    def between(cls, beats_s: np.ndarray) -> "Intervals":
        length_ms = 1000 * np.diff(beats_s)
        usual_ms = ndimage.median_filter(length_ms, 11, mode="reflect")
        return cls(beats_s[1:], length_ms, np.abs(length_ms - usual_ms) <= MAX_DEVIATION * usual_ms)

    def sdnn_ms(self) -> float:
        return float(self.length_ms[self.normal].std(ddof=1))

    def rmssd_ms(self) -> float:
        """Only differences between two normal intervals count."""
        return float(np.sqrt(np.mean(np.diff(self.length_ms)[self.normal[1:] & self.normal[:-1]] ** 2)))

    def looks_like_jitter(self) -> bool:
        """A mistimed beat lengthens one interval and shortens the next, which shows as large, alternating changes."""
        return self.rmssd_ms() > max(JITTER_OVER_SDNN * self.sdnn_ms(), JITTER_SHARE * float(np.median(self.length_ms)))

    def low_and_high_power(self) -> tuple[float, float]:
        """The LF and HF power, in ms², by Welch's method on the evenly resampled normal intervals."""
        series = even_series(self.time_s[self.normal], self.length_ms[self.normal])
        length = min(len(series), round(120 * SERIES_RATE_HZ))
        hertz, density = signal.welch(series, SERIES_RATE_HZ, nperseg=length, nfft=4096, detrend="linear")
        low, high = (float(density[(hertz >= a) & (hertz < b)].sum() * hertz[1]) for a, b in (LF_HZ, HF_HZ))
        return low, high


def even_series(beats_s: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Values at the beats, on an even 4 Hz grid."""
    return interpolate.Akima1DInterpolator(beats_s, values)(np.arange(beats_s[0], beats_s[-1], 1 / SERIES_RATE_HZ))
