"""Pretraining LFA without labels."""

from torch import Tensor

from ...modeling.base import Objective
from .config import LFAConfig
from .model import LFAModel


class LFAObjective(Objective):
    config_class = LFAConfig

    def __init__(self, config: LFAConfig) -> None:
        super().__init__(config)
        self.network = LFAModel(config)
        self.post_init()

    @property
    def needed_frames(self) -> int:
        return self.settings.clip_frames * self.network.view.clips_per_item

    def losses(self, clips: Tensor, ppg: Tensor, pseudo_label: Tensor | None = None) -> dict[str, Tensor]:
        return self.network.view.losses(self.network.augmenter, clips, ppg, pseudo_label)
