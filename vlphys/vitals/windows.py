"""The heart rate of each window of a pulse, and how far to trust it. The papers' readings give a rate alone."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from ..compat import SPECTRAL_READING
from ..signal.counting import SKIRT
from ..signal.filters import SAMPLE_RATE_HZ, SEARCH_BAND_HZ
from ..signal.spectra import peak_rate_bpm
from ..utils.parallel import progress
from . import evidence
from .confidence import MIN_CONFIDENCE, RIGHT_WITHIN_BPM, confidence_model
from .evidence import Features
from .waveform import MIN_WINDOW_S, WINDOW_S, RateSeries, Waveform, instantaneous_rates_bpm

MIN_EVIDENCE_S = 8.0  # a shorter window is judged by this much around it
RIVAL_POWER = 0.3  # of the pulse's, in another rhythm at half or twice its rate, makes it doubtful
BAND_TOLERANCE = 0.03

Reading = Literal["beats", "peak", "intervals", "instant"]
IN_WORDS = {
    "beats": "the count of its beats",
    "peak": "its tallest spectral line",
    "intervals": "the mean of its usual intervals between peaks",
    "instant": "the mean of its instantaneous rates",
    SPECTRAL_READING: "the spectral line that earlier releases took",
}
MAX_INTERVAL_DEVIATION = 0.3  # from the mean; HeartPy rejects the intervals beyond it


class WindowReading(NamedTuple):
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
    """The one reading that estimates and references both pass through.

    A model that gives only a rate is believed as far as the skin's own beats bear it out.
    """
    is_given, waveform = isinstance(estimate, RateSeries), waveform_of(estimate)
    windows = Windows.of_rates(
        estimate.means(starts_s, window_s) if isinstance(estimate, RateSeries) else np.full(len(starts_s), np.nan)
    )
    readings = window_readings(waveform, starts_s, window_s, band_hz) if waveform else {}
    if waveform and (numbers := [n for n in readings if not is_given or np.isfinite(windows.bpm[n])]):
        counted_bpm, doubtful, irregular, features = zip(*(readings[n] for n in numbers), strict=True)
        windows.doubtful[numbers], windows.irregular[numbers] = doubtful, irregular
        windows.features.extend(features)
        bpm = windows.bpm[numbers] if is_given else np.array(counted_bpm)
        model, apart_bpm = confidence_model(is_video=waveform.scene is not None), np.abs(bpm - counted_bpm)
        in_band = (bpm / 60 >= (1 - BAND_TOLERANCE) * band_hz[0]) & (bpm / 60 <= (1 + BAND_TOLERANCE) * band_hz[1])
        half_widths_bpm = model.half_widths_bpm(windows.features) + apart_bpm
        windows.bpm[numbers], windows.quality[numbers] = bpm, [row["quality"] for row in features]
        windows.confidence[numbers] = model.window_confidences(windows.features) * in_band
        windows.confidence[numbers] *= apart_bpm <= RIGHT_WITHIN_BPM
        windows.intervals[numbers] = (bpm + np.outer([-1, 1], half_widths_bpm)).T.clip(0)
    return windows


def waveform_of(estimate: Waveform | RateSeries) -> Waveform | None:
    """What the confidence is read from."""
    return estimate.skin if isinstance(estimate, RateSeries) else estimate


def window_readings(
    waveform: Waveform, starts_s: np.ndarray, window_s: float, band_hz: tuple[float, float]
) -> dict[int, WindowReading]:
    """By number, the windows that hold a signal."""
    if len(waveform.time_s) < MIN_WINDOW_S * SAMPLE_RATE_HZ - 2:
        return {}
    count, readings = waveform.count(band_hz), {}
    wide_hz = min(band_hz[0], SEARCH_BAND_HZ[0]), max(band_hz[1], SEARCH_BAND_HZ[1])
    wave, judged_s = waveform.band_passed((SKIRT * wide_hz[0], wide_hz[1])), max(window_s, MIN_EVIDENCE_S)
    latest_s = max(waveform.time_s[-1] - judged_s, waveform.time_s[0])
    around_s = (
        (starts_s - (judged_s - window_s) / 2).clip(waveform.time_s[0], latest_s) if judged_s > window_s else starts_s
    )
    for number in progress(range(len(starts_s)), "Reading rates", "window", len(starts_s)):
        own, around = waveform.span(starts_s[number], window_s), waveform.span(around_s[number], judged_s)
        if own is None or around is None or not (bpm := count[own].bpm()) > 0:
            continue
        features = evidence.pulse_features(waveform.time_s[around], wave[around], count[around], wide_hz)
        features |= evidence.count_features(count[own]) | {"tracked": float(waveform.unfiltered is not None)}
        if waveform.scene is not None:
            scene = waveform.scene[around]
            features |= evidence.video_features(scene, wave[around], count[around]) | evidence.condition_features(scene)
        irregular = next((float(kind) for kind in (1, 0) if np.mean(count.irregular[own] == kind) >= 0.5), np.nan)
        has_rival = irregular != 1 and features["octave"] > np.log(RIVAL_POWER)
        readings[number] = WindowReading(bpm, has_rival or count.doubtful[own].mean() >= 0.5, irregular, features)
    widened = evidence.with_neighbours([r.features for r in readings.values()], starts_s[list(readings)])
    return {n: reading._replace(features=row) for (n, reading), row in zip(readings.items(), widened, strict=True)}


def read_by(
    reading: Reading, pulse: Waveform | RateSeries, starts_s: np.ndarray, window_s: float, band_hz: tuple[float, float]
) -> Windows:
    """Only "beats", which is the reading of `predict`, has a confidence."""
    if reading == "beats":
        return read_windows(pulse, starts_s, window_s, band_hz)
    return Windows.of_rates(rates_by(reading, pulse, starts_s, window_s, band_hz))


def rates_by(
    reading: Reading, pulse: Waveform | RateSeries, starts_s: np.ndarray, window_s: float, band_hz: tuple[float, float]
) -> np.ndarray:
    """(windows,) bpm by a paper's reading; NaN where there is no signal. A method may give its own "instant" rates."""
    if isinstance(pulse, Waveform) and reading == "instant":
        pulse = pulse.own_rates or _instant_rates(pulse)
    if isinstance(pulse, RateSeries):
        return pulse.means(starts_s, window_s)
    read = _interval_rate_bpm if reading == "intervals" else peak_rate_bpm
    return np.array([np.nan if p is None else read(p, band_hz) for p in pulse.pieces(starts_s, window_s, band_hz)])


def _instant_rates(pulse: Waveform) -> RateSeries:
    bpm = instantaneous_rates_bpm(pulse.ppg)
    return RateSeries(pulse.time_s[np.isfinite(bpm)], bpm[np.isfinite(bpm)])


def _interval_rate_bpm(piece: np.ndarray, band_hz: tuple[float, float]) -> float:
    from .beats import find_pulse_peaks  # scipy is slow to import

    intervals_s = np.diff(
        find_pulse_peaks(np.arange(len(piece)) / SAMPLE_RATE_HZ, piece, peak_rate_bpm(piece, band_hz))
    )
    if not len(intervals_s):
        return np.nan
    usual = np.abs(intervals_s / intervals_s.mean() - 1) <= MAX_INTERVAL_DEVIATION
    return float(60 / (intervals_s[usual] if usual.any() else intervals_s).mean())
