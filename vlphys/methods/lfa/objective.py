"""Pretraining LFA without labels."""

from torch import Tensor

from ...modeling.base import Objective
from ...nn.augmentation import draw_ratios
from ...nn.context_augmentation import PulseClips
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

    @property
    def needed_frames(self) -> int:
        return self.settings.clip_frames * (2 if self.settings.view == "context" else 1)

    def losses(self, clips: Tensor, ppg: Tensor, pseudo_label: Tensor | None = None) -> dict[str, Tensor]:
        if self.settings.view == "context":
            span, frames = PulseClips.of(clips, ppg, pseudo_label), self.settings.clip_frames
            first, second = span.cut(0, frames), span.cut(frames, 2 * frames)
            seen, unseen = PulseClips.joined([first, second]), PulseClips.joined([second, first])
            return {"cancellation": self.network.augmenter.left_over(seen, unseen)}
        choices = self.settings.ratios
        ratios = draw_ratios(choices, len(clips), min(RATIOS_PER_CLIP, len(choices))).to(clips.device)
        augmented = self.network(clips, ratios)
        return {
            "reconstruction": augmented.edit_size.mean(),
            "ratio": frequency_ratio_loss(normalised_green(clips)[:, None], normalised_green(augmented.clips), ratios),
            "target_power": moved_pulse_loss(clips, augmented.clips, ratios),
        }
