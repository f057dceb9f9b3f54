"""Training the mixer on three views of each clip: as it is, augmented, and augmented at another speed."""

import math

import torch
from torch import Tensor

from ...modeling.base import Objective
from ...nn.context_augmentation import MAX_WARP_SPEED, PulseClips
from ...nn.losses import agreement_loss, band_loss, equivariance_loss, pearson_loss, self_training_loss
from .config import MixerConfig
from .model import MixerModel


class MixerObjective(Objective):
    config_class = MixerConfig

    def __init__(self, config: MixerConfig) -> None:
        super().__init__(config)
        self.network = MixerModel(config)
        self.post_init()
        if self.network.head.gate is not None and not self.settings.trains_with_labels:
            self.network.head.gate.requires_grad_(False)

    @property
    def span_frames(self) -> int:
        return math.ceil(self.settings.max_speed * MAX_WARP_SPEED * self.settings.clip_frames)

    def losses(self, clips: Tensor, ppg: Tensor, pseudo_label: Tensor | None = None) -> dict[str, Tensor]:
        frames, chance = self.settings.clip_frames, self.settings.nuisance_chance
        span = PulseClips.of(clips, ppg, pseudo_label).at_random_speeds(self.settings.max_speed, frames)
        plain, warps = span.cut(0, frames), span.draw_warps(frames)
        views = PulseClips.joined([plain, plain.augmented(chance), span.read_at(warps).augmented(chance)])
        waveforms = self.network(views.clips).waveform
        clean, augmented, warped = waveforms.chunk(3)
        return {
            "self_training": self_training_loss(waveforms, views.pseudo_label),
            "agreement": agreement_loss(clean, augmented),
            "equivariance": equivariance_loss(clean, warped[:, None], warps[:, None]),
            "band": band_loss(torch.stack([clean, augmented])),
            "pearson": pearson_loss(waveforms, views.ppg),
        }
