"""PhysNet's encoder and decoder."""

from torch import Tensor, nn

from ...modeling.base import PulseOutput
from ...modeling.cnn3d import ClipNetwork
from ...nn.blocks import convolution_layer, halve_by_max
from .config import PhysNetConfig

HALVES_TIME = (False, True, True, False)


class PhysNetModel(ClipNetwork):
    config_class = PhysNetConfig

    def __init__(self, config: PhysNetConfig) -> None:
        super().__init__(config)
        width, wide = self.settings.width, 4 * self.settings.width
        self.stem = convolution_layer(3, width, (5, 5, 1), nn.ReLU)
        self.encoder = nn.ModuleList(
            nn.Sequential(convolution_layer(a, b, activation=nn.ReLU), convolution_layer(b, wide, activation=nn.ReLU))
            for a, b in [(width, 2 * width), *[(wide, wide)] * 3]
        )
        self.decoder = nn.Sequential()
        for _ in range(2):
            lengthen = nn.ConvTranspose3d(wide, wide, (1, 1, 4), (1, 1, 2), (0, 0, 1))
            self.decoder.append(nn.Sequential(lengthen, nn.BatchNorm3d(wide), nn.ELU()))
        self.to_waveform = nn.Conv1d(wide, 1, 1)
        self.post_init()

    def forward(self, clips: Tensor) -> PulseOutput:
        features = self.stem(self.volumes(clips))
        for block, in_time in zip(self.encoder, HALVES_TIME, strict=True):
            features = block(halve_by_max(features, in_time, min_side=2))
        return PulseOutput(waveform=self.to_waveform(self.decoder(features).mean((2, 3)))[:, 0])
