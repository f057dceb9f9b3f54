"""The heart rate of each window of a pulse, and how far to trust it."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..signal.filters import SEARCH_BAND_HZ, band_pass
from ..signal.regularity import Regularity, regularity_of
from ..signal.spectra import LOCKED_OVER_REST, LOCKED_OVER_REST_IN_VIDEO, RIVAL_POWER, Spectrum, harmonic_number
from ..utils.progress import progress
from ..video.views.scene import Scene
from . import evidence
from .confidence import MIN_CONFIDENCE, confidence_model
from .evidence import Features
from .waveform import WINDOW_S, RateSeries, Waveform

SKIRT = 0.7  # of the lowest rate: a filter whose edge lay in the band would move a line there
HARMONIC_TOLERANCE = 0.08
NOTABLE_SECOND_WAVE = 0.7


class Reading(NamedTuple):
    """One window. `doubtful` says that half or twice the rate would fit too; `irregular` is NaN if it is unknown."""

    bpm: float
    doubtful: bool
    irregular: float
    features: Features


@dataclass(frozen=True)
class Windows:
    """(windows,) readings. All are NaN where there is no signal, and all but `bpm` where there is no waveform.

    Attributes:
        quality: The signal quality index, from 0 to 1.
        confidence: The chance that the rate is within 5 bpm.
        intervals: (windows, 2) the ends of each rate's 90% interval.
        irregular: 1 where the beats are clear and uneven, 0 where they are clear and even, else NaN.
        features: The evidence of each window that has a confidence.
    """

    bpm: np.ndarray
    quality: np.ndarray
    confidence: np.ndarray
    intervals: np.ndarray
    doubtful: np.ndarray
    irregular: np.ndarray
    features: list[Features] = field(default_factory=list)

    @classmethod
    def of_rates(cls, bpm: np.ndarray) -> "Windows":
        quality, confidence, irregular = np.full((3, len(bpm)), np.nan)
        return cls(bpm, quality, confidence, np.full((len(bpm), 2), np.nan), np.zeros(len(bpm), bool), irregular)

    def answered(self, min_confidence: float = MIN_CONFIDENCE) -> np.ndarray:
        return np.isfinite(self.bpm) & ~(self.confidence < min_confidence)


def read_windows(
    estimate: Waveform | RateSeries,
    starts_s: np.ndarray,
    window_s: float = WINDOW_S,
    band_hz: tuple[float, float] = SEARCH_BAND_HZ,
) -> Windows:
    """The one reading that estimates and references both pass through."""
    own_rates = estimate if isinstance(estimate, RateSeries) else estimate.own_rates
    windows = Windows.of_rates(own_rates.means(starts_s, window_s) if own_rates else np.full(len(starts_s), np.nan))
    waveform = estimate.skin if isinstance(estimate, RateSeries) else estimate
    if waveform is None:
        return windows
    readings = window_readings(waveform, starts_s, window_s, band_hz, windows.bpm if own_rates else None)
    if numbers := list(readings):
        bpm, windows.doubtful[numbers], windows.irregular[numbers], features = zip(*readings.values(), strict=True)
        windows.features.extend(features)
        model = confidence_model(is_video=waveform.scene is not None)
        windows.bpm[numbers], windows.quality[numbers] = bpm, [row["quality"] for row in features]
        windows.confidence[numbers] = model.window_confidences(windows.features)
        windows.intervals[numbers] = (bpm + np.outer([-1, 1], model.half_widths_bpm(windows.features))).T.clip(0)
    return windows


def window_readings(
    waveform: Waveform,
    starts_s: np.ndarray,
    window_s: float,
    band_hz: tuple[float, float],
    given_bpm: np.ndarray | None = None,
) -> dict[int, Reading]:
    """By number, the windows that hold a signal. `given_bpm` are the rates of a method with its own way to them."""
    wide_hz = min(band_hz[0], SEARCH_BAND_HZ[0]), max(band_hz[1], SEARCH_BAND_HZ[1])
    plain = Waveform(waveform.time_s, waveform.ppg if waveform.unfiltered is None else waveform.unfiltered)
    shown_pieces, plain_pieces = (
        pulse.pieces(starts_s, window_s, (SKIRT * low, high))
        for pulse, (low, high) in ((waveform, band_hz), (plain, wide_hz))
    )
    readings = {}
    pieces = progress(zip(shown_pieces, plain_pieces, strict=True), "Reading rates", "window", len(starts_s))
    for number, (shown, piece) in enumerate(pieces):
        given_hz = None if given_bpm is None else given_bpm[number] / 60
        if shown is not None and piece is not None and (given_hz is None or given_hz > 0):
            span = slice(*np.searchsorted(waveform.time_s, [starts_s[number], starts_s[number] + window_s]))
            spectra = Spectrum.of(shown, band_hz), Spectrum.of(piece, wide_hz)
            readings[number] = _read(spectra, piece, plain.ppg[span], waveform.scene and waveform.scene[span], given_hz)
    is_tracked = {"tracked": float(waveform.unfiltered is not None)}
    widened = evidence.with_neighbours([r.features | is_tracked for r in readings.values()], starts_s[list(readings)])
    return {n: reading._replace(features=row) for (n, reading), row in zip(readings.items(), widened, strict=True)}


def _read(
    spectra: tuple[Spectrum, Spectrum], piece: np.ndarray, raw: np.ndarray, scene: Scene | None, given_hz: float | None
) -> Reading:
    """The spectrum's peak is the rate, unless the beats show that it is a harmonic or that they are uneven."""
    (shown, plain), peak_hz = spectra, spectra[0].peak_hz
    lowest_hz, highest_hz = shown.hertz[[0, -1]]
    beats = regularity_of(trace := raw if scene is None else scene.green_pulse, peak_hz)
    if not (lowest_hz - 0.02 <= beats.bpm / 60 <= highest_hz + 0.02):
        beats = Regularity()
    per_beat = 60 * peak_hz / beats.bpm
    if beats.is_clear and not beats.is_irregular and abs(per_beat / max(round(per_beat), 1) - 1) < HARMONIC_TOLERANCE:
        harmonic = harmonic_number(band_pass(trace, SEARCH_BAND_HZ), peak_hz, lowest_hz, 0, max(round(per_beat), 1))
    else:
        harmonic = harmonic_number(piece, peak_hz, lowest_hz, LOCKED_OVER_REST_IN_VIDEO if scene else LOCKED_OVER_REST)
    if harmonic > 1 and beats.is_irregular and abs(per_beat / harmonic - 1) < 2 * HARMONIC_TOLERANCE:
        beats = Regularity(beats.bpm)  # one shape repeats at about the counted rate, so a few peaks were miscounted
    rate_hz = given_hz or (beats.bpm / 60 if beats.is_irregular else peak_hz / harmonic)

    features = evidence.spectral_features(shown, plain, rate_hz, len(raw))
    features |= evidence.beat_features(beats, rate_hz, harmonic)
    if scene is not None:
        features |= evidence.video_features(scene, raw, given_hz or peak_hz) | evidence.condition_features(scene)
    has_rival = harmonic == 1 and not beats.is_irregular and plain.octave_power(rate_hz) > RIVAL_POWER
    doubtful = has_rival or (beats.is_clear and beats.second_wave > NOTABLE_SECOND_WAVE)
    return Reading(60 * rate_hz, doubtful, float(beats.is_irregular) if beats.is_clear else np.nan, features)
