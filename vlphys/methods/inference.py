"""Running a model over a face of any length, clip by clip."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import ndimage

from ..errors import VlphysError
from ..video.crops import CropSettings
from ..video.stretches import Stretch
from ..vitals.classical import green
from ..vitals.filters import SAMPLE_RATE_HZ
from ..vitals.heart_rate import RateSeries, Waveform
from .base import MethodModel
from .signals import TINY, standardise

VALUES_PER_BATCH = 1_000_000


@dataclass(frozen=True)
class ModelEstimator:
    """An `Estimator` that runs a trained network."""

    model: MethodModel

    def __post_init__(self) -> None:
        if not self.model.settings.reads_pulse:
            raise VlphysError(
                f"this checkpoint of {self.model.config.title} only serves further training and reads no pulse"
            )

    @property
    def crop(self) -> CropSettings:
        return self.model.processor.crop

    @property
    def min_frames(self) -> int:
        return self.model.processor.clip_frames

    def __call__(self, stretches: list[Stretch]) -> Waveform | RateSeries:
        self.model.eval()
        estimates = [self._estimate(stretch) for stretch in stretches]
        rates = _joined([e if isinstance(e, RateSeries) else e.own_rates for e in estimates])
        waveforms = [estimate for estimate in estimates if isinstance(estimate, Waveform)]
        if rates is not None and not waveforms:
            return rates
        return Waveform(
            np.concatenate([w.time_s for w in waveforms]), np.concatenate([w.ppg for w in waveforms]), rates
        )

    def _estimate(self, stretch: Stretch) -> Waveform | RateSeries:
        last = len(stretch) - self.min_frames
        starts = np.array([*range(0, last, self.model.processor.hop_frames), last])
        outputs = self._run(stretch, starts)
        if outputs.ndim == 1:
            return RateSeries(stretch.time_s[starts + self.min_frames // 2], outputs)
        ppg = overlap_add(outputs, starts)
        if level_s := self.model.processor.level_s:
            ppg = ppg / np.sqrt(ndimage.uniform_filter1d(ppg**2, max(1, round(level_s * SAMPLE_RATE_HZ))).clip(TINY))
        waveform = Waveform(stretch.time_s, self._upright(ppg, stretch))
        return replace(waveform, own_rates=self.model.own_rates(waveform))

    def _upright(self, ppg: np.ndarray, stretch: Stretch) -> np.ndarray:
        """No label-free loss tells a waveform from its negative, so turn it to rise as the skin darkens."""
        if self.model.settings.learns_polarity:
            return ppg
        darkening = green(stretch.crops.mean(axis=(1, 2), dtype=np.float64))
        return -ppg if ppg @ np.sign(darkening) < 0 else ppg

    @torch.inference_mode()
    def _run(self, stretch: Stretch, starts: np.ndarray) -> np.ndarray:
        """(clips, time) waveforms at unit variance, or (clips,) rates."""
        per_batch = int(np.clip(VALUES_PER_BATCH // stretch.crops[: self.min_frames].size, 1, 32))
        outputs = []
        for first in range(0, len(starts), per_batch):
            crops = [stretch.crops[start : start + self.min_frames] for start in starts[first : first + per_batch]]
            clips = torch.from_numpy(np.stack([self.model.processor(clip) for clip in crops]))
            output = self.model(clips.to(self.model.device))
            outputs.append(output.rate_bpm if output.waveform is None else standardise(output.waveform.float()))
        return torch.cat(outputs).float().cpu().numpy()


def _joined(pieces: list[RateSeries | None]) -> RateSeries | None:
    given = [piece for piece in pieces if piece is not None]
    return (
        RateSeries(np.concatenate([p.time_s for p in given]), np.concatenate([p.bpm for p in given])) if given else None
    )


def overlap_add(pieces: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The Hann-weighted mean of (pieces, length) waveforms that begin at `starts`."""
    length = pieces.shape[1]
    taper = np.hanning(length + 2)[1:-1]
    total, weight = np.zeros((2, starts[-1] + length))
    for piece, start in zip(pieces, starts, strict=True):
        total[start : start + length] += taper * piece
        weight[start : start + length] += taper
    return total / weight
