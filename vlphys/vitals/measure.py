"""All the vitals of one pulse, each withheld with a reason if the pulse is too short or too noisy for it."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from . import rhythm
from .breathing import MOTION_NEEDS, PER_MIN, Cue, find_breathing
from .breathing_motion import TIME, torso_motion
from .dropouts import dropouts, spans_of
from .filters import SAMPLE_RATE_HZ, SEARCH_BAND_HZ
from .heart_rate import MIN_QUALITY, MIN_WINDOW_S, WINDOW_S, RateSeries, Waveform, Windows, window_starts
from .result import MIN_SECONDS, Vitals
from .rhythm import Piece
from .scene import ADVICE

# By seconds of signal: the shorter it is, the more quality a face without a pulse reaches by chance.
QUALITY_NEEDED = {8: 0.45, 12: 0.42, 20: 0.35, 30: 0.26, 60: MIN_QUALITY}
MIN_BEAT_QUALITY, MIN_PHASE_QUALITY = 0.7, 0.45  # timing a beat takes a cleaner pulse than counting them
MAX_GAP_S = 0.25
Result = TypeVar("Result", bound=Vitals)


def vitals_of_signal(time_s: np.ndarray, ppg: np.ndarray, band_hz: tuple[float, float] = SEARCH_BAND_HZ) -> Vitals:
    """For (samples,) of a pulse at any sampling rate and from any start. NaN, flat and clipped stretches are gaps."""
    known_s, first = np.unique(time_s[np.isfinite(ppg)], return_index=True)
    if len(known_s) < 2 or np.ptp(known_s) < MIN_WINDOW_S - 1 / SAMPLE_RATE_HZ:
        return Vitals().without_rate(f"the signal is shorter than {MIN_WINDOW_S:g} s")
    origin_s, ppg = known_s[0], ppg[np.isfinite(ppg)][first]
    time_s, dead = known_s - origin_s, dropouts(known_s - origin_s, ppg)
    if (~dead).sum() < 2:
        return Vitals().without_rate("the signal is flat or clipped")
    alive = time_s[~dead], ppg[~dead]
    vitals = measure_vitals(Waveform.on_grid(*alive), time_s[-1], band_hz, alive)
    if spans := spans_of(known_s, dead):
        seconds = sum(stop - start for start, stop in spans)
        first_span = "first from {:.1f} to {:.1f} s".format(*spans[0])
        warning = f"{seconds:.0f} s are flat or clipped and count as a gap, {first_span}"
        vitals = replace(vitals, warnings=(*vitals.warnings, warning))
    return vitals.delayed(origin_s)


def measure_vitals(
    estimate: Waveform | RateSeries,
    duration_s: float,
    band_hz: tuple[float, float] = SEARCH_BAND_HZ,
    finer: tuple[np.ndarray, np.ndarray] | None = None,
    motion: np.ndarray | None = None,
    with_beats: bool = True,
) -> Vitals:
    """For a pulse from 0 to `duration_s`.

    Args:
        finer: Its times and values before they were put on the 30 Hz grid.
        motion: (rows, 13) of the torso, from which breathing is read with or without a heart rate.
    """
    vitals, cues = measure_rate(estimate, duration_s, band_hz), list[Cue]()
    if (rate_bpm := vitals.heart_rate_bpm) is not None:
        if isinstance(estimate, RateSeries) or not with_beats:
            vitals = vitals.without_beats("this model gives no waveform" if with_beats else "a stream gives no beats")
        else:
            vitals, cues = _with_beats(vitals, rate_bpm, _pieces(estimate, finer))
    return with_breathing(vitals, cues, motion)


def measure_rate(estimate: Waveform | RateSeries, duration_s: float, band_hz: tuple[float, float]) -> Vitals:
    """The heart rate, its interval and its quality alone."""
    starts_s = window_starts(duration_s)
    windows = estimate.read_windows(starts_s, WINDOW_S, band_hz)
    quality = round(float(np.nanmedian(windows.quality)), 3) if np.isfinite(windows.quality).any() else None
    vitals = Vitals(
        quality=quality,
        window_times_s=starts_s + min(WINDOW_S, duration_s) / 2,
        window_rates_bpm=np.where(windows.answered, windows.bpm, np.nan),
        window_qualities=windows.quality,
        window_intervals_bpm=np.where(windows.answered[:, None], windows.intervals, np.nan),
    )
    if not np.isfinite(windows.bpm).any():
        return vitals.without_rate("the signal is flat, or no stretch of it is long enough")
    seconds = len(estimate.time_s) / SAMPLE_RATE_HZ
    needed = float(np.interp(seconds, list(QUALITY_NEEDED), list(QUALITY_NEEDED.values())))
    if quality is not None and (quality < needed or not windows.answered.any()):
        reason, cause = (
            f"no clear pulse: the quality is {quality:.2f} and {needed:.2f} is needed",
            _cause(estimate, windows),
        )
        return vitals.without_rate(f"{reason}; {ADVICE[cause]}" if cause else reason, cause)
    rate_bpm, doubts = round(float(np.nanmedian(vitals.window_rates_bpm)), 1), []
    if windows.doubtful[windows.answered].mean() >= 0.5:
        doubts.append("the rate is doubtful: there is a second strong peak at half or twice its frequency")
    return replace(vitals, heart_rate_bpm=rate_bpm, heart_rate_interval_bpm=_interval(windows), warnings=tuple(doubts))


def _cause(estimate: Waveform | RateSeries, windows: Windows) -> str | None:
    if windows.is_light.mean() >= 0.5:
        return "light"
    return estimate.scene.likely_cause() if isinstance(estimate, Waveform) and estimate.scene else None


def _interval(windows: Windows) -> tuple[float, float] | None:
    """For the median of all the windows' rates, of which the withheld ones may lie anywhere in their intervals."""
    ends = windows.intervals[np.isfinite(windows.intervals).all(axis=1)]
    if not len(ends):
        return None
    rate_bpm, (low, high) = np.median(windows.bpm[windows.answered]), np.median(ends, axis=0)
    return round(float(min(low, rate_bpm - 0.1)), 1), round(float(max(high, rate_bpm + 0.1)), 1)


