"""Breathing, from the torso's motion and from the three ways in which it marks a pulse: height, baseline and timing."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..signal.filters import band_pass, high_pass, running_amplitude
from ..video.face.body_motion import CAMERA, HEAD, RIGID, STRIPS, TIME

RATE_HZ, BAND_HZ = 5.0, (0.08, 0.75)
MIN_SEEN_SHARE = 0.6
MIN_DEPTH = 0.0004  # in face widths; less is the tracker's own noise
CAMERA_LEAK = 0.025  # the share of the camera's motion that is left after it is taken out
FIDGET = 4.0  # times the usual step
RIGID_CORRELATION, RIGID_RATIO = 0.9, 1.3
GAIN_S = 10.0

BAND_PER_MIN = (5.5, 37.0)
PER_MIN = np.arange(BAND_PER_MIN[0], BAND_PER_MIN[1], 0.05)
SEGMENT_S, PEAK_HALF_WIDTH_PER_MIN, MIN_BREATHS = 32, 2.0, 2.8
# The share of the power at the rate that is needed, by seconds of signal. Short noise reaches more by chance.
MOTION_NEEDS = {20: 0.5, 30: 0.42, 60: 0.3, 120: 0.27}
PULSELESS_NEEDS = {20: 0.68, 30: 0.56, 60: 0.33, 120: 0.3}  # without a heart rate, it may be a photograph
SLOW_PER_MIN, SLOW_SURCHARGE = (9, 12), 0.1  # fidgets and the tracker's drift gather at the slowest rates
PULSE_NEEDS = {30: 0.62, 60: 0.46, 120: 0.36, 240: 0.3}
PROMINENCE_NEEDED = {30: 13.0, 60: 5.5, 120: 3.2}  # or, in a pulse, a peak this many times its neighbours
AGREEING_PER_MIN = 2.0


@dataclass(frozen=True)
class TorsoMotion:
    """The rise and fall of the torso.

    `rise` is (samples,) at 5 Hz; `is_rigid` if head and torso moved as one, like a photograph.
    """

    time_s: np.ndarray
    rise: np.ndarray
    is_rigid: bool


def torso_motion(motion: np.ndarray) -> TorsoMotion | str:
    """From (rows, 13) motion, or why it shows no breathing."""
    seen = np.isfinite(motion[:, STRIPS]).mean(axis=0) >= MIN_SEEN_SHARE
    if seen.sum() < 2:
        return "the shoulders are not in view"
    time_s = np.arange(motion[0, TIME], motion[-1, TIME], 1 / RATE_HZ)

    def course(steps: np.ndarray) -> np.ndarray:
        """(rows, n) changes to (samples, n) positions within the band."""
        places = np.nan_to_num(steps).cumsum(axis=0)
        return band_pass(np.column_stack([np.interp(time_s, motion[:, TIME], x) for x in places.T]), BAND_HZ, RATE_HZ)

    strips, camera = np.nan_to_num(motion[:, STRIPS][:, seen]), np.nan_to_num(motion[:, CAMERA])
    # What is left of the camera's motion, by parallax or a poor fit, still follows it.
    ridge = len(camera) * (5 * MIN_DEPTH) ** 2 * np.eye(camera.shape[1])
    strips = strips - camera @ np.linalg.solve(camera.T @ camera + ridge, camera.T @ strips)
    limit = FIDGET * np.quantile(np.abs(strips), 0.75, axis=0) + 1e-9
    courses = course(limit * np.tanh(strips / limit))
    if np.quantile(courses.std(axis=0), 0.75) < MIN_DEPTH + CAMERA_LEAK * np.linalg.norm(course(camera).std(axis=0)):
        return "the shoulders do not move"
    units = courses / running_amplitude(courses, round(GAIN_S * RATE_HZ), MIN_DEPTH / 2)
    pooled = np.median(units, axis=1)
    head, rigid = course(motion[:, [HEAD, RIGID]]).T
    if head.std() > MIN_DEPTH and _correlation(head, pooled) > 0.5:
        units = np.column_stack([units, head / running_amplitude(head, round(GAIN_S * RATE_HZ), MIN_DEPTH)])
    weights = np.array([max(_correlation(unit, pooled), 0) ** 4 for unit in units.T]) + 1e-9
    whole = course(strips) @ weights[: strips.shape[1]] / weights[: strips.shape[1]].sum()
    is_rigid = _correlation(whole, rigid) > RIGID_CORRELATION and whole.std() < RIGID_RATIO * rigid.std()
    return TorsoMotion(time_s, -units @ weights / weights.sum(), bool(is_rigid))


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    return float(first @ second / max(np.linalg.norm(first) * np.linalg.norm(second), 1e-30))


@dataclass(frozen=True)
class Breathing:
    """A breathing rate with its waveform.

    `quality` is the share of the power at the rate; `values` rise with each breath at `time_s`.
    """

    rate_per_min: float
    quality: float
    source: str
    time_s: np.ndarray
    values: np.ndarray

    def rates_at(self, times_s: np.ndarray) -> np.ndarray:
        """Breaths a minute in the 32 s around each time; NaN where they show no clear rate."""
        length = min(len(self.values), round(SEGMENT_S * RATE_HZ))
        starts = (np.searchsorted(self.time_s, times_s) - length // 2).clip(0, len(self.values) - length)
        peaks = [_peak(Cue.of(self.time_s, self.values[start : start + length], tilt=0.5).spectrum) for start in starts]
        return np.array([rate if share >= min(MOTION_NEEDS.values()) else np.nan for rate, share in peaks])


@lru_cache(8)
def _waves(length: int) -> np.ndarray:
    return np.exp(-2j * np.pi * np.outer(np.arange(length) / RATE_HZ, PER_MIN / 60))


@dataclass(frozen=True)
class Cue:
    """One view of breathing: (samples,) at 5 Hz, and its spectrum over `PER_MIN`, which sums to 1."""

    time_s: np.ndarray
    values: np.ndarray
    spectrum: np.ndarray

    @classmethod
    def of(cls, time_s: np.ndarray, values: np.ndarray, highest_per_min: float = np.inf, tilt: float = 0) -> "Cue":
        """`tilt` weighs the power by the frequency to that power, for noise that grows towards slow rates."""
        length = min(len(values), round(SEGMENT_S * RATE_HZ))
        starts = np.linspace(0, len(values) - length, 1 + -(-4 * (len(values) - length) // length)).astype(int)
        pieces = np.array([values[start : start + length] for start in starts])
        power = np.abs((pieces - pieces.mean(axis=1, keepdims=True)) * np.hanning(length) @ _waves(length)) ** 2
        power *= PER_MIN**tilt * (highest_per_min >= PER_MIN)
        return cls(time_s, values, (power / np.maximum(power.sum(axis=1, keepdims=True), 1e-300)).mean(axis=0))


def pulse_cues(beats_s: np.ndarray, *per_beat: np.ndarray) -> list[Cue]:
    """From values at each beat. One sample a beat shows nothing above half the heart rate."""
    from .hrv import even_series

    highest, cues = 30 / float(np.median(np.diff(beats_s))), []
    for values in per_beat:
        series = high_pass(even_series(beats_s, values, RATE_HZ), 0.15, RATE_HZ)  # slow waves of blood pressure go
        cues.append(Cue.of(beats_s[0] + np.arange(len(series)) / RATE_HZ, series, highest))
    return cues


def find_breathing(torso: TorsoMotion | None, pulse: list[Cue], has_heart_rate: bool = True) -> Breathing | str:
    """By the motion, joined with the pulse's cues if they agree; else by the pulse alone. Or why there is none."""
    found: Breathing | str = "there is no cue"
    if torso is not None:
        moved = Cue.of(torso.time_s, torso.rise, tilt=0.5)
        agreeing = [cue for cue in pulse if abs(_peak(cue.spectrum)[0] - _peak(moved.spectrum)[0]) <= AGREEING_PER_MIN]
        spectrum = np.average([cue.spectrum for cue in (moved, *agreeing)], axis=0, weights=[3] + [1] * len(agreeing))
        surcharge = float(np.interp(_peak(spectrum)[0], SLOW_PER_MIN, (SLOW_SURCHARGE, 0)))
        needs = {s: share + surcharge for s, share in (MOTION_NEEDS if has_heart_rate else PULSELESS_NEEDS).items()}
        found = _judged(spectrum, moved, "motion and pulse" if agreeing else "motion", needs)
    if isinstance(found, str) and pulse:
        weights = [cue.spectrum.max() ** 2 + 1e-300 for cue in pulse]
        pooled = np.average([cue.spectrum for cue in pulse], axis=0, weights=weights)
        return _judged(pooled, pulse[int(np.argmax(weights))], "pulse", PULSE_NEEDS)
    return found


