"""The vitals that need each beat's time: variability, and the pulse's cues to breathing."""

from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np

from .breathing import Cue, pulse_cues
from .hrv import MAX_NOISE_SHARE, Intervals
from .phase_beats import Beats, beats_by_phase

MAX_RATE_MISMATCH, MIN_INTERVALS = 0.15, 8
MIN_NORMAL_INTERVALS, MIN_GOOD_VIDEO_INTERVALS = 0.85, 0.6
MIN_NOTABLE_NOISE_MS = 8.0
MAX_JITTER_SHARE = 0.85
MISTIMED = "too noisy: the intervals alternate as if the beats were mistimed"


@dataclass(frozen=True)
class Piece:
    """An unbroken part of a pulse. One from video has its count's `turns`, `bridged` samples and the `skin`'s RGB."""

    time_s: np.ndarray
    ppg: np.ndarray
    turns: np.ndarray | None = None
    bridged: np.ndarray | None = None
    skin: np.ndarray | None = None


def checked_beats(pieces: list[Piece], rate_bpm: float) -> Beats | str:
    """The beats of all the pieces, or why they cannot be trusted."""
    beats = Beats(*map(np.concatenate, zip(*(astuple(beats_of(piece, rate_bpm)) for piece in pieces), strict=True)))
    intervals = intervals_of(beats) if len(beats.time_s) > 3 else None
    if intervals is None or abs(60_000 / np.median(intervals.length_ms) / rate_bpm - 1) > MAX_RATE_MISMATCH:
        return "the beats that were found do not agree with the heart rate"
    needed = MIN_NORMAL_INTERVALS if pieces[0].turns is None else MIN_GOOD_VIDEO_INTERVALS
    if intervals.normal.mean() < needed:
        return f"only {int(100 * intervals.normal.mean())}% of the beats are clear and regular, under {needed:.0%}"
    return beats


def intervals_of(beats: Beats) -> Intervals:
    return Intervals.between(beats.measured_s, beats.confidence, beats.noise_s)


def beats_of(piece: Piece, rate_bpm: float) -> Beats:
    if piece.turns is None:
        from .beats import find_pulse_peaks, shape_confidence  # its libraries are slow to import

        peaks_s = find_pulse_peaks(piece.time_s, piece.ppg, rate_bpm)
        return Beats(peaks_s, shape_confidence(piece.time_s, piece.ppg, peaks_s), peaks_s, 0 * peaks_s)
    beats = beats_by_phase(piece.time_s, piece.ppg, piece.turns, piece.skin)
    if piece.bridged is not None:
        beats.confidence[np.interp(beats.time_s, piece.time_s, piece.bridged) > 0] = 0
    return beats


def variability(beats: Beats, with_spectrum: bool) -> dict[str, Any]:
    """Each vital's value, or as text why it is withheld."""
    intervals = intervals_of(beats)
    plain = replace(intervals, noise_ms=0 * intervals.noise_ms)
    found, jitter = dict[str, Any](), intervals.jitter_share()
    for name, ranged in (("sdnn", Intervals.sdnn_range_ms), ("rmssd", Intervals.rmssd_range_ms)):
        (low, value, high), measured = ranged(intervals), ranged(plain)[1]
        if jitter:  # the heart's own part may be that much smaller
            low = low * np.sqrt(1 - jitter) if name == "sdnn" else 0.0
        if jitter > MAX_JITTER_SHARE:
            found[f"{name}_ms"] = MISTIMED
        elif measured**2 - value**2 > max(MAX_NOISE_SHARE * measured**2, MIN_NOTABLE_NOISE_MS**2):
            found[f"{name}_ms"] = "too noisy: most of the intervals' spread is timing noise"
        else:
            found |= {f"{name}_ms": round(value, 1), f"{name}_interval_ms": (round(float(low), 1), round(high, 1))}
    if with_spectrum:
        why = "too noisy: most of one band's power is timing noise" if intervals.has_a_noisy_band() else None
        why = found["sdnn_ms"] if isinstance(found["sdnn_ms"], str) else MISTIMED if jitter else why
        found |= {name: why or round(ratio, 3) for name, ratio in _band_ratios(intervals).items()}
    return found


def unchecked_variability(beats: Beats) -> dict[str, float]:
    """However noisy the beats; of all of them, if too few are confident."""
    if len(beats.time_s) < MIN_INTERVALS:
        return {}
    intervals = intervals_of(beats)
    if (intervals.normal[1:] & intervals.normal[:-1]).sum() < MIN_INTERVALS:
        intervals = replace(intervals, normal=np.ones_like(intervals.normal))
    return {"sdnn_ms": intervals.sdnn_ms(), "rmssd_ms": intervals.rmssd_ms(), **_band_ratios(intervals)}


def _band_ratios(intervals: Intervals) -> dict[str, float]:
    low, high = (power + 1e-12 for power in intervals.low_and_high_power())
    return {"lf_nu": low / (low + high), "hf_nu": high / (low + high), "lf_hf_ratio": low / high}


def breathing_cues(piece: Piece, beats: Beats) -> list[Cue]:
    """From one piece's beats. A model's waveform has no baseline and an even height, so there only timing counts."""
    inside = (beats.time_s >= piece.time_s[0]) & (beats.time_s <= piece.time_s[-1])
    if inside.sum() < 10:
        return []
    intervals = Intervals.between(beats.measured_s[inside], beats.confidence[inside])
    per_beat = [intervals.length_ms]
    if piece.turns is None:
        from .beats import tops_and_feet

        tops, feet = tops_and_feet(piece.time_s, piece.ppg, beats.time_s[inside])
        per_beat += [tops - feet, tops + feet]
    normal = intervals.normal
    return (
        pulse_cues(intervals.time_s[normal], *(values[normal] for values in per_beat))
        if normal.sum() > MIN_INTERVALS
        else []
    )
