"""The spatio-temporal loss of SLF-RPM's pretraining, and the rate loss of its labelled stages."""

import math
from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...modeling.base import Objective
from ...nn.augmentation import resample, time_positions
from ...nn.losses import mean_where, usable_labels
from ...nn.signals import dominant_hz, dot_products, sample_at
from .config import SLFRPMConfig
from .model import REGIONS, SLFRPMModel
from .views import augmented_picture, chosen_frames


def contrastive_loss(projections: Tensor, temperature: float) -> Tensor:
    """Equation 5, for (2 * clips, width) projections in which neighbours 2n and 2n + 1 come from one clip."""
    unit, places = F.normalize(projections.float(), dim=-1), torch.arange(len(projections), device=projections.device)
    logits = (dot_products(unit, unit) / temperature).masked_fill(places[:, None] == places, -torch.inf)
    return F.cross_entropy(logits, places ^ 1)


class SLFRPMObjective(Objective):
    config_class = SLFRPMConfig

    def __init__(self, config: SLFRPMConfig) -> None:
        super().__init__(config)
        self.network = SLFRPMModel(config)
        width, stage = self.network.feature_width, self.settings.stage
        if stage == "pretrain":
            self.projection = nn.Sequential(
                nn.Linear(width, width), nn.ReLU(), nn.Linear(width, self.settings.projection_width)
            )
            self.to_region, self.to_stride = (
                nn.Linear(width, len(choices)) for choices in (self.settings.regions, self.settings.strides)
            )
        self.post_init()
        self.network.to_rate.requires_grad_(stage != "pretrain")
        self.network.encoder.requires_grad_(stage != "linear")

    @property
    def span_frames(self) -> int:
        return math.ceil(
            self.settings.clip_frames * (1 if self.settings.stage == "pretrain" else self.settings.max_speed)
        )

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        self.network.encoder.train(mode and self.settings.stage != "linear")  # frozen means its statistics too
        return self

    def losses(self, clips: Tensor, ppg: Tensor) -> dict[str, Tensor]:
        return self._pretraining_losses(clips) if self.settings.stage == "pretrain" else self._rate_loss(clips, ppg)

    def draw_views(self, clips: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Two views of each clip, side by side in the batch, with the index of each one's region and stride."""
        settings, views = self.settings, []
        regions, strides = (torch.randint(len(of), (2 * len(clips),)) for of in (settings.regions, settings.strides))
        for number, (region, stride) in enumerate(zip(regions.tolist(), strides.tolist(), strict=True)):
            clip = augmented_picture(clips[number // 2], settings.spatial)
            volume = self.network.region_volumes(clip[None], list(REGIONS)[settings.regions[region] - 1])
            views.append(volume[..., chosen_frames(clips.shape[1], settings.strides[stride], settings.temporal)])
        return torch.cat(views), regions.to(clips.device), strides.to(clips.device)

    def _pretraining_losses(self, clips: Tensor) -> dict[str, Tensor]:
        views, regions, strides = self.draw_views(clips)
        features = self.network.features(views)
        return {
            "contrastive": contrastive_loss(self.projection(features), self.settings.temperature),
            "region": F.cross_entropy(self.to_region(features), regions),
            "stride": F.cross_entropy(self.to_stride(features), strides),
        }

    def _rate_loss(self, clips: Tensor, ppg: Tensor) -> dict[str, Tensor]:
        """The L1 error, in bpm, against the dominant frequency of the clip's label."""
        speeds = (
            self.settings.max_speed ** (2 * torch.rand(len(clips)) - 1) if self.training else torch.ones(len(clips))
        )
        positions = time_positions(speeds.to(clips.device), self.settings.clip_frames)
        label = sample_at(ppg, positions)
        true_bpm = 60 * dominant_hz(
            label.nan_to_num(), (0.66 / self.settings.max_speed, 3 * self.settings.max_speed), 32
        )
        errors = (self.network(resample(clips, positions[:, None])[:, 0]).rate_bpm - true_bpm).abs()
        return {"rate": mean_where(errors, usable_labels(label))}
