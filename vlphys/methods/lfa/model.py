"""LFA as a checkpoint."""

from pathlib import Path

from torch import Tensor

from ...inference.processor import ClipProcessor
from ...modeling.base import MethodModel
from ...video.crops import CropSettings
from .config import LFAConfig
from .network import Augmented, FrequencyAugmenter

BUNDLED_LFA = Path(__file__).parents[2] / "bundled" / "lfa"


class LFAModel(MethodModel):
    config_class = LFAConfig

    def __init__(self, config: LFAConfig) -> None:
        super().__init__(config)
        self.augmenter = FrequencyAugmenter(self.settings.width, self.settings.hidden, self.settings.frequency_hint)
        self.post_init()

    @property
    def processor(self) -> ClipProcessor:
        frames = self.settings.clip_frames
        return ClipProcessor(CropSettings(self.settings.crop_size), frames, frames, high_pass_hz=0.6)

    def forward(self, clips: Tensor, ratios: Tensor) -> Augmented:
        """Make (batch, time, size, size, 3) clips beat at each of (batch, ratios) times their rate."""
        return self.augmenter(clips, ratios)
