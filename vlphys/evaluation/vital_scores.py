"""One recording's breathing, variability, beats and waveform against its reference."""

from typing import NamedTuple

import numpy as np

from ..signal.filters import band_pass
from ..vitals.breathing import MOTION_NEEDS, PER_MIN, RATE_HZ, Cue
from ..vitals.measure import best_guesses, measure_vitals
from ..vitals.reference import Reference
from ..vitals.result import MIN_SECONDS, Vitals
from ..vitals.waveform import Waveform
from .label_checks import align

MAX_WAVEFORM_LAG_S = 0.5
BREATHING = "breathing_rate_per_min"


class VitalPair(NamedTuple):
    """One vital of one recording.

    `answered` is None where `predict` would withhold it; `guess` is what it is before any check.
    """

    answered: float | None
    true: float
    guess: float | None = None


def score_vitals(
    estimate: Waveform,
    truth: Waveform,
    motion: np.ndarray | None,
    breathing: Reference | None,
    band_hz: tuple[float, float],
    min_confidence: float,
    trusts_reference: bool = False,
) -> tuple[dict[str, VitalPair], dict[str, float]]:
    """A pair for each vital that the reference gives, and the figures of waveform and beats. Both pulses begin at 0.

    Args:
        trusts_reference: Take the reference's best guess where its own checks would withhold a vital.
    """
    duration_s = float(truth.time_s[-1])
    found, true = (
        measure_vitals(estimate, duration_s, band_hz, motion=motion, min_confidence=min_confidence),
        measure_vitals(truth, duration_s, band_hz),
    )
    references = {name: getattr(true, name) for name in MIN_SECONDS}
    references[BREATHING] = (breathing and _measured_breathing(breathing, duration_s)) or references[BREATHING]
    if trusts_reference:
        unchecked = best_guesses(truth, band_hz, None)
        references = {name: unchecked.get(name) if value is None else value for name, value in references.items()}
    guesses = best_guesses(estimate, band_hz, motion)
    pairs = {
        name: VitalPair(answer := getattr(found, name), value, guesses.get(name) if answer is None else answer)
        for name, value in references.items()
        if value is not None
    }
    match = align(estimate, Reference(truth.time_s, truth.ppg), MAX_WAVEFORM_LAG_S, max_drift=0)
    figures = {"pearson_r": match.correlation, "lag_s": round(match.lag_s, 3), "sign": match.sign}
    beats_s = found.beat_times_s if len(found.beat_times_s) else guesses.get("beat_times_s", np.empty(0))
    if len(errors_ms := interval_errors_ms(beats_s + match.lag_s, true)):
        figures["beat_interval_mae_ms"] = float(errors_ms.mean())
    return pairs, figures


def interval_errors_ms(beats_s: np.ndarray, true: Vitals) -> np.ndarray:
    """For each of the reference's intervals, the absolute error of the estimated one whose middle is nearest."""
    if min(len(beats_s), len(true.beat_times_s)) < 3:
        return np.empty(0)
    middles_s, true_middles_s = ((times[1:] + times[:-1]) / 2 for times in (beats_s, true.beat_times_s))
    nearest = np.rint(np.interp(true_middles_s, middles_s, np.arange(len(middles_s)))).astype(int)
    return 1000 * np.abs(np.diff(beats_s)[nearest] - np.diff(true.beat_times_s))


def _measured_breathing(breathing: Reference, duration_s: float) -> float | None:
    part = breathing.between(0, duration_s)
    if breathing.kind == "rate" and len(breathing.values):
        return float(np.median(part.values if len(part.values) else breathing.values))
    if len(part.time_s) < 2 or np.ptp(part.time_s) < min(MOTION_NEEDS):
        return None
    fine = Waveform.on_grid(part.time_s, part.values)
    time_s = np.arange(fine.time_s[0], fine.time_s[-1], 1 / RATE_HZ)
    cue = Cue.of(time_s, np.interp(time_s, fine.time_s, band_pass(fine.ppg, (0.08, 0.75))))
    return round(float(PER_MIN[cue.spectrum.argmax()]), 1)
