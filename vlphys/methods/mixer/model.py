"""The mixer's network."""

from torch import Tensor

from ...modeling.base import MethodModel, PulseOutput
from ...nn.context_maps import GAIN_WINDOW_S, context_maps
from ...prediction.processor import ClipProcessor
from ...video.views.settings import CONTEXT_VIEW
from .config import MixerConfig
from .head import MixingHead

HOPS_PER_CLIP = 4


class MixerModel(MethodModel):
    config_class = MixerConfig

    def __init__(self, config: MixerConfig) -> None:
        super().__init__(config)
        self.head = MixingHead(self.settings.head_width, self.settings.spectral_gate)
        self.post_init()

    @property
    def processor(self) -> ClipProcessor:
        frames = self.settings.clip_frames
        return ClipProcessor(CONTEXT_VIEW, frames, frames // HOPS_PER_CLIP, level_s=GAIN_WINDOW_S)

    def forward(self, clips: Tensor) -> PulseOutput:
        """(batch, clip_frames, 8, 4, 4) clips from `self.processor` to (batch, clip_frames) waveforms."""
        return PulseOutput(waveform=self.head(context_maps(clips)))
