"""Pretraining LFA without labels, against fixed estimators."""

from torch import Tensor

from ...modeling.base import Objective
from ...nn.augmentation import draw_ratios
from ...nn.losses import frequency_ratio_loss
from .config import LFAConfig
from .estimators import normalised_green
from .losses import moved_pulse_loss
from .model import LFAModel

RATIOS_PER_CLIP = 3


class LFAObjective(Objective):
    config_class = LFAConfig

    def __init__(self, config: LFAConfig) -> None:
        super().__init__(config)
        self.network = LFAModel(config)
        self.post_init()

    def losses(self, clips: Tensor, ppg: Tensor) -> dict[str, Tensor]:
        choices = self.settings.ratios
        ratios = draw_ratios(choices, len(clips), min(RATIOS_PER_CLIP, len(choices))).to(clips.device)
        augmented = self.network(clips, ratios)
        return {
            "reconstruction": augmented.edit_size.mean(),
            "ratio": frequency_ratio_loss(normalised_green(clips)[:, None], normalised_green(augmented.clips), ratios),
            "target_power": moved_pulse_loss(clips, augmented.clips, ratios),
        }