def _pieces(waveform: Waveform, finer: tuple[np.ndarray, np.ndarray] | None) -> list[Piece]:
    """The unbroken parts, the longest first."""
    parts: tuple[np.ndarray, ...] = finer or (waveform.time_s, waveform.ppg)
    if waveform.scene is not None:
        plain = waveform.ppg if waveform.unfiltered is None else waveform.unfiltered
        parts = (waveform.time_s, plain, waveform.ppg, waveform.bridged)
    cuts = np.flatnonzero(np.diff(parts[0]) > MAX_GAP_S) + 1
    pieces = [Piece(*piece) for piece in zip(*(np.split(part, cuts) for part in parts), strict=True)]
    return sorted(pieces, key=lambda piece: -len(piece.time_s))


def _with_beats(vitals: Vitals, rate_bpm: float, pieces: list[Piece]) -> tuple[Vitals, list[Cue]]:
    length_s = np.ptp(pieces[0].time_s) + 1 / SAMPLE_RATE_HZ + 1e-6
    short = {
        name: f"needs {s} s unbroken, and there are {length_s:.0f}" for name, s in MIN_SECONDS.items() if length_s < s
    }
    usable = sorted((p for p in pieces if np.ptp(p.time_s) >= MIN_WINDOW_S - 0.1), key=lambda piece: piece.time_s[0])
    quality, needed = vitals.quality or 0, MIN_BEAT_QUALITY if pieces[0].guide is None else MIN_PHASE_QUALITY
    if not usable:
        beats: rhythm.Beats | str = f"needs {MIN_WINDOW_S:g} s unbroken"
    elif quality < needed:
        beats = f"too noisy: the quality is {quality:.2f} and {needed} is needed"
    else:
        beats = rhythm.checked_beats(usable, rate_bpm)
    if isinstance(beats, str):
        return replace(vitals, withheld=vitals.without_beats(beats).withheld | short), []
    readings = short | ({} if "sdnn_ms" in short else rhythm.variability(beats, with_spectrum="lf_nu" not in short))
    withheld = {name: reason for name, reason in readings.items() if isinstance(reason, str)}
    found: dict[str, Any] = {name: value for name, value in readings.items() if name not in withheld}
    cues = [] if "breathing_rate_per_min" in short else rhythm.breathing_cues(pieces[0], beats)
    return replace(
        vitals, beat_times_s=beats.time_s, beat_confidences=beats.confidence, withheld=withheld, **found
    ), cues


def with_breathing(vitals: Result, cues: list[Cue], motion: np.ndarray | None) -> Result:
    """From the pulse's cues and (rows, 13) motion of the torso, whichever there are."""
    no_pulse_cue = vitals.withheld.get("breathing_rate_per_min", "the beats give no cue")
    if motion is None:
        return vitals.with_breathing(find_breathing(None, cues) if cues else no_pulse_cue)
    seconds = np.ptp(motion[:, TIME]) + 0.5 if len(motion) else 0
    if seconds < min(MOTION_NEEDS):
        return vitals.with_breathing(f"needs {min(MOTION_NEEDS)} s, and there are {seconds:.0f}")
    torso = torso_motion(motion)
    if not isinstance(torso, str) and torso.is_rigid and vitals.heart_rate_bpm is None:
        torso = "head and shoulders move as one, as in a photograph"
    if not isinstance(torso, str):
        return vitals.with_breathing(find_breathing(torso, cues, vitals.heart_rate_bpm is not None))
    found = find_breathing(None, cues) if cues else no_pulse_cue
    if isinstance(found, str):
        return vitals.with_breathing(f"{torso}, and the pulse shows none ({found})" if vitals.heart_rate_bpm else torso)
    return replace(
        vitals.with_breathing(found), warnings=(*vitals.warnings, f"{torso}, so breathing is read from the pulse")
    )


def best_guesses(waveform: Waveform, band_hz: tuple[float, float], motion: np.ndarray | None) -> dict[str, Any]:
    """Beats, variability and breathing without any check, for scores over all recordings."""
    rates = waveform.read_windows(window_starts(waveform.time_s[-1]), WINDOW_S, band_hz).bpm
    piece, guesses, cues = _pieces(waveform, None)[0], dict[str, Any](), []
    if np.isfinite(rates).any() and np.ptp(piece.time_s) >= MIN_WINDOW_S:
        beats = rhythm.beats_of(piece, float(np.nanmedian(rates)))
        guesses, cues = (
            rhythm.unchecked_variability(beats) | {"beat_times_s": beats.time_s},
            rhythm.breathing_cues(piece, beats),
        )
    torso = torso_motion(motion) if motion is not None and len(motion) > min(MOTION_NEEDS) else ""
    cues = cues if isinstance(torso, str) else [Cue.of(torso.time_s, torso.rise, tilt=0.5)]
    if cues:
        guesses["breathing_rate_per_min"] = float(PER_MIN[np.mean([cue.spectrum for cue in cues], axis=0).argmax()])
    return guesses
