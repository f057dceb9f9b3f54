"""PhysFormer. Its tokens stay on their (height, width, time) grid throughout."""

import torch.nn.functional as F
from torch import Tensor, nn

from ...modeling.base import PulseOutput
from ...modeling.cnn3d import ClipNetwork
from ...nn.blocks import convolution_layer, halve_by_max
from .config import HEADS, TUBE_FRAMES, PhysFormerConfig, PhysFormerSettings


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
