"""All the vitals of one pulse, each withheld with a reason if the pulse is too short or too noisy for it."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ..signal.dropouts import dropouts, spans_of, spikes
from ..signal.filters import SAMPLE_RATE_HZ, SEARCH_BAND_HZ, band_pass
from ..signal.regularity import BASELINE_HZ, TOP_HZ, is_inverted
from ..signal.spectra import FLAT
from ..utils.errors import counted
from . import variability
from .breathing import MOTION_NEEDS, PER_MIN, TIME, Cue, find_breathing, torso_motion
from .confidence import ADVICE, GENERAL_ADVICE, MIN_CONFIDENCE, confidence_model, likely_cause
from .evidence import condition_features
from .result import MIN_SECONDS, Vitals
from .variability import Piece
from .waveform import MIN_WINDOW_S, USUAL_WINDOWS, WINDOW_S, RateSeries, Waveform, Windowing
from .windows import Windows, read_windows, waveform_of

MIN_BEAT_QUALITY, MIN_PHASE_QUALITY = 0.6, 0.45  # timing a beat takes a cleaner pulse than counting them
MAX_SIGNAL_STEP_S = 0.25
MIN_SURE_LF_S = 115
SHORT_LF = "rough: from {:.0f} s, where the 1996 Task Force asks for about two minutes"
Result = TypeVar("Result", bound=Vitals)

IRREGULAR_SHARE = 0.25  # of the answered windows
MIN_RHYTHM_CONFIDENCE = 0.3  # uneven beats are named even if their mean rate is too unsure to give
MIN_EVEN_QUALITY = 0.6  # beats that are so alike are even, also where single ones cannot be told
DOUBTFUL = "the rate is doubtful: half or twice it would fit too, as when two waves come to one beat"


def vitals_of_signal(
    time_s: np.ndarray,
    ppg: np.ndarray,
    band_hz: tuple[float, float] = SEARCH_BAND_HZ,
    min_confidence: float = MIN_CONFIDENCE,
    windowing: Windowing = USUAL_WINDOWS,
    span_s: tuple[float, float] | None = None,
) -> Vitals:
    """For (samples,) of a pulse at any sampling rate and from any start. NaN, dropouts and spikes are gaps.

    Args:
        span_s: What the windows cover, if not the first sample to the last.
    """
    known_s, first = np.unique(time_s[np.isfinite(ppg)], return_index=True)
    if len(known_s) < 2 or np.ptp(known_s) < MIN_WINDOW_S - 1 / SAMPLE_RATE_HZ:
        return Vitals().without_rate(f"the signal is shorter than {MIN_WINDOW_S:g} s")
    (origin_s, stop_s), ppg = span_s or known_s[[0, -1]], ppg[np.isfinite(ppg)][first]
    time_s = known_s - origin_s
    flat, spiked = dropouts(time_s, ppg), spikes(time_s, ppg)
    if (~(dead := flat | spiked)).sum() < 2:
        return Vitals().without_rate("the signal is flat or clipped")
    waveform = Waveform.on_grid(time_s[~dead], ppg[~dead])
    sign = -1 if len(waveform.ppg) > 2 and is_inverted(band_pass(waveform.ppg, (BASELINE_HZ, TOP_HZ[1]))) else 1
    finer, upright = (time_s[~dead], sign * ppg[~dead]), replace(waveform, ppg=sign * waveform.ppg)
    windowing = windowing.through(windowing.grid_s - origin_s)
    vitals = measure_vitals(upright, stop_s - origin_s, band_hz, finer, None, False, min_confidence, windowing)
    if vitals.heart_rate_bpm is not None:
        vitals = replace(vitals, polarity="inverted" if sign < 0 else "upright")
    if spans := spans_of(known_s, flat):
        seconds = sum(stop - start for start, stop in spans)
        first_span = "first from {:.1f} to {:.1f} s".format(*spans[0])
        warning = f"{seconds:.0f} s are flat or clipped and count as a gap, {first_span}"
        vitals = replace(vitals, warnings=(*vitals.warnings, warning))
    if spans := spans_of(known_s, spiked & ~flat):
        warning = f"{counted(len(spans), 'spike')} left out, first at {spans[0][0]:.1f} s"
        vitals = replace(vitals, warnings=(*vitals.warnings, warning))
    return vitals.shifted_by(origin_s)


def measure_vitals(
    estimate: Waveform | RateSeries,
    duration_s: float,
    band_hz: tuple[float, float] = SEARCH_BAND_HZ,
    finer: tuple[np.ndarray, np.ndarray] | None = None,
    motion: np.ndarray | None = None,
    is_live: bool = False,
    min_confidence: float = MIN_CONFIDENCE,
    windowing: Windowing = USUAL_WINDOWS,
) -> Vitals:
    """For a pulse from 0 to `duration_s`.

    Args:
        finer: Its times and values before they were put on the 30 Hz grid.
        motion: (rows, 13) of the torso, from which breathing is read with or without a heart rate.
        is_live: The rate is that of the last window, and no beats are timed.
    """
    vitals, cues = measure_rate(estimate, duration_s, band_hz, min_confidence, windowing, is_live), list[Cue]()
    if (rate_bpm := vitals.heart_rate_bpm) is not None:
        if isinstance(estimate, RateSeries) or is_live:
            vitals = vitals.without_beats("a stream gives no beats" if is_live else "this model gives no waveform")
        elif vitals.rhythm == "irregular":
            vitals = vitals.without_beats("the rhythm is irregular")
        else:
            vitals, cues = _with_beats(vitals, rate_bpm, _pieces(estimate, band_hz, finer))
    return with_breathing(vitals, cues, motion)


def _pieces(
    waveform: Waveform, band_hz: tuple[float, float], finer: tuple[np.ndarray, np.ndarray] | None
) -> list[Piece]:
    """The unbroken parts, the longest first."""
    parts: tuple[np.ndarray, ...] = finer or (waveform.time_s, waveform.ppg)
    if waveform.scene is not None:
        turns = waveform.count(band_hz).turns
        parts = (waveform.time_s, waveform.plain, turns, waveform.bridged, waveform.scene.mean_colour)
    cuts = np.flatnonzero(np.diff(parts[0]) > MAX_SIGNAL_STEP_S) + 1
    pieces = [Piece(*piece) for piece in zip(*(np.split(part, cuts) for part in parts), strict=True)]
    return sorted(pieces, key=lambda piece: -len(piece.time_s))


def _with_beats(vitals: Vitals, rate_bpm: float, pieces: list[Piece]) -> tuple[Vitals, list[Cue]]:
    length_s = np.ptp(pieces[0].time_s) + 1 / SAMPLE_RATE_HZ + 1e-6
    short = {
        name: f"needs {s} s unbroken, and there are {length_s:.0f}" for name, s in MIN_SECONDS.items() if length_s < s
    }
    usable = sorted((p for p in pieces if np.ptp(p.time_s) >= MIN_WINDOW_S - 0.1), key=lambda piece: piece.time_s[0])
    quality, needed = vitals.quality or 0, MIN_BEAT_QUALITY if pieces[0].turns is None else MIN_PHASE_QUALITY
    if not usable:
        beats: variability.Beats | str = f"needs {MIN_WINDOW_S:g} s unbroken"
    elif quality < needed:
        beats = f"too noisy: the quality is {quality:g}, under {needed}"
    else:
        beats = variability.checked_beats(usable, rate_bpm)
    if isinstance(beats, str):
        return replace(vitals, withheld=vitals.without_beats(beats).withheld | short), []
    readings = short | (
        {} if "sdnn_ms" in short else variability.variability(beats, with_spectrum="lf_nu" not in short)
    )
    withheld = {name: reason for name, reason in readings.items() if isinstance(reason, str)}
    found: dict[str, Any] = {name: value for name, value in readings.items() if name not in withheld}
    if "lf_nu" in found and length_s < MIN_SURE_LF_S:
        found["lf_caveat"] = SHORT_LF.format(length_s)
    cues = [] if "breathing_rate_per_min" in short else variability.breathing_cues(pieces[0], beats)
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
    piece, guesses, cues = _pieces(waveform, band_hz, None)[0], dict[str, Any](), []
    if np.ptp(piece.time_s) >= MIN_WINDOW_S and np.ptp(piece.ppg) > FLAT:
        beats = variability.beats_of(piece, waveform.count(band_hz).bpm())
        guesses, cues = (
            variability.unchecked_variability(beats) | {"beat_times_s": beats.time_s},
            variability.breathing_cues(piece, beats),
        )
    torso = torso_motion(motion) if motion is not None and len(motion) > min(MOTION_NEEDS) else ""
    cues = cues if isinstance(torso, str) else [Cue.of(torso.time_s, torso.rise, tilt=0.5)]
    if cues:
        guesses["breathing_rate_per_min"] = float(PER_MIN[np.mean([cue.spectrum for cue in cues], axis=0).argmax()])
    return guesses


def measure_rate(
    estimate: Waveform | RateSeries,
    duration_s: float,
    band_hz: tuple[float, float],
    min_confidence: float,
    windowing: Windowing,
    latest_only: bool = False,
) -> Vitals:
    """The rate over time, and the rate of the whole or, for a stream, of the last window.

    The whole is judged in the usual windows, so that its rate does not depend on `windowing`.
    """
    starts_s, window_s = windowing.starts_s(duration_s), windowing.window_s
    windows = read_windows(estimate, starts_s, window_s, band_hz)
    answered = windows.answered(min_confidence)
    vitals = Vitals(
        window_times_s=windowing.middles_s(duration_s),
        window_rates_bpm=np.where(answered, windows.bpm, np.nan),
        window_qualities=windows.quality,
        window_confidences=windows.confidence,
        window_intervals_bpm=np.where(answered[:, None], windows.intervals, np.nan),
    )
    if not latest_only and windowing != (usual := Windowing(grid_s=windowing.grid_s)):
        starts_s, window_s = usual.starts_s(duration_s), usual.window_s
        windows = read_windows(estimate, starts_s, window_s, band_hz)
    judged = np.isfinite(windows.bpm) & ((starts_s == starts_s[-1]) | (not latest_only))
    vitals = _judged(vitals, windows, judged, waveform_of(estimate), min_confidence)
    if vitals.reason:
        return vitals
    used = judged & windows.answered(min_confidence)
    if latest_only or isinstance(estimate, RateSeries):
        rate_bpm = float(windows.bpm[used].mean())
    else:
        rate_bpm = estimate.count(band_hz).bpm(_in_windows(estimate.time_s, starts_s, window_s, used))
    return _with_rate(vitals, rate_bpm, windows, used, judged)


def _judged(
    vitals: Vitals, windows: Windows, judged: np.ndarray, waveform: Waveform | None, min_confidence: float
) -> Vitals:
    """With the confidence and quality of these windows together, and the reason if they give no rate."""
    scene = waveform.scene if waveform else None
    if not judged.any():
        cause = scene and likely_cause([condition_features(scene[: round(60 * WINDOW_S)])])
        reason = "the signal is flat, or no stretch of it is long enough"
        return vitals.without_rate(f"no pulse: {ADVICE[cause]}" if cause else reason, cause or None)
    if not (rated := judged & np.isfinite(windows.confidence)).any():
        return vitals
    confidences = windows.confidence[rated]
    confidence = confidence_model(scene is not None).recording_confidence(windows.bpm[rated], confidences)
    confidence = min(confidence, float(confidences.max())) if confidences.max() < min_confidence else confidence
    vitals = replace(vitals, confidence=confidence, quality=round(float(np.median(windows.quality[rated])), 3))
    if confidence >= min_confidence:
        return vitals
    if np.mean((windows.irregular[rated] == 1) & (confidences >= MIN_RHYTHM_CONFIDENCE)) >= 0.5:
        reason = f"the rhythm is irregular, and its mean rate has a confidence of only {confidence:.3g}"
        return replace(vitals, rhythm="irregular").without_rate(reason)
    cause = scene and likely_cause(windows.features[-rated.sum() :])
    reason = f"no clear pulse: the confidence is {confidence:.3g}, under the {min_confidence:g} that is asked"
    advice = f"; {ADVICE[cause] if cause else GENERAL_ADVICE}" if scene else ""
    return vitals.without_rate(reason + advice, cause or None)


def _in_windows(time_s: np.ndarray, starts_s: np.ndarray, window_s: float, used: np.ndarray) -> np.ndarray:
    """(samples,) true inside a used window. What lies beyond the first or the last one goes with it."""
    firsts_s, stops_s = np.r_[-np.inf, starts_s[1:]], np.r_[starts_s[:-1] + window_s, np.inf]
    return np.searchsorted(firsts_s[used], time_s, side="right") > np.searchsorted(stops_s[used], time_s)


def _with_rate(vitals: Vitals, rate_bpm: float, windows: Windows, used: np.ndarray, judged: np.ndarray) -> Vitals:
    interval, rhythm = None, None
    if np.mean(windows.irregular[used] == 1) >= IRREGULAR_SHARE:
        rhythm = "irregular"
    elif np.mean((windows.irregular[used] == 0) | (windows.quality[used] >= MIN_EVEN_QUALITY)) >= 0.5:
        rhythm = "regular"
    if len(ends := windows.intervals[used & np.isfinite(windows.confidence)]):
        # In the withheld time, the rate may have been anywhere in the range that it has had.
        unseen_bpm = (1 - used.sum() / judged.sum()) * np.ptp(windows.bpm[used])
        half_width_bpm = max(float(np.hypot(np.diff(ends).mean() / 2, unseen_bpm)), 0.1)
        interval = round(max(rate_bpm - half_width_bpm, 0), 1), round(rate_bpm + half_width_bpm, 1)
    return replace(
        vitals,
        heart_rate_bpm=round(rate_bpm, 1),
        heart_rate_interval_bpm=interval,
        rhythm=rhythm,
        warnings=(DOUBTFUL,) if windows.doubtful[used].mean() >= 0.5 else (),
    )
