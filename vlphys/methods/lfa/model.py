"""LFA as a checkpoint."""

import inspect
from typing import Any

from torch import Tensor

from ...modeling.base import MethodModel
from ...prediction.processor import ClipProcessor
from ...utils.files import PACKAGE_DATA
from .config import LFAConfig
from .context_network import ContextAugmenter
from .network import Augmented, FrequencyAugmenter
from .views import VIEWS

BUNDLED_LFA, BUNDLED_CONTEXT_LFA = PACKAGE_DATA / "lfa", PACKAGE_DATA / "lfa_context"
Augmenter = FrequencyAugmenter | ContextAugmenter


def new_augmenter(view: str = "face", **sizes: Any) -> Augmenter:
    """An untrained network, from the `sizes` of another."""
    kind = VIEWS[view].network_class
    return kind(**{name: size for name, size in sizes.items() if name in inspect.signature(kind).parameters})


class LFAModel(MethodModel):
    config_class = LFAConfig

    def __init__(self, config: LFAConfig) -> None:
        super().__init__(config)
        names = ("view", "width", "hidden", "frequency_hint")
        self.augmenter: Any = new_augmenter(**{name: getattr(self.settings, name) for name in names})
        self.view = VIEWS[self.settings.view](self.settings)
        self.post_init()

    @property
    def processor(self) -> ClipProcessor:
        return self.view.processor

    def forward(self, clips: Tensor, ratios: Tensor) -> Augmented | Tensor:
        """Make (batch, time, *crop.shape) clips beat at each of (batch, ratios) times their rate."""
        return self.view.edited(self.augmenter, clips, ratios)
