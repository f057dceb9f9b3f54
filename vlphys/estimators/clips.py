"""Running a network over a face of any length, clip by clip."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..signal.classical import green
from ..signal.filters import SAMPLE_RATE_HZ, SEARCH_BAND_HZ, running_amplitude
from ..signal.overlap_add import hann, overlap_add
from ..signal.rate_tracking import follow_rate
from ..video.segments import Segment
from ..video.views.settings import CropSettings
from ..vitals.waveform import RateSeries, Waveform
from .processor import ClipProcessor

VALUES_PER_BATCH = 240_000


@dataclass(frozen=True)
class ClipEstimator:
    """An `Estimator` that runs a trained network.

    Attributes:
        network: Maps (batch, time, height, width, 3) clips from `processor` to (batch, time) waveforms or
            (batch,) rates.
        knows_polarity: Whether its waveform is known to rise with blood volume.
        record: What it was trained on.
        own_rates: For a method with its own way from an unbroken waveform to rates.
        band_hz: Where the rate is followed.
    """

    processor: ClipProcessor
    network: Callable[[np.ndarray], np.ndarray]
    knows_polarity: bool
    record: dict[str, Any]
    own_rates: Callable[[Waveform], RateSeries | None] | None = None
    band_hz: tuple[float, float] = SEARCH_BAND_HZ

    @property
    def crop(self) -> CropSettings:
        return self.processor.crop

    @property
    def min_frames(self) -> int:
        return self.processor.clip_frames

    def __call__(self, segments: list[Segment]) -> Waveform | RateSeries:
        estimates = [self._estimate(segment) for segment in segments]
        rates = _joined([e if isinstance(e, RateSeries) else e.own_rates for e in estimates])
        waveforms = [estimate for estimate in estimates if isinstance(estimate, Waveform)]
        if rates is not None and not waveforms:
            return rates
        time_s, ppg = (np.concatenate(parts) for parts in zip(*((w.time_s, w.ppg) for w in waveforms), strict=True))
        if not self.crop.kind.tracks_rate:
            return Waveform(time_s, ppg, rates)
        return Waveform(time_s, np.concatenate([follow_rate(w.ppg, self.band_hz) for w in waveforms]), rates, None, ppg)

    def _estimate(self, segment: Segment) -> Waveform | RateSeries:
        starts = clip_starts(len(segment), self.processor)
        outputs = self._run(segment, starts)
        if outputs.ndim == 1:
            return RateSeries(segment.time_s[starts + self.min_frames // 2], outputs)
        centred = outputs - outputs.mean(axis=1, keepdims=True)
        pieces = centred / np.sqrt(centred.var(axis=1, keepdims=True) + 1e-8)
        ppg = overlap_add(
            in_phase(pieces, starts) if self.processor.free_phase else pieces, starts, hann(self.min_frames)
        )
        if self.processor.level_s:
            ppg = ppg / running_amplitude(ppg, round(self.processor.level_s * SAMPLE_RATE_HZ))
        waveform = Waveform(segment.time_s, ppg if self.knows_polarity else self._upright(ppg, segment))
        return replace(waveform, own_rates=self.own_rates(waveform)) if self.own_rates else waveform

    def _upright(self, ppg: np.ndarray, segment: Segment) -> np.ndarray:
        """No label-free loss tells a waveform from its negative, so turn it to rise as the skin darkens."""
        darkening = green(self.crop.kind.mean_colour(segment.crops))
        return -ppg if ppg @ np.sign(darkening) < 0 else ppg

    def _run(self, segment: Segment, starts: np.ndarray) -> np.ndarray:
        per_batch = int(np.clip(VALUES_PER_BATCH // segment.crops[: self.min_frames].size, 1, 32))
        outputs = []
        for first in range(0, len(starts), per_batch):
            crops = [segment.crops[start : start + self.min_frames] for start in starts[first : first + per_batch]]
            outputs.append(self.network(np.stack([self.processor(clip) for clip in crops])))
        return np.concatenate(outputs)


def clip_starts(samples: int, processor: ClipProcessor) -> np.ndarray:
    """Of the overlapping clips that cover this many samples."""
    last = samples - processor.clip_frames
    return np.array([*range(0, last, processor.hop_frames), last])


def _joined(pieces: list[RateSeries | None]) -> RateSeries | None:
    given = [piece for piece in pieces if piece is not None]
    return (
        RateSeries(np.concatenate([p.time_s for p in given]), np.concatenate([p.bpm for p in given])) if given else None
    )


def in_phase(pieces: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Shift the phase of each of (pieces, length) waveforms to continue the one before.

    Adding waveforms of any phase is a comb filter, which draws the rate to a multiple of the clips' own frequency.
    """
    length, aligned = pieces.shape[1], [pieces[0]]
    for piece, hop in zip(pieces[1:], np.diff(starts), strict=True):
        quadrature = np.fft.irfft(-1j * np.fft.rfft(piece), length)
        shared = aligned[-1][hop:]
        angle = np.arctan2(quadrature[: len(shared)] @ shared, piece[: len(shared)] @ shared)
        aligned.append(np.cos(angle) * piece + np.sin(angle) * quadrature)
    return np.array(aligned)
