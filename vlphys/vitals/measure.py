"""All the vitals of one pulse, each withheld with a reason if the pulse is too short or too noisy for it."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from .filters import SAMPLE_RATE_HZ, SEARCH_BAND_HZ
from .heart_rate import MIN_QUALITY, MIN_WINDOW_S, WINDOW_S, RateSeries, Waveform, window_starts

MIN_SECONDS = {"sdnn_ms": 30, "rmssd_ms": 30, "lf_nu": 55, "hf_nu": 55, "lf_hf_ratio": 55, "breathing_rate_per_min": 30}
# By seconds of signal: the shorter it is, the more quality a face without a pulse reaches by chance.
QUALITY_NEEDED = {8: 0.45, 12: 0.42, 20: 0.35, 30: 0.26, 60: MIN_QUALITY}
MIN_BEAT_QUALITY = 0.7  # timing a beat takes a far cleaner pulse than counting them
MAX_GAP_S = 0.25
ARRAY_DIGITS = {"window_times_s": 2, "window_rates_bpm": 1, "window_qualities": 3, "beat_times_s": 4}
MOST_RATES_SHOWN = 12
VITAL_WORDS = {
    "breathing_rate_per_min": "breathing {:.1f} a minute",
    "sdnn_ms": "SDNN {:.0f} ms",
    "rmssd_ms": "RMSSD {:.0f} ms",
    "lf_hf_ratio": "LF/HF {:.2f}",
}


@dataclass(frozen=True, kw_only=True)
class Vitals:
    """A value that is None has its reason in `withheld`.

    Attributes:
        heart_rate_bpm: The median of the windows' rates. If it is None, `reason` says why.
        quality: From 0 to 1: how much of the waveform's power lies at the pulse. None if there is no waveform.
        window_times_s: (windows,) the middle of each 20 s window.
        window_rates_bpm: (windows,) the rate over time; NaN where it is withheld.
        window_qualities: (windows,) NaN where there is no waveform.
        beat_times_s: (beats,) in the longest unbroken segment, from which the other vitals come.
        lf_nu: Low-frequency power as a share of low plus high, from 0 to 1; `hf_nu` is the rest.
    """

    heart_rate_bpm: float | None = None
    reason: str | None = None
    quality: float | None = None
    breathing_rate_per_min: float | None = None
    sdnn_ms: float | None = None
    rmssd_ms: float | None = None
    lf_nu: float | None = None
    hf_nu: float | None = None
    lf_hf_ratio: float | None = None
    withheld: dict[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    window_times_s: np.ndarray = field(default_factory=lambda: np.empty(0))
    window_rates_bpm: np.ndarray = field(default_factory=lambda: np.empty(0))
    window_qualities: np.ndarray = field(default_factory=lambda: np.empty(0))
    beat_times_s: np.ndarray = field(default_factory=lambda: np.empty(0))

    @property
    def headline(self) -> str:
        return f"no heart rate ({self.reason})" if self.heart_rate_bpm is None else f"{self.heart_rate_bpm:.1f} bpm"

    def describe(self, name: str) -> list[str]:
        """As lines of text, without the warnings."""
        if self.heart_rate_bpm is None:
            return [f"{name}: {self.headline}"]
        facts, details = self.to_dict(), []
        if len(windows := list(zip(facts["window_times_s"], facts["window_rates_bpm"], strict=True))) > 1:
            shown = windows[:: -(-len(windows) // MOST_RATES_SHOWN)]
            details.append("over time: " + ", ".join(f"{rate or '-'} at {time_s:.0f} s" for time_s, rate in shown))
        if found := [words.format(facts[key]) for key, words in VITAL_WORDS.items() if facts[key] is not None]:
            details.append(", ".join(found))
        for reason in dict.fromkeys(self.withheld[key] for key in VITAL_WORDS if key in self.withheld):
            names = [words.split()[0] for key, words in VITAL_WORDS.items() if self.withheld.get(key) == reason]
            details.append(f"no {', '.join(names)}: {reason}")
        quality = "" if self.quality is None else f", quality {self.quality:.2f}"
        return [f"{name}: {self.headline}{quality}", *(f"  {detail}" for detail in details)]

    def to_dict(self) -> dict[str, Any]:
        """As plain JSON values."""
        plain: dict[str, Any] = {f.name: getattr(self, f.name) for f in fields(Vitals)}
        plain["warnings"] = list(self.warnings)
        for name, digits in ARRAY_DIGITS.items():
            plain[name] = [None if np.isnan(value) else value for value in plain[name].round(digits).tolist()]
        return plain

    def without_rate(self, reason: str) -> "Vitals":
        """Only the windows and the quality, with everything withheld for this reason."""
        return Vitals(
            reason=reason,
            quality=self.quality,
            withheld=dict.fromkeys(["heart_rate_bpm", "beat_times_s", *MIN_SECONDS], reason),
            window_times_s=self.window_times_s,
            window_rates_bpm=np.full_like(self.window_times_s, np.nan),
            window_qualities=self.window_qualities,
        )

    def without_beats(self, reason: str) -> "Vitals":
        return replace(self, withheld=dict.fromkeys(["beat_times_s", *MIN_SECONDS], reason))


def vitals_of_signal(time_s: np.ndarray, ppg: np.ndarray, band_hz: tuple[float, float] = SEARCH_BAND_HZ) -> Vitals:
    """For (samples,) of a pulse at any sampling rate and from any start; NaN is a gap."""
    known_s, first = np.unique(time_s[np.isfinite(ppg)], return_index=True)
    if len(known_s) < 2 or np.ptp(known_s) < MIN_WINDOW_S - 1 / SAMPLE_RATE_HZ:
        return Vitals().without_rate(f"the signal is shorter than {MIN_WINDOW_S:g} s")
    origin_s, ppg = known_s[0], ppg[np.isfinite(ppg)][first]
    time_s = known_s - origin_s
    vitals = measure_vitals(Waveform.on_grid(time_s, ppg), time_s[-1], band_hz, (time_s, ppg))
    return replace(vitals, window_times_s=vitals.window_times_s + origin_s, beat_times_s=vitals.beat_times_s + origin_s)


def measure_vitals(
    estimate: Waveform | RateSeries,
    duration_s: float,
    band_hz: tuple[float, float] = SEARCH_BAND_HZ,
    finer: tuple[np.ndarray, np.ndarray] | None = None,
) -> Vitals:
    """For a pulse from 0 to `duration_s`. `finer` is its times and values before they were put on the 30 Hz grid."""
    vitals = measure_rate(estimate, duration_s, band_hz)
    if vitals.heart_rate_bpm is None:
        return vitals
    if isinstance(estimate, RateSeries):
        return vitals.without_beats("this model gives no waveform")
    return _with_beats(vitals, vitals.heart_rate_bpm, *_longest_segment(*(finer or (estimate.time_s, estimate.ppg))))


def measure_rate(estimate: Waveform | RateSeries, duration_s: float, band_hz: tuple[float, float]) -> Vitals:
    """The heart rate and its quality alone."""
    starts_s = window_starts(duration_s)
    windows = estimate.read_windows(starts_s, WINDOW_S, band_hz)
    quality = round(float(np.nanmedian(windows.quality)), 3) if np.isfinite(windows.quality).any() else None
    rates_bpm = np.where(windows.answered, windows.bpm, np.nan)
    times_s = starts_s + min(WINDOW_S, duration_s) / 2
    vitals = Vitals(
        quality=quality, window_times_s=times_s, window_rates_bpm=rates_bpm, window_qualities=windows.quality
    )
    if not np.isfinite(windows.bpm).any():
        return vitals.without_rate("the signal is flat, or no stretch of it is long enough")
    needed = float(
        np.interp(len(estimate.time_s) / SAMPLE_RATE_HZ, list(QUALITY_NEEDED), list(QUALITY_NEEDED.values()))
    )
    if quality is not None and (quality < needed or not windows.answered.any()):
        return vitals.without_rate(f"no clear pulse: the quality is {quality:.2f} and {needed:.2f} is needed")

    rate_bpm = round(float(np.nanmedian(rates_bpm)), 1)
    doubts = []
    if windows.doubtful[windows.answered].mean() >= 0.5:
        doubts.append("the rate is doubtful: there is a second strong peak at half or twice its frequency")
    return replace(vitals, heart_rate_bpm=rate_bpm, warnings=tuple(doubts))


def _longest_segment(time_s: np.ndarray, ppg: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    cuts = np.flatnonzero(np.diff(time_s) > MAX_GAP_S) + 1
    return max(zip(np.split(time_s, cuts), np.split(ppg, cuts), strict=True), key=lambda piece: len(piece[0]))


def _with_beats(vitals: Vitals, rate_bpm: float, time_s: np.ndarray, ppg: np.ndarray) -> Vitals:
    length_s = np.ptp(time_s) + 1 / SAMPLE_RATE_HZ + 1e-6
    short = {
        name: f"needs {s} s unbroken, and there are {length_s:.0f}" for name, s in MIN_SECONDS.items() if length_s < s
    }

    def without_beats(reason: str) -> Vitals:
        return replace(vitals, withheld=vitals.without_beats(reason).withheld | short)

    if length_s < MIN_WINDOW_S:
        return without_beats(f"needs {MIN_WINDOW_S:g} s unbroken")
    if (vitals.quality or 0) < MIN_BEAT_QUALITY:
        return without_beats(f"too noisy: the quality is {vitals.quality or 0:.2f} and {MIN_BEAT_QUALITY} is needed")
    from . import rhythm  # its libraries are slow to import

    beats_s = rhythm.checked_beats(time_s, ppg, rate_bpm)
    if isinstance(beats_s, str):
        return without_beats(beats_s)
    readings: dict[str, Any] = dict(short)
    if "sdnn_ms" not in short:
        readings |= rhythm.variability(beats_s, with_spectrum="lf_nu" not in short)
    if "breathing_rate_per_min" not in short:
        readings |= rhythm.breathing(time_s, ppg, beats_s)
    withheld = {name: reason for name, reason in readings.items() if isinstance(reason, str)}
    found = {name: value for name, value in readings.items() if name not in withheld}
    return replace(vitals, beat_times_s=beats_s, withheld=withheld, **found)
