"""Heart rate from a pulse waveform: the strongest frequency of each window."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .filters import SAMPLE_RATE_HZ, SEARCH_BAND_HZ, band_pass, resample_evenly
from .skin import discounted

WINDOW_S, HOP_S, MIN_WINDOW_S = 20.0, 5.0, 5.0
RESOLUTION_BPM = 0.1
FLAT = 1e-10
MIN_QUALITY = 0.2  # below it a window's rate is withheld
RIVAL_POWER = 0.3  # of the peak's, at half or twice its frequency, makes a rate doubtful
MAX_BRIDGED_S = 0.5


@dataclass(frozen=True)
class Windows:
    """(windows,) readings. `bpm` is NaN where there is no signal, and `quality` also where there is no waveform."""

    bpm: np.ndarray
    quality: np.ndarray
    doubtful: np.ndarray

    @property
    def answered(self) -> np.ndarray:
        return np.isfinite(self.bpm) & ~(self.quality < MIN_QUALITY)


@dataclass(frozen=True)
class RateSeries:
    """Rates that a method or a monitor gives directly, (points,), with the times that they belong to."""

    time_s: np.ndarray
    bpm: np.ndarray

    def read_windows(
        self, starts_s: np.ndarray, window_s: float = WINDOW_S, band_hz: tuple[float, float] = SEARCH_BAND_HZ
    ) -> Windows:
        """The mean of the rates inside each window."""
        firsts, stops = np.searchsorted(self.time_s, [starts_s, starts_s + window_s])
        bpm = np.array([self.bpm[a:b].mean() if b > a else np.nan for a, b in zip(firsts, stops, strict=True)])
        return Windows(bpm, np.full(len(bpm), np.nan), np.zeros(len(bpm), bool))


@dataclass(frozen=True)
class Waveform:
    """A pulse on the 30 Hz grid.

    Attributes:
        time_s: (samples,) seconds from the video's first frame. Segments without a face are left out.
        ppg: (samples,) in arbitrary units.
        own_rates: The rates of a method that has its own way to find them; they stand in for the windows' peaks.
        traces: (samples, regions, 3) of the face that it was read from; they bear on its quality.
    """

    time_s: np.ndarray
    ppg: np.ndarray
    own_rates: RateSeries | None = None
    traces: np.ndarray | None = None

    @classmethod
    def on_grid(cls, time_s: np.ndarray, values: np.ndarray) -> "Waveform":
        """A signal with any rising times, from time 0 on and with its gaps left out."""
        first, last = np.round(time_s[[0, -1]] * SAMPLE_RATE_HZ)
        grid_s = np.arange(max(first, 0), last + 1) / SAMPLE_RATE_HZ
        after = np.searchsorted(time_s, grid_s).clip(1, len(time_s) - 1)
        grid_s = grid_s[time_s[after] - time_s[after - 1] <= MAX_BRIDGED_S]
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

    def read_windows(
        self, starts_s: np.ndarray, window_s: float = WINDOW_S, band_hz: tuple[float, float] = SEARCH_BAND_HZ
    ) -> Windows:
        """The one estimator that predictions and references both pass through."""
        readings = [_read(piece, band_hz) for piece in self.pieces(starts_s, window_s, band_hz)]
        bpm, quality, doubtful = np.array(readings, dtype=float).reshape(-1, 3).T
        if self.traces is not None:
            for n in np.flatnonzero(quality > 0):
                span = slice(*np.searchsorted(self.time_s, [starts_s[n], starts_s[n] + window_s]))
                quality[n] = discounted(quality[n], self.ppg[span], bpm[n], self.traces[span])
        if self.own_rates is not None:
            bpm = self.own_rates.read_windows(starts_s, window_s).bpm
        return Windows(bpm, quality, doubtful > 0)


def _read(piece: np.ndarray | None, band_hz: tuple[float, float]) -> tuple[float, float, bool]:
    """The strongest frequency in bpm, its quality, and whether it has a rival.

    Quality is the share of the band's power at the peak and its harmonic, less what noise would put there.
    """
    if piece is None:
        return np.nan, np.nan, False
    hertz, power = power_spectrum(piece)
    inside = (hertz >= band_hz[0]) & (hertz <= band_hz[1])
    hertz, power = hertz[inside], power[inside]
    peak_hz, half_width_hz = hertz[power.argmax()], max(0.1, 1.5 * SAMPLE_RATE_HZ / len(piece))
    below, at_peak, above = (np.abs(hertz - factor * peak_hz) <= half_width_hz for factor in (0.5, 1, 2))
    share, by_chance = power[at_peak | above].sum() / power.sum(), min(1 - (1 - (at_peak | above).mean()) ** 1.5, 0.99)
    has_rival = power[(below | above) & ~at_peak].max(initial=0) > RIVAL_POWER * power.max()
    return 60 * peak_hz, max(0.0, (share - by_chance) / (1 - by_chance)), has_rival


def power_spectrum(ppg: np.ndarray, rate_hz: float = SAMPLE_RATE_HZ) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in Hz, at most 0.1 bpm apart, and the Hann-tapered power at each, of (samples,) values."""
    size = max(len(ppg), round(60 * rate_hz / RESOLUTION_BPM))
    tapered = (ppg - ppg.mean()) * np.hanning(len(ppg))
    return np.fft.rfftfreq(size, 1 / rate_hz), np.abs(np.fft.rfft(tapered, size)) ** 2


def peak_rate_bpm(
    ppg: np.ndarray, band_hz: tuple[float, float] = SEARCH_BAND_HZ, rate_hz: float = SAMPLE_RATE_HZ
) -> float:
    """The strongest frequency of (samples,) values inside the band; NaN if they are flat."""
    if np.ptp(ppg) <= FLAT:
        return float("nan")
    hertz, power = power_spectrum(ppg, rate_hz)
    inside = (hertz >= band_hz[0]) & (hertz <= band_hz[1])
    return float(60 * hertz[inside][power[inside].argmax()])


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
