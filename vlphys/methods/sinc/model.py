"""SiNC's 3D CNN, which never shortens time."""

import torch.nn.functional as F
from torch import Tensor, nn

from ...modeling.base import PulseOutput
from ...modeling.cnn3d import ClipNetwork
from ...nn.blocks import convolution_layer, halve_by_max
from .config import SiNCConfig

LAYERS, HALVED_AFTER, DROPPED_AFTER = 9, (0, 2, 4, 6), (1, 3, 5, 7)


class SiNCModel(ClipNetwork):
    config_class = SiNCConfig

    def __init__(self, config: SiNCConfig) -> None:
        super().__init__(config)
        width = self.settings.width
        shapes = [(3, width, (5, 5, 1)), *((width * min(n, 2), 2 * width, (3, 3, 5)) for n in range(1, LAYERS))]
        # Zeros at the ends would tell the network where it is in the clip, from which it could make up a rhythm.
        self.layers = nn.ModuleList(convolution_layer(*shape, nn.ReLU, padding_mode="replicate") for shape in shapes)
        self.to_waveform = nn.Conv1d(2 * width, 1, 1)
        self.post_init()

    def forward(self, clips: Tensor) -> PulseOutput:
        features = self.volumes(clips)
        for number, layer in enumerate(self.layers):
            features = layer(features)
            if number in HALVED_AFTER:
                features = halve_by_max(features)
            if number in DROPPED_AFTER and self.settings.dropout:
                features = F.dropout3d(features, self.settings.dropout, self.training)
        return PulseOutput(waveform=self.to_waveform(features.mean((2, 3)))[:, 0])
