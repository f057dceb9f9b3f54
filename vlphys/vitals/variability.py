"""The vitals that need each beat's time: variability, and the pulse's cues to breathing."""

from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np

from ..signal.filters import SAMPLE_RATE_HZ, band_pass
from .breathing import Cue, pulse_cues
from .hrv import MAX_NOISE_SHARE, Intervals

WIDEST_HZ, USUAL_HZ = 0.55, 0.04  # half-widths: for the beats, and for their usual amplitude and phase
COURSE_HZ = 0.15
SMOOTHING_HZ = 0.12
SKIN_BAND = (0.4, 2.0)  # times the rate
DOUBTFUL_AMPLITUDE = 0.55  # a beat whose amplitude is off by this share has a confidence of 1 / e

MAX_RATE_MISMATCH, MIN_INTERVALS = 0.15, 8
MIN_NORMAL_INTERVALS, MIN_GOOD_VIDEO_INTERVALS = 0.85, 0.6
MIN_NOTABLE_NOISE_MS = 8.0
MAX_JITTER_SHARE = 0.85
MISTIMED = "too noisy: the intervals alternate as if the beats were mistimed"


# Beats of a pulse from video, by the phase of its fundamental. That uses each whole beat, and not one moment.
# Noise moves the pulse's amplitude as much as its phase, and the heart moves mostly the phase. So the amplitude's
# variation measures the timing noise, which is then filtered from the beats and subtracted from the variability.


@dataclass(frozen=True)
class Beats:
    """(beats,) arrays.

    Attributes:
        time_s: The best guess of each beat's time.
        confidence: From 0 to 1.
        measured_s: Each time as measured, noise included.
        noise_s: Errors of the same size and spectrum as those in `measured_s`.
    """

    time_s: np.ndarray
    confidence: np.ndarray
    measured_s: np.ndarray
    noise_s: np.ndarray


def beats_by_phase(time_s: np.ndarray, ppg: np.ndarray, counted: np.ndarray, skin: np.ndarray | None = None) -> Beats:
    """For (samples,) of an unbroken pulse at 30 Hz, and the turns of its count.

    Args:
        skin: (samples, 3) the colour that the pulse was read from. A model evens out a fast swing of the rate. What
            the skin shows beyond it is put back, as far as it stands above the skin's noise.
    """
    hertz = np.ptp(counted) / np.ptp(time_s)
    carrier, wave = _against(ppg, 2 * np.pi * _slow_course(counted), hertz)
    swing, variation = np.angle(wave), np.abs(wave) - 1  # not unwrapped: a slip of a whole beat is noise
    local_noise = np.maximum(_low_pass(variation**2, COURSE_HZ).real, 0)  # noise comes in bursts
    believed = _denoised(swing, variation) * np.exp(-local_noise / DOUBTFUL_AMPLITUDE**2)
    if skin is not None:
        colours = band_pass(skin, (SKIN_BAND[0] * hertz, SKIN_BAND[1] * hertz))
        mixed = colours @ np.linalg.lstsq(colours, ppg - ppg.mean(), rcond=1e-3)[0]
        _, missed = _against(mixed, carrier + believed, hertz)
        carrier = carrier + _denoised(missed.imag, missed.real - missed.real.mean(), keeps_power=True)
    phase = np.maximum.accumulate(carrier + believed)
    turns = 2 * np.pi * np.arange(np.ceil(phase[0] / (2 * np.pi)), np.floor(phase[-1] / (2 * np.pi)) + 1)
    best_s = np.interp(turns, phase, time_s)
    seconds_per_radian = 1 / (2 * np.pi * hertz)
    late_s = (turns - np.interp(best_s, time_s, carrier + swing)) * seconds_per_radian
    off = np.interp(best_s, time_s, np.hypot(variation, 0.4 * swing))
    at_edge = np.minimum(best_s - time_s[0], time_s[-1] - best_s) * hertz < 1.2
    confidence = np.exp(-((off / DOUBTFUL_AMPLITUDE) ** 2)) * np.where(at_edge, 0.3, 1)
    return Beats(best_s, confidence, best_s + late_s, np.interp(best_s, time_s, variation) * seconds_per_radian)


def _slow_course(turns: np.ndarray) -> np.ndarray:
    """A carrier that followed each moment of the pulse would follow its noise too, and hide it."""
    line = np.linspace(turns[0], turns[-1], len(turns))
    odd = np.concatenate([turns - line, (line - turns)[::-1]])  # keeps the slope at both ends
    return line + _low_pass(odd, COURSE_HZ)[: len(turns)].real


def _against(pulse: np.ndarray, carrier: np.ndarray, hertz: float) -> tuple[np.ndarray, np.ndarray]:
    """The carrier, in radians, moved to the pulse's usual phase; and the pulse against it, which is usually 1."""
    carrier = carrier + np.unwrap(np.angle(_low_pass(pulse * np.exp(-1j * carrier), USUAL_HZ)))
    baseband = _low_pass(pulse * np.exp(-1j * carrier), min(WIDEST_HZ, 0.45 * hertz))
    return carrier, baseband / (np.abs(_low_pass(baseband, USUAL_HZ)) + 1e-12)


def _spectrum_of(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mirrored = np.concatenate([values, values[::-1]])
    return np.fft.fftfreq(len(mirrored), 1 / SAMPLE_RATE_HZ), np.fft.fft(mirrored)


def _low_pass(values: np.ndarray, cutoff_hz: float) -> np.ndarray:
    hertz, spectrum = _spectrum_of(values)
    return np.fft.ifft(spectrum / (1 + (hertz / cutoff_hz) ** 8))[: len(values)]


def _denoised(swing: np.ndarray, variation: np.ndarray, keeps_power: bool = False) -> np.ndarray:
    """A Wiener filter, with the amplitude's spectrum as the noise's. It shrinks a faint swing; its root does not."""
    (hertz, spectrum), (_, noise) = _spectrum_of(swing), _spectrum_of(variation)
    bins = max(round(SMOOTHING_HZ / hertz[1]), 1)
    kernel = np.fft.rfft(np.exp(-0.5 * (np.fft.fftfreq(len(hertz), 1 / len(hertz)) / (bins / 2)) ** 2))
    total, noisy = (np.fft.irfft(np.fft.rfft(np.abs(x) ** 2) * kernel, len(x)) for x in (spectrum, noise))
    gain = np.clip(1 - noisy / np.maximum(total, 1e-12), 0, 1)
    return np.fft.ifft(spectrum * (np.sqrt(gain) if keeps_power else gain))[: len(swing)].real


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
