"""PhysFormer (Yu et al., 2022): a supervised video transformer with temporal difference attention.

`paper` has the layers of the authors' code: 7.38 M parameters, where table 3 of the LSTC-rPPG paper states 7.03 M.
"""

from dataclasses import dataclass
from typing import ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..modeling.base import MethodConfig, PulseOutput
from ..modeling.blocks import convolution_layer, halve_by_max
from ..modeling.losses import mean_where, pearson_loss, shifted_to_match, usable_labels
from ..modeling.registry import register_method
from ..modeling.settings import Flags, flag, require
from ..modeling.signals import spectrum
from ..signal.filters import SAMPLE_RATE_HZ
from .cnn3d import PAPER_SCHEDULE, PLAIN_LABELS, SMALL_SCHEDULE, ClipNetwork, SupervisedSettings, VariedSpeedObjective

HEADS, TUBE_FRAMES = 4, 4

BAND_HZ, ONE_BPM_BINS, SPREAD_BINS = (39.5 / 60, 179.5 / 60), round(60 * SAMPLE_RATE_HZ), 1.0


@dataclass
class PhysFormerSettings(SupervisedSettings):
    clip_frames: int = flag(128, "Samples in a clip, at 30 Hz: a multiple of 4.")
    width: int = flag(6, "Channels of the first layer; tokens have four times as many.")
    blocks: int = flag(2, "Transformer blocks.")
    tube_size: int = flag(1, "Side of a token's tube, after the stem has halved the crop up to three times.")
    difference_share: float = flag(0.7, "How much of the temporal difference the queries and keys take (theta).")
    attention_temperature: float = flag(2.0, "Divides the attention's logits (the paper's tau).")
    dropout: float = flag(0.0, "In the transformer.")
    pearson_weight: float = flag(1.0, "1 - r against the contact pulse (the paper's alpha).")
    frequency_weight: float = flag(1.0, "Cross-entropy and divergence of the spectrum from the true rate (beta).")

    presets: ClassVar[dict[str, Flags]] = {
        "small": {**SMALL_SCHEDULE, "max_steps": 400, "learning_rate": 3e-3, "per_device_train_batch_size": 8},
        "paper": {
            **PAPER_SCHEDULE,
            **PLAIN_LABELS,
            "crop_size": 128,
            "clip_frames": 160,
            "width": 24,
            "blocks": 12,
            "tube_size": 4,
            "dropout": 0.1,
            "inputs": "standardised",
            "max_speed": 1.5,
            "pearson_weight": 0.1,
            "frequency_weight": 2.5,  # the mean of the paper's, which grows from 1 to 5
            "learning_rate": 1e-4,
            "weight_decay": 5e-5,
            "num_train_epochs": 25,
            "epoch_hop_frames": 160,
            "total_batch_size": 4,
        },
    }

    def check(self) -> None:
        super().check()
        require(self.clip_frames % TUBE_FRAMES == 0, f"--clip_frames {self.clip_frames}: give a multiple of 4")
        require(1 <= self.tube_size <= max(self.crop_size // 8, 2), f"--tube_size {self.tube_size}: too large or small")
        require(self.blocks > 0 and self.attention_temperature > 0, "give positive --blocks, --attention_temperature")


class PhysFormerConfig(MethodConfig):
    model_type = "vlphys_physformer"
    title = "PhysFormer"
    settings_class = PhysFormerSettings


class TemporalDifferenceConvolution(nn.Conv3d):
    """Each weight of the frames before and after sees its input less `share` of the centre's."""

    def __init__(self, width: int, share: float) -> None:
        super().__init__(width, width, 3, padding=1, bias=False)
        self.share = share

    def forward(self, features: Tensor) -> Tensor:
        neighbours = self.weight[..., ::2].sum((2, 3, 4), keepdim=True)
        return F.conv3d(features, self.weight - self.share * F.pad(neighbours, (1,) * 6), padding=1)


class Block(nn.Module):
    def __init__(self, width: int, settings: PhysFormerSettings) -> None:
        super().__init__()
        self.scale, hidden = 1 / settings.attention_temperature, 3 * width // 2
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(2))
        self.projections = nn.ModuleList(
            nn.Sequential(TemporalDifferenceConvolution(width, settings.difference_share), nn.BatchNorm3d(width))
            for _ in range(2)
        )
        self.projections.append(nn.Conv3d(width, width, 1, bias=False))
        self.mix, self.dropout = nn.Linear(width, width), nn.Dropout(settings.dropout)
        self.feed_forward = nn.Sequential(
            convolution_layer(width, hidden, (1, 1, 1), bias=False),
            convolution_layer(hidden, hidden, groups=hidden, bias=False),
            convolution_layer(hidden, width, (1, 1, 1), nn.Identity, bias=False),
        )

    def forward(self, tokens: Tensor) -> Tensor:
        """For (batch, height, width, time, channels)."""
        grid = self.norms[0](tokens).movedim(-1, 1)
        queries, keys, values = (project(grid).flatten(2).unflatten(1, (HEADS, -1)).mT for project in self.projections)
        dropout = self.dropout.p if self.training else 0.0
        attended = F.scaled_dot_product_attention(queries, keys, values, dropout_p=dropout, scale=self.scale)
        tokens = tokens + self.dropout(self.mix(attended.transpose(1, 2).reshape(tokens.shape)))
        return tokens + self.dropout(self.feed_forward(self.norms[1](tokens).movedim(-1, 1)).movedim(1, -1))


class PhysFormerModel(ClipNetwork):
    """Its tokens stay on their (height, width, time) grid throughout."""

    config_class = PhysFormerConfig

    def __init__(self, config: PhysFormerConfig) -> None:
        super().__init__(config)
        narrow, side = self.settings.width, self.settings.tube_size
        width, tube = 4 * narrow, (side, side, TUBE_FRAMES)
        shapes = [(3, narrow, (5, 5, 1)), (narrow, 2 * narrow, (3, 3, 3)), (2 * narrow, width, (3, 3, 3))]
        self.stem = nn.ModuleList(convolution_layer(*shape, nn.ReLU) for shape in shapes)
        self.to_tokens = nn.Conv3d(width, width, tube, tube)
        self.blocks = nn.Sequential(*(Block(width, self.settings) for _ in range(self.settings.blocks)))
        self.decoder = nn.ModuleList(convolution_layer(width, outputs, (1, 1, 3)) for outputs in (width, width // 2))
        self.to_waveform = nn.Conv1d(width // 2, 1, 1)
        self.post_init()

    def forward(self, clips: Tensor) -> PulseOutput:
        features = self.volumes(clips)
        for layer in self.stem:
            features = halve_by_max(layer(features), min_side=2)
        features = self.blocks(self.to_tokens(features).movedim(1, -1)).movedim(-1, 1)
        for layer in self.decoder:
            features = layer(F.interpolate(features, scale_factor=(1, 1, 2)))
        return PulseOutput(waveform=self.to_waveform(features.mean((2, 3)))[:, 0])


def rate_shares(waveforms: Tensor) -> Tensor:
    """(batch, 140) shares of the Hann-tapered power at 40 to 179 bpm."""
    taper = torch.hann_window(waveforms.shape[-1], periodic=False, device=waveforms.device)
    return spectrum((waveforms - waveforms.mean(-1, keepdim=True)) * taper, BAND_HZ, ONE_BPM_BINS)[1]


def frequency_loss(shares: Tensor, true_bins: Tensor) -> Tensor:
    """(batch,) cross-entropy of the true rate, plus the divergence from a bell around it. The shares are the logits."""
    logs, bins = shares.log_softmax(-1), torch.arange(shares.shape[-1], device=shares.device)
    bell = (-0.5 * ((bins - true_bins[:, None]) / SPREAD_BINS) ** 2).softmax(-1)
    return F.nll_loss(logs, true_bins, reduction="none") + F.kl_div(logs, bell, reduction="none").sum(-1)


class PhysFormerObjective(VariedSpeedObjective):
    config_class = PhysFormerConfig

    def __init__(self, config: PhysFormerConfig) -> None:
        super().__init__(config)
        self.network = PhysFormerModel(config)
        self.post_init()

    def losses(self, clips: Tensor, ppg: Tensor) -> dict[str, Tensor]:
        clips, ppg = self.at_random_speeds(clips, ppg)
        waveforms, true_bins = self.network(clips).waveform, rate_shares(ppg.nan_to_num()).argmax(-1)
        return {
            "pearson": pearson_loss(waveforms, shifted_to_match(ppg, waveforms, self.settings.max_lag_s)),
            "frequency": mean_where(frequency_loss(rate_shares(waveforms), true_bins), usable_labels(ppg)),
        }


register_method("physformer", PhysFormerModel, PhysFormerObjective)
