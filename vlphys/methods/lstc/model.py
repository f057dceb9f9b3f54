"""The hourglass of LSTC-rPPG, after the paper's table 1."""

from itertools import pairwise

import torch
from torch import Tensor, nn

from ...modeling.base import PulseOutput
from ...modeling.cnn3d import ClipNetwork
from ...nn.blocks import halve, pool_to
from .config import HALVINGS, LSTCConfig

MIN_SIDE = 2


def convolutions(*channels: int) -> nn.Sequential:
    """3 x 3 x 3 convolutions through these numbers of channels, each followed by ELU and batch norm."""
    layers = [(nn.Conv3d(a, b, 3, padding=1), nn.ELU(), nn.BatchNorm3d(b)) for a, b in pairwise(channels)]
    return nn.Sequential(*(layer for group in layers for layer in group))


def refine_in_time(encoded: Tensor, decoded: Tensor) -> Tensor:
    """TARM (equation 4), channel by channel, for features of one shape (batch, channels, height, width, time)."""
    queries, keys = (features.flatten(2, 3).transpose(2, 3) for features in (encoded, decoded))
    return (torch.softmax(queries @ keys.transpose(2, 3), dim=-1) @ queries).transpose(2, 3).reshape(encoded.shape)


class LSTCModel(ClipNetwork):
    config_class = LSTCConfig

    def __init__(self, config: LSTCConfig) -> None:
        super().__init__(config)
        widths = [3, *(self.settings.width * factor for factor in (1, 1, 2, 2, 4, 4))]
        deepest, shortest = widths[-1], self.settings.clip_frames // 2**HALVINGS
        self.encoders = nn.ModuleList(convolutions(a, b, b) for a, b in pairwise(widths))
        waist = nn.Conv3d(deepest, deepest, (3, 3, shortest), padding=(1, 1, 0))
        self.waist = nn.Sequential(waist, nn.ELU(), nn.BatchNorm3d(deepest))

        # Decoder n lengthens its input, adds encoder n's features, and narrows to encoder n - 1's width.
        self.lengtheners = nn.ModuleList([nn.ConvTranspose3d(deepest, deepest, (1, 1, shortest))])
        self.decoders = nn.ModuleList([convolutions(deepest, deepest)])
        for width, narrower in pairwise(reversed(widths[:-1])):
            self.lengtheners.append(nn.ConvTranspose3d(width, width, (1, 1, 4), (1, 1, 2), (0, 0, 1)))
            self.decoders.append(convolutions(width, narrower, narrower))
        corner = torch.zeros(1, 1, self.settings.crop_size, self.settings.crop_size, 1, device="cpu")
        for _ in range(HALVINGS):
            corner = halve(corner, in_time=False, min_side=MIN_SIDE)
        self.predictor = nn.Conv3d(3, 1, (corner.shape[2], corner.shape[3], 1))
        self.post_init()

    def forward(self, clips: Tensor) -> PulseOutput:
        encoded = [self.encoders[0](self.volumes(clips))]
        for encoder in self.encoders[1:]:
            encoded.append(encoder(halve(encoded[-1], in_time=True, min_side=MIN_SIDE)))
        features = self.waist(encoded[-1])
        for lengthen, decode in zip(self.lengtheners, self.decoders, strict=True):
            features = lengthen(features)
            features = decode(features + self._skip(pool_to(encoded.pop(), features.shape[2:]), features))
        return PulseOutput(waveform=self.predictor(features).flatten(1))

    def _skip(self, encoded: Tensor, decoded: Tensor) -> Tensor:
        if self.settings.skips == "plain":
            return encoded
        refined = refine_in_time(encoded, decoded)
        return refined + encoded if self.settings.skips == "both" else refined
