"""Training LFA and REA together (Yue et al., section 3.4)."""

from itertools import combinations
from typing import Any, Self

import torch
from torch import Tensor

from ...modeling.base import Objective
from ...modeling.settings import require
from ...nn.augmentation import resample, time_positions
from ...nn.losses import frequency_contrastive_loss, frequency_ratio_loss, spectrum_distance
from ...nn.signals import FFT_SIZE, running_mean
from ...signal.filters import GAIN_SAMPLES
from ..lfa.losses import moved_pulse_loss
from ..lfa.model import BUNDLED_LFA, LFAModel
from ..lfa.network import FrequencyAugmenter
from .config import RATIO_RANGES, LFAREAConfig, LFAREASettings
from .model import LFAREAModel
from .positives import positive_views


def agreement_loss(positives: Tensor, neighbours: Tensor, reduction: str, size: int = FFT_SIZE) -> Tensor:
    """Equation 5: the mean spectral distance of (batch, 2, time) waveforms to (batch, neighbours, time) ones."""
    return spectrum_distance(positives[:, :, None], neighbours[:, None], reduction, size).mean()


class LFAREAObjective(Objective):
    config_class = LFAREAConfig

    def __init__(self, config: LFAREAConfig) -> None:
        super().__init__(config)
        self.network = LFAREAModel(config)
        settings = self.settings
        self.lfa = FrequencyAugmenter(
            settings.lfa_width, settings.lfa_hidden, settings.frequency_hint, settings.lfa_scales, settings.lfa_block
        )
        self.post_init()
        self.lfa.requires_grad_(settings.negatives == "lfa")

    @classmethod
    def build(cls, settings: LFAREASettings) -> Self:
        model = super().build(settings)
        if settings.uses("warm_lfa"):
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
        from .plots import attention_figure

        if (self.settings.attention, self.settings.gate) != ("region", "spatiotemporal"):
            return {}
        return {"attention": attention_figure(self.network, clips[:, : self.settings.clip_frames])}

    def losses(self, clips: Tensor, ppg: Tensor) -> dict[str, Tensor]:
        settings, count = self.settings, len(clips)
        pieces = clips.unflatten(1, (-1, settings.clip_frames))
        pieces = pieces[:, torch.randperm(pieces.shape[1])]
        positives, symmetries = positive_views(pieces[:, 0], settings.num_positives, settings.augmentation)
        negatives, ratios, lfa_losses = self._negatives(pieces[:, 0], clips)
        views = torch.cat([positives, negatives, pieces[:, 1:]], dim=1)
        ends = [positives.shape[1], positives.shape[1] + settings.num_negatives]
        symmetries = torch.nn.functional.pad(symmetries, (0, views.shape[1] - ends[0]))
        waveforms = self.network(views.flatten(0, 1), symmetries.flatten()).waveform.unflatten(0, (count, -1))
        positive, negative, neighbour = waveforms.tensor_split(ends, dim=1)

        reduction, size = settings.distance, FFT_SIZE if settings.padded_spectra else settings.clip_frames
        contrasts = [
            frequency_contrastive_loss(positive[:, list(pair)], negative, settings.temperature, reduction, size)
            for pair in combinations(range(ends[0]), 2)
        ]
        return lfa_losses | {
            "fc": torch.stack(contrasts).mean(),
            "ratio": frequency_ratio_loss(positive, negative, ratios),
            "agreement": agreement_loss(positive, neighbour, reduction, size),
        }

    def _negatives(self, main: Tensor, whole: Tensor) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        """(batch, negatives, time, ...) clips, their (batch, negatives) ratios, and LFA's own losses."""
        settings, shape = self.settings, (len(main), self.settings.num_negatives)
        faster = (
            torch.randint(2, shape)
            if settings.negatives == "lfa"
            else torch.full(shape, settings.negatives == "shrink")
        )
        low, high = torch.tensor(RATIO_RANGES)[faster.long()].unbind(-1)
        ratios = torch.lerp(low, high, torch.rand_like(low)).to(main.device)
        if settings.negatives != "lfa":
            return resample(whole, time_positions(ratios, settings.clip_frames)), ratios, {}
        main = 255 * main
        augmented = self.lfa(main, ratios)
        losses = {"reconstruction": augmented.edit_size.mean(), "modulation": augmented.modulation_size.mean()}
        if settings.target_power_weight:
            trend = running_mean(main.movedim(1, -1), GAIN_SAMPLES).movedim(-1, 1)
            losses["target_power"] = moved_pulse_loss(main - trend, augmented.clips - trend[:, None], ratios)
        return augmented.clips / 255, ratios, losses
