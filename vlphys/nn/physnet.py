"""The PhysNet that Gideon and Stent, and Contrast-Phys, train without labels."""

import torch.nn.functional as F
from torch import Tensor, nn

from .blocks import convolution_layer, halve, pool_to


class InterpolatingPhysNet(nn.Module):
    """Interpolation, not transposed convolution, brings back the length.

    Args:
        side: It gives a waveform for each of `side` x `side` parts of the picture.
    """

    HALVES_TIME = (False, True, True, False)

    def __init__(self, width: int, interpolation: str = "trilinear", side: int = 1) -> None:
        super().__init__()
        self.interpolation, self.side, wide = interpolation, side, 2 * width
        self.stem = convolution_layer(3, width, (5, 5, 1))
        self.encoder = nn.ModuleList(
            nn.Sequential(convolution_layer(inputs, wide), convolution_layer(wide, wide))
            for inputs in (width, wide, wide, wide)
        )
        self.decoder = nn.ModuleList(convolution_layer(wide, wide, (1, 1, 3)) for _ in range(2))
        self.to_waveform = nn.Conv1d(wide, 1, 1)

    def forward(self, volumes: Tensor) -> Tensor:
        """(batch, 3, height, width, time) to (batch, time), the mean over the parts."""
        return self.parts(volumes).mean(1)

    def parts(self, volumes: Tensor) -> Tensor:
        """(batch, side * side, time)."""
        features, frames = self.stem(volumes), volumes.shape[-1]
        for block, in_time in zip(self.encoder, self.HALVES_TIME, strict=True):
            features = block(halve(features, in_time, self.side))
        for block, length in zip(self.decoder, (frames // 2, frames), strict=True):
            features = block(F.interpolate(features, (*features.shape[2:4], length), mode=self.interpolation))
        pooled = pool_to(features, (self.side, self.side, frames))
        return self.to_waveform(pooled.flatten(2)).unflatten(2, (-1, frames))[:, 0]
