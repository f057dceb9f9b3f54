"""The vitals of one pulse, as they are returned and printed."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np

from .breathing import Breathing

MIN_SECONDS = {"sdnn_ms": 30, "rmssd_ms": 30, "lf_nu": 55, "hf_nu": 55, "lf_hf_ratio": 55, "breathing_rate_per_min": 30}
ARRAY_DIGITS = {"window_times_s": 2, "window_rates_bpm": 1, "window_qualities": 3, "beat_times_s": 4}
ARRAY_DIGITS |= {
    "window_intervals_bpm": 1,
    "beat_confidences": 2,
    "window_confidences": 3,
    "window_breathing_rates_per_min": 1,
}
MAX_RATES_SHOWN = 12
VITAL_WORDS = {
    "breathing_rate_per_min": "breathing {:.1f} a minute",
    "sdnn_ms": "SDNN {:.0f} ms",
    "rmssd_ms": "RMSSD {:.0f} ms",
    "lf_hf_ratio": "LF/HF {:.2f}",
}


@dataclass(frozen=True, kw_only=True)
class Vitals:
    """The vitals of one pulse. A value that is None has its reason in `withheld`.

    Attributes:
        heart_rate_bpm: The beats over the time, where the pulse is clear enough to count.
        heart_rate_interval_bpm: The low and high end of its 90% interval.
        reason: Why there is no heart rate, and what to do.
        cause: For a withheld rate, the likely cause in one word: light, dark, motion, covered, small or grey.
        quality: The signal quality index (SQI), from 0 to 1: the share of the power that repeats with each beat.
        confidence: The chance that the rate is within 5 bpm, also if it is withheld.
        rhythm: "regular" or "irregular", as an observation and not a diagnosis; None if the beats are too unclear.
        polarity: For a contact signal, "upright", or "inverted" if it was turned over to be read.
        breathing_rate_per_min: Breaths a minute.
        breathing_source: "motion", "pulse" or "motion and pulse".
        breathing_quality: The share of the breathing waveform's power at its rate.
        sdnn_ms: The standard deviation of the intervals between beats.
        sdnn_interval_ms: Its 90% interval.
        rmssd_ms: The root mean square of the changes from one interval to the next.
        rmssd_interval_ms: Its 90% interval.
        lf_nu: The intervals' low-frequency power as a share of low plus high, from 0 to 1.
        hf_nu: The rest of it.
        lf_hf_ratio: The one over the other.
        lf_caveat: Why these three are rough, if the pulse is shorter than two minutes.
        withheld: By field, why a vital is None.
        warnings: What was amiss with the input.
        window_times_s: (windows,) the middle of each window.
        window_rates_bpm: (windows,) the rate over time; NaN where it is withheld.
        window_qualities: (windows,) NaN where there is no waveform.
        window_confidences: (windows,) as `confidence`.
        window_intervals_bpm: (windows, 2) NaN where the rate is withheld.
        window_breathing_rates_per_min: (windows,) from the 32 s around each; empty if there is no breathing.
        beat_times_s: (beats,) each heartbeat.
        beat_confidences: (beats,) from 0 to 1. Variability comes from the confident ones.
        breathing: Its waveform, as `time_s` and `values`.
    """

    heart_rate_bpm: float | None = None
    heart_rate_interval_bpm: tuple[float, float] | None = None
    reason: str | None = None
    cause: str | None = None
    quality: float | None = None
    confidence: float | None = None
    rhythm: str | None = None
    polarity: str | None = None
    breathing_rate_per_min: float | None = None
    breathing_source: str | None = None
    breathing_quality: float | None = None
    sdnn_ms: float | None = None
    sdnn_interval_ms: tuple[float, float] | None = None
    rmssd_ms: float | None = None
    rmssd_interval_ms: tuple[float, float] | None = None
    lf_nu: float | None = None
    hf_nu: float | None = None
    lf_hf_ratio: float | None = None
    lf_caveat: str | None = None
    withheld: dict[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    window_times_s: np.ndarray = field(default_factory=lambda: np.empty(0))
    window_rates_bpm: np.ndarray = field(default_factory=lambda: np.empty(0))
    window_qualities: np.ndarray = field(default_factory=lambda: np.empty(0))
    window_confidences: np.ndarray = field(default_factory=lambda: np.empty(0))
    window_intervals_bpm: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    window_breathing_rates_per_min: np.ndarray = field(default_factory=lambda: np.empty(0))
    beat_times_s: np.ndarray = field(default_factory=lambda: np.empty(0))
    beat_confidences: np.ndarray = field(default_factory=lambda: np.empty(0))
    breathing: Breathing | None = None

    @property
    def headline(self) -> str:
        return f"no heart rate ({self.reason})" if self.heart_rate_bpm is None else f"{self.heart_rate_bpm:.1f} bpm"

    def describe(self, name: str) -> list[str]:
        """As lines of text, without the warnings."""
        facts, details = self.to_dict(), []
        found = [words.format(facts[key]) for key, words in VITAL_WORDS.items() if facts[key] is not None]
        if self.breathing_source:
            found[0] += f" (from {self.breathing_source})"
        if self.lf_caveat:
            found[-1] += f" ({self.lf_caveat})"
        if self.heart_rate_bpm is None:
            return [f"{name}: {self.headline}", *(f"  {words}" for words in found)]
        if len(windows := list(zip(facts["window_times_s"], facts["window_rates_bpm"], strict=True))) > 1:
            shown = windows[:: -(-len(windows) // MAX_RATES_SHOWN)]
            details.append("over time: " + ", ".join(f"{rate or '-'} at {time_s:.0f} s" for time_s, rate in shown))
        details += [", ".join(found)] if found else []
        for reason in dict.fromkeys(self.withheld[key] for key in VITAL_WORDS if key in self.withheld):
            names = [words.split()[0] for key, words in VITAL_WORDS.items() if self.withheld.get(key) == reason]
            details.append(f"no {', '.join(names)}: {reason}")
        if self.rhythm == "irregular":
            details.append("irregular rhythm: the rate is the mean of uneven beats")
        if self.polarity == "inverted":
            details.append("the signal is upside down, and was turned over")
        trust = "" if self.confidence is None else f", confidence {min(self.confidence, 0.99):.2f}"
        trust += ", 90% interval {:.1f} to {:.1f}".format(*ends) if (ends := self.heart_rate_interval_bpm) else ""
        return [f"{name}: {self.headline}{trust}", *(f"  {detail}" for detail in details)]

    def to_dict(self) -> dict[str, Any]:
        """As plain JSON values, without the breathing waveform."""
        plain: dict[str, Any] = {f.name: getattr(self, f.name) for f in fields(Vitals) if f.name != "breathing"}
        plain |= {name: list(value) for name, value in plain.items() if isinstance(value, tuple)}
        for name, digits in ARRAY_DIGITS.items():
            blanks = np.full(plain[name].shape, None)
            plain[name] = np.where(np.isnan(plain[name]), blanks, plain[name].round(digits)).tolist()
        return plain

    def shifted_by(self, seconds: float) -> Self:
        """A copy in which every time is `seconds` later."""
        breathing = self.breathing and replace(self.breathing, time_s=self.breathing.time_s + seconds)
        times: dict[str, Any] = {name: getattr(self, name) + seconds for name in ("window_times_s", "beat_times_s")}
        return replace(self, breathing=breathing, **times)

    def without_rate(self, reason: str, cause: str | None = None) -> "Vitals":
        """With every vital withheld for this reason. Windows that are sure by themselves keep their rates."""
        return replace(
            self,
            reason=reason,
            cause=cause,
            withheld=dict.fromkeys(["heart_rate_bpm", "beat_times_s", *MIN_SECONDS], reason),
        )

    def without_beats(self, reason: str) -> "Vitals":
        return replace(self, withheld=dict.fromkeys(["beat_times_s", *MIN_SECONDS], reason))

    def with_breathing(self, found: Breathing | str) -> Self:
        """With this breathing, or this reason for none."""
        withheld = {name: reason for name, reason in self.withheld.items() if name != "breathing_rate_per_min"}
        if isinstance(found, str):
            return replace(self, withheld=withheld | {"breathing_rate_per_min": found})
        own: dict[str, Any] = {"breathing_source": found.source, "breathing_quality": found.quality, "breathing": found}
        own["window_breathing_rates_per_min"] = found.rates_at(self.window_times_s)
        return replace(self, breathing_rate_per_min=found.rate_per_min, withheld=withheld, **own)
