"""The frequency resampler with the multi-view triplet loss, and the training of the confidence model."""

from collections.abc import Iterable
from typing import Self

import numpy as np
import torch
from scipy.cluster.vq import kmeans2
from torch import Tensor

from ...modeling.base import Objective
from ...modeling.settings import require
from ...nn.augmentation import resample, time_positions
from ...nn.losses import mean_where, spectrum_distance, usable_labels
from ...nn.signals import FFT_SIZE, in_band, sample_at, standardise
from ...signal.filters import SAMPLE_RATE_HZ
from ...vitals.waveform import instantaneous_rates_bpm
from .config import GideonStentConfig
from .model import GideonStentModel, background_brightness

RESAMPLING = (0.66, 0.8)  # a negative's length, as a share of the anchor's
CLIPS_IN_A_SEQUENCE = 3  # that the confidence model takes its median over


def multi_view_triplet_loss(anchors: Tensor, positives: Tensor, negatives: Tensor) -> Tensor:
    """The mean spectral distance of anchor to positive views, less that to negative ones; each (batch, views, time)."""
    near, far = (spectrum_distance(anchors[:, :, None], other[:, None], "mean") for other in (positives, negatives))
    return (near - far).mean()


def max_cross_correlation(waveforms: Tensor, ppg: Tensor) -> Tensor:
    """(batch,) the highest in-band correlation over all lags, so that a sensor's delay costs nothing."""
    size = max(FFT_SIZE, 2 * ppg.shape[-1])
    inside = in_band(torch.fft.rfftfreq(size, 1 / SAMPLE_RATE_HZ, device=ppg.device))
    first, second = (torch.fft.rfft(standardise(x.float()), size) for x in (waveforms, ppg))
    return torch.fft.irfft(first * second.conj() * inside, size).amax(-1) / ppg.shape[-1]


class GideonStentObjective(Objective):
    config_class = GideonStentConfig
    may_be_new = ("confidence_model.",)

    def __init__(self, config: GideonStentConfig) -> None:
        super().__init__(config)
        self.network = GideonStentModel(config)
        self.post_init()
        self.network.specialists.requires_grad_(self.settings.stage != "confidence")

    @property
    def span_frames(self) -> int:
        return self.settings.clip_frames * (CLIPS_IN_A_SEQUENCE if self.settings.stage == "confidence" else 1)

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        self.network.specialists.train(mode and self.settings.stage != "confidence")
        return self

    def before_training(self, clips: Iterable[Tensor]) -> None:
        """Cluster the recordings by the brightness of their background."""
        count = self.settings.specialists
        if count > 1 and not self.network.cluster_brightness.any():
            levels = np.array([background_brightness(clip[None]).item() for clip in clips])
            require(len(set(levels)) >= count, f"--specialists {count}: more than there are differently lit recordings")
            centres, _ = kmeans2(levels, np.quantile(levels, (np.arange(count) + 0.5) / count), minit="matrix")
            self.network.cluster_brightness.copy_(torch.from_numpy(centres))

    def losses(self, clips: Tensor, ppg: Tensor) -> dict[str, Tensor]:
        if self.settings.stage == "confidence":
            return {"rate": self._rate_loss(clips, ppg)}
        frames, device = self.settings.clip_frames, clips.device
        stretches = 1 + (self.settings.max_stretch - 1) * torch.rand(len(clips), 1)
        anchors = resample(clips, time_positions(1 / stretches, frames).to(device))[:, 0]
        share = torch.empty(()).uniform_(*RESAMPLING).item()  # one for the batch, which must share a length
        speeds, shorter = torch.full((len(clips), 1), 1 / share, device=device), int(share * (frames - 1)) + 1
        anchor = self.network(anchors).waveform
        negative = self.network(resample(anchors, time_positions(speeds, shorter))[:, 0]).waveform
        positive = sample_at(negative, time_positions(1 / speeds[:, 0], frames).clamp_max(shorter - 1))
        losses = {"triplet": multi_view_triplet_loss(*map(self._views, (anchor, positive, negative)))}
        if not self.training and self.settings.choose_by_mcc:
            matches = max_cross_correlation(self.network(clips).waveform, ppg.nan_to_num())
            losses["mcc"] = mean_where(matches, usable_labels(ppg))
        return losses

    def _views(self, waveforms: Tensor) -> Tensor:
        windows = waveforms.unfold(-1, self.settings.view_frames, 1)
        return windows[:, torch.randint(windows.shape[1], (self.settings.views,))]

    def _rate_loss(self, clips: Tensor, ppg: Tensor) -> Tensor:
        """The L1 error, in bpm, of the blended rate against the label's instantaneous rate."""
        waveforms = self.network(clips).waveform
        instant, true = (
            torch.from_numpy(np.stack([instantaneous_rates_bpm(row) for row in x.nan_to_num().cpu().numpy()])).to(
                waveforms
            )
            for x in (waveforms, ppg)
        )
        errors = (self.network.confidence_model(waveforms, instant.nan_to_num()) - true.nan_to_num()).abs()
        return mean_where(errors, usable_labels(ppg)[:, None] & instant.isfinite() & true.isfinite())
