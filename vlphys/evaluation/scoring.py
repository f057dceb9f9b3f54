"""One recording's estimate against its contact sensor, window by window."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, get_args

import numpy as np
from tqdm import tqdm

from ..data.cache import FaceCache
from ..data.recording import Recording
from ..prediction.estimators import Estimator, estimate_face, for_band
from ..signal.dropouts import dropouts, spikes
from ..signal.filters import COMMON_BAND_HZ, SAMPLE_RATE_HZ, SEARCH_BAND_HZ, band_pass
from ..signal.spectra import power_spectrum
from ..utils.errors import VlphysError
from ..video.extraction import Face
from ..vitals.breathing import TIME
from ..vitals.confidence import MIN_CONFIDENCE
from ..vitals.reference import Reference
from ..vitals.waveform import HOP_S, MIN_WINDOW_S, WINDOW_S, RateSeries, Waveform, window_starts
from ..vitals.windows import Reading, read_by
from .label_checks import bad_spans_s, label_warnings
from .vital_scores import MAX_WAVEFORM_LAG_S, VitalPair, score_vitals

BAD_SHARE = 0.05  # of a window
SNR_TOP_HZ, SNR_HALF_WIDTH_HZ = 4.0, 0.1


@dataclass(frozen=True)
class ScoringSettings:
    """How rates are read and compared.

    Attributes:
        per: What one score stands for. Frames take their rate from the windows around them.
        reading: "beats" is that of `predict`, and the others are the papers' (see `vitals/readings.py`). With those, a
            reference gives its breathing and variability however noisy it is, as in the papers.
    """

    window_s: float = WINDOW_S
    hop_s: float = HOP_S
    per: Literal["window", "video", "frame"] = "window"
    band_hz: tuple[float, float] = SEARCH_BAND_HZ
    with_vitals: bool = False
    skip_bad_reference: bool = False
    min_confidence: float = MIN_CONFIDENCE
    reading: Reading = "beats"

    def __post_init__(self) -> None:
        if self.per not in ("window", "video", "frame"):
            raise VlphysError(f"--per {self.per}: give window, video or frame")
        if self.reading not in get_args(Reading):
            raise VlphysError(f"reading = {self.reading!r}: give one of {', '.join(get_args(Reading))}")
        if not (MIN_WINDOW_S <= self.window_s < np.inf and 1 / SAMPLE_RATE_HZ <= self.hop_s < np.inf):
            raise VlphysError(f"give a --window of at least {MIN_WINDOW_S:g} s and a --hop of at least a frame")


@dataclass(frozen=True)
class ScoredRecording:
    """The arrays are (points,), a point being a window, the video or a frame.

    Attributes:
        bpm: Always a number. A window with no signal takes its neighbours' rate, or else the middle of the band.
        answered: False where `predict` would withhold the rate.
        vitals: A pair for each further vital that the reference gives.
        example: The worst window's estimated and true waveforms, where each exists.
        waveform: The correlation with the reference, with the lag and sign used, and the beats' error.
        bad_windows: How many windows were left out, as their reference is bad.
        confidence: Of each window, and `held` whether its interval holds the true rate. Frames have neither.
        warnings: What is wrong with its label.
    """

    name: str
    subject: str
    groups: dict[str, str]
    time_s: np.ndarray
    true_bpm: np.ndarray
    bpm: np.ndarray
    answered: np.ndarray
    snr_db: np.ndarray
    vitals: dict[str, VitalPair]
    example: tuple[np.ndarray | None, np.ndarray | None]
    waveform: dict[str, float] = field(default_factory=dict)
    bad_windows: int = 0
    confidence: np.ndarray = field(default_factory=lambda: np.empty(0))
    held: np.ndarray = field(default_factory=lambda: np.empty(0, bool))
    warnings: Sequence[str] = ()

    @property
    def mae_bpm(self) -> float:
        return float(np.abs(self.bpm - self.true_bpm).mean())

    def unmeasured(self, band_hz: tuple[float, float]) -> "ScoredRecording":
        """The same points, as they score when the model gives nothing."""
        return replace(
            self,
            bpm=np.full(len(self.bpm), _middle_bpm(band_hz)),
            answered=np.zeros_like(self.answered),
            snr_db=np.full(len(self.bpm), np.nan),
            vitals={},
            confidence=np.zeros_like(self.confidence),
            held=np.zeros_like(self.held),
            example=(None, self.example[1]),
            waveform={"window_r": 0.0} if "window_r" in self.waveform else {},
        )


def score_recordings(
    recordings: Sequence[Recording], cache: FaceCache, estimator: Estimator, settings: ScoringSettings
) -> tuple[list[ScoredRecording], dict[str, str]]:
    """Score cached recordings one at a time. Those that cannot be scored come back by name, with why."""
    scored, problems = [], {}
    for recording in tqdm(recordings, "Scoring", unit="video", disable=None, leave=False):
        try:
            face = cache.load(recording.video)
            reference = recording.read_reference(face.frame_times_s)
            scored.append(score_recording(recording, face, reference, estimator, settings))
        except VlphysError as error:
            problems[recording.name] = str(error)
    return scored, problems


def score_recording(
    recording: Recording, face: Face, reference: Reference, estimator: Estimator, settings: ScoringSettings
) -> ScoredRecording:
    """The windows depend on the label and the video's length alone, so all estimators share them."""
    truth = _as_signal(recording, reference, face.duration_s)
    first_s, last_s = (max(truth.time_s[0], 0), min(truth.time_s[-1], face.duration_s)) if len(truth.time_s) else (0, 0)
    window_s = last_s - first_s if settings.per == "video" else min(settings.window_s, last_s - first_s)
    starts_s = first_s + window_starts(last_s - first_s, window_s, settings.hop_s)
    if window_s < MIN_WINDOW_S - 2 / SAMPLE_RATE_HZ:
        raise VlphysError(f"{recording.name}: its label and its video share only {max(window_s, 0):.1f} s")
    true_bpm = read_by(settings.reading, truth, starts_s, window_s, settings.band_hz).bpm
    bad = np.zeros(len(starts_s), bool)
    if settings.skip_bad_reference:
        for start_s, stop_s in bad_spans_s(reference):
            bad |= np.minimum(stop_s, starts_s + window_s) - np.maximum(start_s, starts_s) > BAD_SHARE * window_s
    true_bpm[bad] = np.nan
    if not np.isfinite(true_bpm).any():
        raise VlphysError(f"{recording.name}: its label holds no rate")
    starts_s, true_bpm = starts_s[np.isfinite(true_bpm)], true_bpm[np.isfinite(true_bpm)]

    estimate = estimate_face(for_band(estimator, settings.band_hz), face, recording.video)
    windows = read_by(settings.reading, estimate, starts_s, window_s, settings.band_hz)
    time_s, seen = starts_s + window_s / 2, np.isfinite(windows.bpm)
    middle = np.full(len(seen), _middle_bpm(settings.band_hz))
    bpm = np.interp(time_s, time_s[seen], windows.bpm[seen]) if seen.any() else middle
    compared_hz = COMMON_BAND_HZ if settings.band_hz == SEARCH_BAND_HZ else settings.band_hz
    wide = (min(compared_hz[0], 0.9 * true_bpm.min() / 60), max(SNR_TOP_HZ, compared_hz[1]))
    pieces, true_pieces = (_pieces(signal, starts_s, window_s, wide) for signal in (estimate, truth))
    snr_db = np.array([signal_to_noise_db(piece, rate, wide) for piece, rate in zip(pieces, true_bpm, strict=True)])
    worst, answered = int(np.abs(bpm - true_bpm).argmax()), windows.answered(settings.min_confidence)
    confidence = np.where(seen, windows.confidence, 0)
    held = (windows.intervals[:, 0] <= true_bpm) & (true_bpm <= windows.intervals[:, 1])

    if settings.per == "frame":
        frames_s = face.frame_times_s[(face.frame_times_s >= first_s) & (face.frame_times_s <= last_s)]
        bpm, true_bpm, snr_db, shares = (
            np.interp(frames_s, time_s, x) for x in (bpm, true_bpm, snr_db, 1.0 * answered)
        )
        true_bpm = np.interp(frames_s, truth.time_s, truth.bpm) if isinstance(truth, RateSeries) else true_bpm
        time_s, answered, confidence, held = frames_s, shares >= 0.5, np.empty(0), np.empty(0, bool)
    vitals, waveform = _further_scores(recording, face, estimate, truth, first_s, last_s, settings)
    if isinstance(estimate, Waveform) and isinstance(truth, Waveform):
        waveform["window_r"] = window_correlation(estimate, truth, starts_s, window_s, compared_hz)
    return ScoredRecording(
        name=recording.name,
        subject=recording.subject,
        groups=recording.groups,
        time_s=time_s,
        true_bpm=true_bpm,
        bpm=bpm,
        answered=answered,
        snr_db=snr_db,
        vitals=vitals,
        waveform=waveform,
        bad_windows=int(bad.sum()),
        confidence=confidence,
        held=held,
        warnings=label_warnings(estimate if isinstance(estimate, Waveform) else None, reference)
        if settings.with_vitals
        else (),
        example=(_shown(pieces[worst]), _shown(true_pieces[worst])),
    )


