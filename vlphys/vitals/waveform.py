"""A pulse over time, as a waveform or as rates, and the windows that it is read in."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..signal.counting import BeatCount, count_beats
from ..signal.filters import SAMPLE_RATE_HZ, band_pass, resample_evenly
from ..signal.spectra import FLAT, peak_rate_bpm
from ..utils.errors import VlphysError
from ..video.segments import MAX_GAP_S
from ..video.views.scene import Scene

WINDOW_S, HOP_S, MIN_WINDOW_S = 20.0, 5.0, 5.0
SHORTEST_S, LONGEST_S = 1.0, 3600.0  # of a window and of a hop


@dataclass(frozen=True)
class Windowing:
    """The windows in which the rate is given over time.

    Attributes:
        grid_s: A time at which a window would start. Recordings that share it share their windows' times.
    """

    window_s: float = WINDOW_S
    hop_s: float = HOP_S
    grid_s: float = 0.0

    def changed(self, window_s: float | None, hop_s: float | None) -> "Windowing":
        """With a user's choice, where there is one."""
        for flag, seconds in (("--window", window_s), ("--hop", hop_s)):
            if seconds is not None and not SHORTEST_S <= seconds <= LONGEST_S:
                raise VlphysError(f"{flag} {seconds:g}: give seconds, from {SHORTEST_S:g} to {LONGEST_S:g}")
        return Windowing(float(window_s or self.window_s), float(hop_s or self.hop_s), self.grid_s)

    def through(self, grid_s: float) -> "Windowing":
        return Windowing(self.window_s, self.hop_s, grid_s)

    def starts_s(self, duration_s: float) -> np.ndarray:
        """Of the windows that fit between 0 and `duration_s`, or all but fit at 0; one, at 0, if none does."""
        first_s = (self.grid_s + MAX_GAP_S) % self.hop_s - MAX_GAP_S
        if duration_s - first_s < self.window_s - 1e-6 and first_s > MAX_GAP_S:
            return np.zeros(1)
        return first_s + window_starts(duration_s - first_s, self.window_s, self.hop_s)

    def middles_s(self, duration_s: float) -> np.ndarray:
        """A window that is cut short counts in whole seconds, as a camera and a sensor never stop quite together."""
        return self.starts_s(duration_s) + min(self.window_s, round(duration_s)) / 2


USUAL_WINDOWS = Windowing()


@dataclass(frozen=True)
class RateSeries:
    """Rates that a method or a monitor gives directly, (points,), with the times that they belong to.

    Attributes:
        skin: For rates from video, the skin's green as a waveform. Their confidence is read from it.
    """

    time_s: np.ndarray
    bpm: np.ndarray
    skin: "Waveform | None" = None

    def between(self, start_s: float, stop_s: float) -> "RateSeries":
        """That part, on a clock that begins at `start_s`."""
        kept = (self.time_s >= start_s) & (self.time_s <= stop_s)
        return RateSeries(self.time_s[kept] - start_s, self.bpm[kept], self.skin and self.skin.between(start_s, stop_s))

    def means(self, starts_s: np.ndarray, window_s: float) -> np.ndarray:
        """(windows,) the mean of the rates inside each window; NaN where there is none."""
        firsts, stops = np.searchsorted(self.time_s, [starts_s, starts_s + window_s])
        return np.array([self.bpm[a:b].mean() if b > a else np.nan for a, b in zip(firsts, stops, strict=True)])


