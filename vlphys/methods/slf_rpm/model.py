"""The 3D ResNet-18 of SLF-RPM (the paper's table 1), and the regions of the face that it looks at."""

import torch.nn.functional as F
from torch import Tensor, nn

from ...modeling.base import PulseOutput
from ...modeling.cnn3d import ClipNetwork
from ...nn.blocks import resnet_block
from .config import SLFRPMConfig

# Top, bottom, left and right, as shares of the crop. The crop is aligned on the landmarks, so these follow them.
REGIONS = {
    "face": (0.0, 1.0, 0.0, 1.0),
    "forehead": (0.0, 0.19, 0.19, 0.81),
    "left top cheek": (0.37, 0.57, 0.12, 0.38),
    "right top cheek": (0.37, 0.57, 0.62, 0.88),
    "left bottom cheek": (0.57, 0.76, 0.12, 0.32),
    "right bottom cheek": (0.57, 0.76, 0.68, 0.88),
    "chin": (0.87, 1.0, 0.31, 0.69),
}
RATE_STRIDE = 2
MIDDLE_BPM, SPREAD_BPM = 90.0, 30.0  # so that the linear layer works with numbers near 1


class SLFRPMModel(ClipNetwork):
    config_class = SLFRPMConfig

    def __init__(self, config: SLFRPMConfig) -> None:
        super().__init__(config)
        width = self.settings.width
        stem = nn.Conv3d(3, width, 7, (2, 2, 1), 3, bias=False)
        self.encoder = nn.Sequential(nn.Sequential(stem, nn.BatchNorm3d(width), nn.ReLU()), nn.MaxPool3d(3, 2, 1))
        for inputs, outputs, stride in ((1, 1, 1), (1, 2, 2), (2, 4, 2), (4, 8, 2)):
            first = resnet_block(inputs * width, outputs * width, stride)
            self.encoder.append(nn.Sequential(first, resnet_block(outputs * width, outputs * width)))
        self.feature_width = 8 * width
        self.to_rate = nn.Linear(self.feature_width, 1)
        self.post_init()

    def region_volumes(self, clips: Tensor, region: str) -> Tensor:
        """One region of (batch, time, size, size, 3) clips, as (batch, 3, input_size, input_size, time) input."""
        top, bottom, left, right = (round(share * clips.shape[2]) for share in REGIONS[region])
        cut = clips[:, :, min(top, bottom - 1) : bottom, left : max(right, left + 1)]
        frames = F.interpolate(
            cut.flatten(0, 1).movedim(-1, 1), (self.settings.input_size,) * 2, mode="bilinear", antialias=True
        )
        return self.volumes(frames.movedim(1, -1).unflatten(0, clips.shape[:2]))

    def features(self, volumes: Tensor) -> Tensor:
        return self.encoder(volumes).mean((2, 3, 4))

    def forward(self, clips: Tensor) -> PulseOutput:
        features = self.features(self.region_volumes(clips, "face")[..., ::RATE_STRIDE])
        return PulseOutput(rate_bpm=MIDDLE_BPM + SPREAD_BPM * self.to_rate(features)[:, 0].float())