def signal_to_noise_db(piece: np.ndarray | None, true_bpm: float, band_hz: tuple[float, float]) -> float:
    """Power within 0.1 Hz of the true rate and 0.2 Hz of its harmonic, over the rest of the band's."""
    if piece is None:
        return np.nan
    hertz, power = power_spectrum(piece)
    pulse = (np.abs(hertz - true_bpm / 60) <= SNR_HALF_WIDTH_HZ) | (
        np.abs(hertz / 2 - true_bpm / 60) <= SNR_HALF_WIDTH_HZ
    )
    inside = (hertz >= band_hz[0]) & (hertz <= band_hz[1])
    return float(10 * np.log10(max(power[inside & pulse].sum(), 1e-30) / max(power[inside & ~pulse].sum(), 1e-30)))


def window_correlation(
    estimate: Waveform, truth: Waveform, starts_s: np.ndarray, window_s: float, band_hz: tuple[float, float]
) -> float:
    """Pearson's r of the band-passed waveforms: the mean over the windows, each at its own best lag.

    The estimate is taken before rate tracking, which makes a poor waveform look much like a good one.
    """
    reach, length = round(MAX_WAVEFORM_LAG_S * SAMPLE_RATE_HZ), round(window_s * SAMPLE_RATE_HZ)
    firsts = np.round(starts_s * SAMPLE_RATE_HZ).astype(int)
    grid_s = np.arange(firsts[-1] + length) / SAMPLE_RATE_HZ
    found = band_pass(np.interp(grid_s, estimate.time_s, estimate.plain), band_hz)
    true = band_pass(np.interp(grid_s, truth.time_s, truth.ppg), band_hz)
    best = []
    for first in firsts:
        piece, around = found[first + reach : first + length - reach], true[first : first + length]
        energies = np.correlate(around**2, np.ones(len(piece))) * (piece @ piece)
        best.append(np.max(np.correlate(around, piece) / np.sqrt(energies + 1e-30)))
    return float(np.mean(best))