@dataclass(frozen=True)
class Waveform:
    """A pulse on the 30 Hz grid.

    Attributes:
        time_s: (samples,) seconds from the video's first frame. Segments without a face are left out.
        ppg: (samples,) in arbitrary units.
        own_rates: The rates of a method that has its own way to find them, for its paper's reading.
        scene: The face that it was read from, which bears on its confidence.
        unfiltered: (samples,) `ppg` before it was filtered around its rate, if it was.
    """

    time_s: np.ndarray
    ppg: np.ndarray
    own_rates: RateSeries | None = None
    scene: Scene | None = None
    unfiltered: np.ndarray | None = None

    sampling_rate = round(SAMPLE_RATE_HZ)  # as NeuroKit2 calls it

    def without_gaps(self) -> np.ndarray:
        """(samples,) at `sampling_rate` from the first sample to the last, with a straight line across each gap."""
        return np.interp(np.arange(self.time_s[0], self.time_s[-1] + 1e-3, 1 / SAMPLE_RATE_HZ), self.time_s, self.ppg)

    @property
    def bridged(self) -> np.ndarray:
        """(samples,) true where the face was briefly lost, and the pulse is filled in."""
        return np.zeros(len(self.ppg), bool) if self.scene is None else self.scene.bridged

    @property
    def plain(self) -> np.ndarray:
        """(samples,) before any filtering around the rate, which makes every waveform look sure."""
        return self.ppg if self.unfiltered is None else self.unfiltered

    def count(self, band_hz: tuple[float, float]) -> BeatCount:
        """The beats at each sample. The count goes on through a gap, and that time is not counted."""
        if band_hz not in self._counts:
            known = np.zeros(self._places[-1] + 1, bool)
            known[self._places] = ~self.bridged
            trace = None if self.scene is None else self._even(self.scene.green_pulse)
            count = self._counts[band_hz] = count_beats(self._even(self.plain), band_hz, known, trace)[self._places]
            count.counted[1:] &= np.diff(self._places) == 1
        return self._counts[band_hz]

    def band_passed(self, band_hz: tuple[float, float]) -> np.ndarray:
        """(samples,) of the plain waveform."""
        return band_pass(self._even(self.plain), band_hz)[self._places]

    def span(self, start_s: float, length_s: float) -> slice | None:
        """The samples of a window, with both its ends; None if it is flat, or has under 5 s or too little of itself."""
        half_step_s = 0.5 / SAMPLE_RATE_HZ
        first, stop = np.searchsorted(self.time_s, [start_s - half_step_s, start_s + length_s + half_step_s])
        enough = stop - first >= min(MIN_WINDOW_S, 0.8 * length_s) * SAMPLE_RATE_HZ - 1
        return slice(first, stop) if enough and np.ptp(self.plain[first:stop]) > FLAT else None

    @cached_property
    def _counts(self) -> dict[tuple[float, float], BeatCount]:
        return {}

    @cached_property
    def _places(self) -> np.ndarray:
        """Of each sample, on a grid without gaps."""
        return np.round((self.time_s - self.time_s[0]) * SAMPLE_RATE_HZ).astype(int)

    def _even(self, values: np.ndarray) -> np.ndarray:
        return np.interp(np.arange(self._places[-1] + 1), self._places, values)

    def between(self, start_s: float, stop_s: float) -> "Waveform":
        """That part, on a clock that begins at `start_s`."""
        kept = (self.time_s >= start_s) & (self.time_s <= stop_s)
        scene, unfiltered = (None if part is None else part[kept] for part in (self.scene, self.unfiltered))
        own_rates = self.own_rates and self.own_rates.between(start_s, stop_s)
        return Waveform(self.time_s[kept] - start_s, self.ppg[kept], own_rates, scene, unfiltered)  # type: ignore[arg-type]

    @classmethod
    def on_grid(cls, time_s: np.ndarray, values: np.ndarray) -> "Waveform":
        """A signal with any rising times, from time 0 on and with its gaps left out."""
        first, last = np.round(time_s[[0, -1]] * SAMPLE_RATE_HZ)
        grid_s = np.arange(max(first, 0), last + 1) / SAMPLE_RATE_HZ
        after = np.searchsorted(time_s, grid_s).clip(1, len(time_s) - 1)
        grid_s = grid_s[time_s[after] - time_s[after - 1] <= MAX_GAP_S]
        return cls(grid_s, resample_evenly(grid_s, time_s, values))

    def pieces(
        self, starts_s: np.ndarray, window_s: float, band_hz: tuple[float, float]
    ) -> Iterator[np.ndarray | None]:
        """Each window's band-passed samples, with gaps bridged; None if it is flat or has under 5 s of signal."""
        indices = np.round(self.time_s * SAMPLE_RATE_HZ).astype(int)
        even = (
            band_pass(np.interp(np.arange(indices[-1] + 1), indices, self.ppg), band_hz) if len(indices) else self.ppg
        )
        for start in np.round(starts_s * SAMPLE_RATE_HZ).astype(int):
            first, stop = np.searchsorted(indices, [start, start + round(window_s * SAMPLE_RATE_HZ)])
            enough = stop - first >= min(MIN_WINDOW_S, window_s) * SAMPLE_RATE_HZ - 1
            yield (
                even[indices[first] : indices[stop - 1] + 1] if enough and np.ptp(self.ppg[first:stop]) > FLAT else None
            )


def window_starts(duration_s: float, window_s: float = WINDOW_S, hop_s: float = HOP_S) -> np.ndarray:
    """Start times of the windows that fit in `duration_s`; one, at 0, if none does."""
    return np.arange(0, max(duration_s - window_s, 0) + 1e-6, hop_s)


def instantaneous_rates_bpm(ppg: np.ndarray, window_s: float = 10.0, hop_s: float = 1.0) -> np.ndarray:
    """A rate for each of (samples,): the Hamming-weighted mean of the peak rates of the windows that hold it."""
    length = min(round(window_s * SAMPLE_RATE_HZ), len(ppg))
    taper, (total, weight) = np.hamming(length), np.zeros((2, len(ppg)))
    for start in [*range(0, len(ppg) - length, round(hop_s * SAMPLE_RATE_HZ)), len(ppg) - length]:
        rate_bpm = peak_rate_bpm(ppg[start : start + length])
        if np.isfinite(rate_bpm):
            total[start : start + length] += taper * rate_bpm
            weight[start : start + length] += taper
    return total / np.where(weight > 0, weight, np.nan)
