"""Pretraining LFA without labels, against fixed estimators."""

from torch import Tensor

from ..base import Objective
from ..losses import frequency_ratio_loss
from ..ratios import draw_ratios
from .config import LFAConfig
from .estimators import levelled_green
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
            "ratio": frequency_ratio_loss(levelled_green(clips)[:, None], levelled_green(augmented.clips), ratios),
            "target_power": moved_pulse_loss(clips, augmented.clips, ratios),
        }
