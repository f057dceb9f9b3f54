"""The mixer: a small network that weighs the context view's traces, with no encoder."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..modeling.base import MethodConfig, MethodModel, Objective, PulseOutput
from ..modeling.losses import agreement_loss, band_loss, equivariance_loss, pearson_loss, self_training_loss
from ..modeling.registry import register_method
from ..modeling.settings import Flags, flag, require
from ..prediction.estimators import ClipProcessor
from ..video.views.settings import CONTEXT_VIEW
from ..vl.augmentation import MAX_WARP_SPEED, PulseClips
from ..vl.config import SelfTrainingSettings
from ..vl.maps import GAIN_WINDOW_S, HOPS_PER_CLIP, context_maps
from ..vl.mixing_head import MixingHead


@dataclass
class MixerSettings(SelfTrainingSettings):
    head_width: int = flag(32, "Width of the network that chooses the weights.")
    clip_frames: int = flag(224, "Samples in a clip, at 30 Hz.")
    max_speed: float = flag(2.0, "Each clip first plays up to this much faster or slower; 1 turns that off.")
    nuisance_chance: float = flag(1.0, "Share of the augmented copies that get random light, motion and cover.")

    self_training_weight: float = flag(4.0, "1 - r against a pseudo-label, read from the whole recording.")
    agreement_weight: float = flag(1.0, "The waveform must stay the same under the augmentations.")
    equivariance_weight: float = flag(1.0, "Resampling the input must do the same to the waveform.")
    band_weight: float = flag(1.0, "The share of power outside the pulse band.")

    presets: ClassVar[dict[str, Flags]] = {
        "default": {"max_steps": 600, "learning_rate": 3e-3, "lr_scheduler_type": "cosine", "warmup_steps": 0.1}
    }

    def check(self) -> None:
        super().check()
        require(self.head_width > 0, f"--head_width {self.head_width}: give 1 or more")
        require(self.clip_frames >= 64, f"--clip_frames {self.clip_frames}: a frequency needs at least 64")
        require(1 <= self.max_speed <= 2, f"--max_speed {self.max_speed}: give 1 to 2")
        require(0 <= self.nuisance_chance <= 1, f"--nuisance_chance {self.nuisance_chance}: give 0 to 1")


class MixerConfig(MethodConfig):
    model_type = "vlphys_mixer"
    title = "Mixer"
    settings_class = MixerSettings


class MixerModel(MethodModel):
    config_class = MixerConfig

    def __init__(self, config: MixerConfig) -> None:
        super().__init__(config)
        self.head = MixingHead(self.settings.head_width, self.settings.spectral_gate)
        self.post_init()

    @property
    def processor(self) -> ClipProcessor:
        frames = self.settings.clip_frames
        return ClipProcessor(CONTEXT_VIEW, frames, frames // HOPS_PER_CLIP, level_s=GAIN_WINDOW_S)

    def forward(self, clips: Tensor) -> PulseOutput:
        """(batch, clip_frames, 8, 4, 4) clips from `self.processor` to (batch, clip_frames) waveforms."""
        return PulseOutput(waveform=self.head(context_maps(clips)))


class MixerObjective(Objective):
    """Trains on three copies of each clip: as it is, augmented, and augmented at another speed."""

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
        copies = PulseClips.joined([plain, plain.augmented(chance), span.read_at(warps).augmented(chance)])
        waveforms = self.network(copies.clips).waveform
        clean, augmented, warped = waveforms.chunk(3)
        return {
            "self_training": self_training_loss(waveforms, copies.pseudo_label),
            "agreement": agreement_loss(clean, augmented),
            "equivariance": equivariance_loss(clean, warped[:, None], warps[:, None]),
            "band": band_loss(torch.stack([clean, augmented])),
            "pearson": pearson_loss(waveforms, copies.ppg),
        }


register_method("mixer", MixerModel, MixerObjective)
