"""Training LFA and REA together (Yue et al., section 3.4)."""

from typing import Any, Self

import torch
from torch import Tensor

from ...modeling.base import Objective
from ...modeling.settings import require
from ...nn.augmentation import SYMMETRIES, draw_distinct, flip_or_rotate
from ...nn.losses import frequency_contrastive_loss, frequency_ratio_loss, spectrum_distance
from ...nn.signals import FFT_SIZE, running_mean
from ...vitals.filters import GAIN_SAMPLES
from ..lfa.losses import moved_pulse_loss
from ..lfa.model import BUNDLED_LFA, LFAModel
from ..lfa.network import FrequencyAugmenter
from .config import RATIO_RANGES, LFAREAConfig, LFAREASettings
from .model import LFAREAModel


def agreement_loss(positives: Tensor, neighbours: Tensor, reduction: str, size: int = FFT_SIZE) -> Tensor:
    """Equation 5: the mean spectral distance of (batch, 2, time) waveforms to (batch, neighbours, time) ones."""
    return spectrum_distance(positives[:, :, None], neighbours[:, None], reduction, size).mean()


class LFAREAObjective(Objective):
    config_class = LFAREAConfig

    def __init__(self, config: LFAREAConfig) -> None:
        super().__init__(config)
        self.network = LFAREAModel(config)
        self.lfa = FrequencyAugmenter(self.settings.lfa_width, self.settings.lfa_hidden, self.settings.frequency_hint)
        self.post_init()

    @classmethod
    def build(cls, settings: LFAREASettings) -> Self:
        model = super().build(settings)
        if settings.warm_lfa:
            bundled = LFAModel.from_pretrained(BUNDLED_LFA).augmenter
            require(
                bundled.sizes == model.lfa.sizes,
                f"--warm_lfa needs the bundled sizes, {bundled.sizes}; add --no_warm_lfa",
            )
            model.lfa.load_state_dict(bundled.state_dict())
        return model

    @property
    def needed_frames(self) -> int:
        return self.settings.clip_frames * (1 + self.settings.neighbours)

    def pictures(self, clips: Tensor) -> dict[str, Any]:
        from .pictures import attention_figure

        return {"attention": attention_figure(self.network, clips[:, : self.settings.clip_frames])}

    def losses(self, clips: Tensor, ppg: Tensor) -> dict[str, Tensor]:
        settings, count = self.settings, len(clips)
        pieces = clips.unflatten(1, (-1, settings.clip_frames))
        pieces = pieces[:, torch.randperm(pieces.shape[1])]
        main, neighbours = 255 * pieces[:, 0], pieces[:, 1:]
        low, high = torch.tensor(RATIO_RANGES)[torch.randint(2, (count, settings.num_negatives))].unbind(-1)
        ratios = torch.lerp(low, high, torch.rand_like(low)).to(clips.device)
        augmented = self.lfa(main, ratios)

        symmetries = draw_distinct(SYMMETRIES, count, 2)
        positives = torch.stack([flip_or_rotate(pieces[:, 0], column, dim=2) for column in symmetries.T], dim=1)
        views = torch.cat([positives, augmented.clips / 255, neighbours], dim=1)
        symmetries = torch.nn.functional.pad(symmetries, (0, views.shape[1] - 2))
        waveforms = self.network(views.flatten(0, 1), symmetries.flatten()).waveform.unflatten(0, (count, -1))
        positive, negative, neighbour = waveforms.tensor_split([2, 2 + settings.num_negatives], dim=1)

        reduction = settings.distance or ("mean" if settings.preset == "paper" else "sum")  # format 1 has none
        size = FFT_SIZE if settings.padded_spectra else settings.clip_frames
        losses = {
            "fc": frequency_contrastive_loss(positive, negative, settings.temperature, reduction, size),
            "ratio": frequency_ratio_loss(positive, negative, ratios),
            "agreement": agreement_loss(positive, neighbour, reduction, size),
            "reconstruction": augmented.edit_size.mean(),
        }
        if settings.target_power_weight:
            trend = running_mean(main.movedim(1, -1), GAIN_SAMPLES).movedim(-1, 1)
            losses["target_power"] = moved_pulse_loss(main - trend, augmented.clips - trend[:, None], ratios)
        return losses