def _peak(spectrum: np.ndarray) -> tuple[float, float]:
    rate = PER_MIN[spectrum.argmax()]
    return float(rate), float(spectrum[np.abs(PER_MIN - rate) <= PEAK_HALF_WIDTH_PER_MIN].sum())


def _prominence(spectrum: np.ndarray) -> float:
    away = np.abs(PER_MIN - PER_MIN[spectrum.argmax()])
    neighbours = spectrum[(away > 2.5) & (away < 9) & (PER_MIN > 8) & (spectrum > 0)]
    return float(spectrum.max() / np.median(neighbours)) if len(neighbours) else 0.0


def _judged(spectrum: np.ndarray, shown: Cue, source: str, needs: dict[int, float]) -> Breathing | str:
    (rate, share), seconds = _peak(spectrum), len(shown.values) / RATE_HZ
    needed = float(np.interp(seconds, list(needs), list(needs.values())))
    enough = np.interp(seconds, list(PROMINENCE_NEEDED), list(PROMINENCE_NEEDED.values()))
    if share < needed and not (source == "pulse" and _prominence(spectrum) >= enough):
        return f"no clear rhythm: its share of the power is {share:.2f}, under {needed:.2f}"
    if rate in PER_MIN[[0, -1]] or rate * seconds / 60 < MIN_BREATHS:
        return "no clear rhythm: too few breaths, or a rate outside 6 to 36 a minute"
    return Breathing(round(rate, 1), round(share, 3), source, shown.time_s, shown.values)
