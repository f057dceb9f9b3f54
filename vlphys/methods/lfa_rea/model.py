"""Local rPPG expert aggregation (REA; Yue et al., section 3.3)."""

import math

import torch
from torch import Tensor, nn

from ...modeling.base import PulseOutput
from ...modeling.cnn3d import ClipNetwork
from ...nn.augmentation import INVERSE_SYMMETRY, flip_or_rotate
from ...nn.blocks import ResidualBlock, pool_to, resnet_block
from .config import LFAREAConfig

SKIN_HUE_SPREAD = 0.04


class RegionAttention(nn.Module):
    """Weighs each place of a region by one map for the whole clip."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.mix = nn.Conv3d(width, width, 3, padding=1)
        narrow = max(width // 4, 4)
        self.to_map = nn.Sequential(
            nn.Conv2d(width, narrow, 3, padding=1), nn.ReLU(), nn.Conv2d(narrow, 1, 3, padding=1)
        )

    def forward(self, features: Tensor) -> Tensor:
        return features + features * self.to_map(self.mix(features).mean(-1)).sigmoid()[..., None]


class Expert(nn.Module):
    """One region's features to its (batch, time) waveform."""

    def __init__(self, width: int, attends: bool) -> None:
        super().__init__()
        first = ResidualBlock(nn.Conv3d, width)
        middle = RegionAttention(width) if attends else ResidualBlock(nn.Conv3d, width)
        self.body = nn.Sequential(first, middle, ResidualBlock(nn.Conv3d, width))
        self.to_waveform = nn.Conv1d(width, 1, 1)

    def forward(self, features: Tensor) -> Tensor:
        return self.to_waveform(self.body(features).mean((2, 3)))[:, 0]


class Gate(nn.Module):
    """Gives (batch, experts, time) weights that sum to 1 at each moment."""

    def __init__(self, width: int, side: int, in_time: bool) -> None:
        super().__init__()
        self.side, self.in_time = side, in_time
        self.body = nn.Sequential(
            nn.Conv3d(width, width, 3, padding=1), nn.ReLU(), nn.Conv3d(width, width, 3, padding=1)
        )
        self.to_logits = nn.Conv1d(width * side**2, side**2, 1)

    def forward(self, features: Tensor) -> Tensor:
        regions = pool_to(self.body(features), (self.side, self.side, features.shape[-1]))
        regions = regions if self.in_time else regions.mean(-1, keepdim=True)
        return self.to_logits(regions.flatten(1, 3)).softmax(1)


def skin_likeness(clips: Tensor) -> Tensor:
    """(batch, 1, height, width, 1) from 0 to 1: how near each pixel's hue is to that of the whole crop."""
    picture = clips.mean(1) + 1e-3
    hue = picture / picture.sum(-1, keepdim=True)
    distance = (hue - hue.mean((1, 2), keepdim=True)).square().sum(-1)
    return torch.exp(-distance / (2 * SKIN_HUE_SPREAD**2))[:, None, :, :, None]


class LFAREAModel(ClipNetwork):
    config_class = LFAREAConfig

    def __init__(self, config: LFAREAConfig) -> None:
        super().__init__(config)
        width, self.side = self.settings.width, math.isqrt(self.settings.experts)
        stride = min(self.settings.shrink, 2)
        # ResNet-10, a stem and four basic blocks, that never shortens time.
        stem = nn.Conv3d(
            3, width, (2 * stride + 1, 2 * stride + 1, 3), (stride, stride, 1), (stride, stride, 1), bias=False
        )
        self.stem = nn.Sequential(stem, nn.BatchNorm3d(width), nn.ReLU())
        self.encoder = nn.Sequential(*(resnet_block(width, width) for _ in range(4)))
        kind, attends = self.settings.gate, self.settings.attention == "region"
        self.experts = nn.ModuleList(Expert(width, attends) for _ in range(self.settings.experts * (kind != "global")))
        self.gate = Gate(width, self.side, kind == "spatiotemporal") if kind.startswith("spati") else None
        self.to_waveform = nn.Conv1d(width, 1, 1) if kind == "global" else None
        self.post_init()

    def forward(self, clips: Tensor, symmetries: Tensor | None = None) -> PulseOutput:
        """`symmetries`, (batch,), says how each clip was flipped or rotated, so that each expert keeps its region."""
        size = self.settings.crop_size // self.settings.shrink // self.side * self.side
        features = self.encoder(pool_to(self.stem(self.volumes(clips)), (size, size, clips.shape[1])))
        if self.settings.attention == "skin":
            features = features * pool_to(skin_likeness(clips), (size, size, 1))
        if self.to_waveform is not None:
            return PulseOutput(waveform=self.to_waveform(features.mean((2, 3)))[:, 0])
        if symmetries is not None:
            features = flip_or_rotate(features, torch.tensor(INVERSE_SYMMETRY)[symmetries], dim=2).contiguous(
                memory_format=torch.channels_last_3d
            )
        regions = [region for row in features.chunk(self.side, dim=2) for region in row.chunk(self.side, dim=3)]
        opinions = torch.stack([expert(region) for expert, region in zip(self.experts, regions, strict=True)], dim=1)
        return PulseOutput(waveform=opinions.mean(1) if self.gate is None else (opinions * self.gate(features)).sum(1))