def _middle_bpm(band_hz: tuple[float, float]) -> float:
    return float(60 * np.sqrt(band_hz[0] * band_hz[1]))


def _as_signal(recording: Recording, reference: Reference, duration_s: float) -> Waveform | RateSeries:
    if reference.kind == "rate":
        grid_s = np.arange(max(reference.time_s[0], 0), min(reference.time_s[-1], duration_s), 1 / SAMPLE_RATE_HZ)
        rates = reference.at(grid_s)
        return RateSeries(grid_s[np.isfinite(rates)], rates[np.isfinite(rates)])
    try:
        pulse = reference.between(-5, duration_s + 5).as_pulse()
    except (VlphysError, ValueError) as error:
        raise VlphysError(f"{recording.name}: {error}") from error
    alive = ~(dropouts(pulse.time_s, pulse.values) | spikes(pulse.time_s, pulse.values))
    return Waveform.on_grid(pulse.time_s[alive], pulse.values[alive])


def _pieces(
    signal: Waveform | RateSeries, starts_s: np.ndarray, window_s: float, band_hz: tuple[float, float]
) -> list[np.ndarray | None]:
    return list(signal.pieces(starts_s, window_s, band_hz)) if isinstance(signal, Waveform) else [None] * len(starts_s)


def _shown(piece: np.ndarray | None) -> np.ndarray | None:
    return None if piece is None else (piece / piece.std())[: round(WINDOW_S * SAMPLE_RATE_HZ)].astype(np.float16)


def _further_scores(
    recording: Recording,
    face: Face,
    estimate: Waveform | RateSeries,
    truth: Waveform | RateSeries,
    first_s: float,
    last_s: float,
    settings: ScoringSettings,
) -> tuple[dict[str, VitalPair], dict[str, float]]:
    if not (settings.with_vitals and isinstance(estimate, Waveform) and isinstance(truth, Waveform)):
        return {}, {}
    estimate, truth, motion = estimate.between(first_s, last_s), truth.between(first_s, last_s), face.motion
    if len(estimate.time_s) < MIN_WINDOW_S * SAMPLE_RATE_HZ - 2:
        return {}, {}
    if motion is not None:
        motion = motion[(motion[:, TIME] >= first_s) & (motion[:, TIME] <= last_s)]
    breathing = recording.read_breathing(face.frame_times_s)
    breathing = breathing and Reference(breathing.time_s - first_s, breathing.values, breathing.kind)
    return score_vitals(
        estimate, truth, motion, breathing, settings.band_hz, settings.min_confidence, settings.reading != "beats"
    )
