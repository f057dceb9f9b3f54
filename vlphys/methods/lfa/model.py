"""LFA as a checkpoint."""

from pathlib import Path
from typing import Any

from torch import Tensor

from ...estimators.processor import ClipProcessor
from ...modeling.base import MethodModel
from ...nn.context_augmentation import PulseClips
from ...video.views.settings import CONTEXT_VIEW, CropSettings
from .config import LFAConfig
from .context_network import ContextAugmenter
from .network import Augmented, FrequencyAugmenter

BUNDLED_LFA = Path(__file__).parents[2] / "bundled" / "lfa"
BUNDLED_CONTEXT_LFA = BUNDLED_LFA.with_name("lfa_context")
Augmenter = FrequencyAugmenter | ContextAugmenter


def new_augmenter(view: str = "face", **sizes: Any) -> Augmenter:
    """An untrained network, from the `sizes` of another."""
    return ContextAugmenter(sizes["width"]) if view == "context" else FrequencyAugmenter(**sizes)


class LFAModel(MethodModel):
    config_class = LFAConfig

    def __init__(self, config: LFAConfig) -> None:
        super().__init__(config)
        names = ("view", "width", "hidden", "frequency_hint")
        self.augmenter: Any = new_augmenter(**{name: getattr(self.settings, name) for name in names})
        self.post_init()

    @property
    def processor(self) -> ClipProcessor:
        frames = self.settings.clip_frames
        if self.settings.view == "context":
            return ClipProcessor(CONTEXT_VIEW, frames, frames)
        return ClipProcessor(CropSettings(self.settings.crop_size), frames, frames, high_pass_hz=0.6)

    def forward(self, clips: Tensor, ratios: Tensor) -> Augmented | Tensor:
        """Make (batch, time, *crop.shape) clips beat at each of (batch, ratios) times their rate.

        In the context view the result is the (batch, ratios, samples, 8, 4, 4) clips alone. They are shorter by the
        largest ratio, since a faster pulse uses up the original's beats sooner.
        """
        if self.settings.view == "face":
            return self.augmenter(clips, ratios)
        frames = int(clips.shape[1] / max(1.0, float(ratios.max())))
        return self.augmenter(PulseClips.of(clips), ratios, frames).clips.unflatten(0, ratios.shape)
