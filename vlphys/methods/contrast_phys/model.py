"""The network of Contrast-Phys."""

from dataclasses import replace

from torch import Tensor

from ...modeling.base import PulseOutput
from ...modeling.cnn3d import ClipNetwork
from ...nn.physnet import InterpolatingPhysNet
from ...prediction.processor import ClipProcessor
from .config import ContrastPhysConfig

LARGE_CROP_OVERLAP = 30  # samples; at the published size, each clip takes seconds on a CPU


class ContrastPhysModel(ClipNetwork):
    config_class = ContrastPhysConfig

    def __init__(self, config: ContrastPhysConfig) -> None:
        super().__init__(config)
        self.physnet = InterpolatingPhysNet(self.settings.width, "nearest", self.settings.parts)
        self.post_init()

    @property
    def processor(self) -> ClipProcessor:
        usual = super().processor
        is_large = self.settings.framing != "aligned"
        return replace(usual, hop_frames=usual.clip_frames - LARGE_CROP_OVERLAP) if is_large else usual

    def forward(self, clips: Tensor) -> PulseOutput:
        return PulseOutput(waveform=self.physnet(self.volumes(clips)))
