"""The step under the flags that change it, which are mostly the paper's ablations."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..modeling.augmentation import time_positions
from ..modeling.losses import equivariance_loss, frequency_ratio_loss
from ..modeling.signals import FFT_SIZE, dot_products, spectrum
from ..video.views import context
from .augmentation import PulseClips, augment, flickering
from .config import VLPhysConfig
from .lfa import ContextAugmenter
from .losses import frequency_contrastive_loss
from .step import Step
from .text import Pairs

# With these values, and the LFA of the context view, a run takes `Step` and `TextBranch` themselves.
NO_VARIANT = {
    "view": "context",
    "negatives_per_map": 1,
    "light_pairs": False,
    "fc_distance": "sum",
    "padded_spectra": True,
    "afr_weight": 0,
    "text_encoder": "backbone",
    "relative_prompts": True,
    "constant_prompt": False,
    "tvr_target": "pulse",
    "tvr_text": "tokens",
    "mlm": "off",
    "only_labelled": False,
}


def is_variant(config: VLPhysConfig) -> bool:
    settings, lfa_view = config.read_settings(), (config.lfa_sizes or {}).get("view")
    return lfa_view != "context" or any(getattr(settings, name) != value for name, value in NO_VARIANT.items())


class VariantStep(Step):
    """Each method does what its flag asks for, and otherwise what the default does."""

    def __init__(self, objective: Any) -> None:
        super().__init__(objective)
        self.side_frames = self.frames // (self.settings.negatives_per_map + 1)
        self.left_frames = self.frames - self.settings.negatives_per_map * self.side_frames
        # Resampled negatives are warps in time already, so they serve the equivariance loss.
        self.negatives_are_warps = self.lfa is None and self.settings.view == "context"
        if self.negatives_are_warps:
            self.has_warped_copy = False

    def losses_on_labels_alone(self, clips: Tensor, ppg: Tensor, pseudo_label: Tensor | None) -> dict[str, Tensor]:
        """The whole step of a supervised run, which needs no negatives."""
        span = self.at_random_speeds(clips, ppg, pseudo_label)
        _, waveforms = self.network.encode_maps(self.augmented_maps(span.clips))
        return {"pearson": self.label_loss(waveforms, span.ppg)}

    def augmented_maps(self, clips: Tensor) -> Tensor:
        return self.network.map_maker.maps(augment(clips, self.settings.nuisance_chance))

    def move_pulse(self, span: PulseClips, ratios: Tensor) -> PulseClips:
        """`--negatives resample`, or the published LFA. Both give only the side that a contrastive map shows."""
        if isinstance(self.lfa, ContextAugmenter):
            return super().move_pulse(span, ratios)
        count, width = ratios.shape[1], self.side_frames
        if self.lfa is None:
            resampled = span.read_at(time_positions(ratios, width).flatten(1))
            return resampled.each(lambda part: part.unflatten(1, (count, width)).flatten(0, 1))
        # It edits the skin as if it were a crop, and does not say what pulse it put in.
        original = span.clips[:, : self.frames]
        clips = original[:, None].repeat(1, count, 1, 1, 1, 1)
        clips[:, :, :, : context.BANDS, :, :3] = self.lfa(original[:, :, : context.BANDS, :, :3], ratios).clips
        unknown = clips.new_full((len(clips) * count, width), torch.nan)
        return PulseClips(clips[:, :, :width].flatten(0, 1), unknown, unknown)

    def pairs(self, original: PulseClips, negatives: PulseClips, ratios: Tensor) -> tuple[PulseClips, Tensor]:
        """`--negatives_per_map`: several negatives follow the clip, in equal parts."""
        members, sides = self.members(ratios), negatives.cut(0, self.side_frames)
        pairs = original.cut(self.frames - self.left_frames, self.frames).repeated(len(members))
        for column in members.T:
            rows = (torch.arange(len(ratios))[:, None] * len(members) + column).flatten()
            pairs = pairs.followed_by(PulseClips(*(part[rows] for part in sides)))
        return pairs, ratios[:, members]

    def members(self, ratios: Tensor) -> Tensor:
        """(k, negatives_per_map) the negatives in each pair, from left to right. Each negative leads one pair."""
        count = ratios.shape[1]
        return (torch.arange(count)[:, None] + torch.arange(self.settings.negatives_per_map)) % count

    def augmented_pairs(self, original: PulseClips, negatives: PulseClips, ratios: Tensor) -> tuple[PulseClips, Tensor]:
        """`--light_pairs`: one more pair for each clip, with the ratio 1, in which only a lamp changes its pace."""
        pairs, pair_ratios = super().augmented_pairs(original, negatives, ratios)
        if not self.settings.light_pairs:
            return pairs, pair_ratios
        lit = original._replace(clips=flickering(original.clips))
        by_clip = pairs.each(lambda part: part.unflatten(0, ratios.shape))
        joined = (torch.cat([own, more[:, None]], dim=1).flatten(0, 1) for own, more in zip(by_clip, lit, strict=True))
        return PulseClips(*joined), F.pad(pair_ratios, (0, 0, 0, 1), value=1.0)

    def right_sides(self, pair_waveforms: Tensor, ratios: Tensor) -> Tensor:
        return pair_waveforms[:, : ratios.shape[1], self.left_frames : self.left_frames + self.side_frames]

    def frequency_losses(self, positives: Tensor, negatives: Tensor, ratios: Tensor) -> dict[str, Tensor]:
        settings, losses = self.settings, super().frequency_losses(positives, negatives, ratios)
        temperature, size = settings.fc_temperature, FFT_SIZE if settings.padded_spectra else self.frames
        if settings.fc_distance == "cosine":
            losses["fc"] = cosine_contrastive_loss(positives, negatives, temperature, size)
        else:
            losses["fc"] = frequency_contrastive_loss(positives, negatives, temperature, settings.fc_distance, size)
        if settings.afr_weight:
            losses["afr"] = frequency_ratio_loss(positives, negatives, ratios)
        if self.negatives_are_warps:
            warps = time_positions(ratios, self.side_frames)
            losses["equivariance"] = equivariance_loss(positives[:, 0], negatives, warps)
        return losses

    def text_losses(self, pairs: Pairs) -> dict[str, Tensor]:
        losses = super().text_losses(pairs)
        if "mlm" in self.settings.loss_weights:
            losses["mlm"] = self.text.masked_word_loss(pairs)
        return losses

    @property
    def read_frames(self) -> int:
        if self.settings.only_labelled:
            return self.frames
        if self.negatives_are_warps:  # half of each is shown
            return math.ceil(max(1, max(self.settings.all_ratios) / 2) * self.frames)
        return super().read_frames


def cosine_contrastive_loss(positives: Tensor, negatives: Tensor, temperature: float, size: int) -> Tensor:
    """L_fc as the authors' code has it: InfoNCE on the cosine similarity of the spectra."""
    own, others = (F.normalize(spectrum(waveforms, size=size)[1], dim=-1) for waveforms in (positives, negatives))
    together = (own[:, :1] * own[:, 1:]).sum(-1, keepdim=True).expand(-1, 2, 1)
    return -(torch.cat([together, dot_products(own, others)], dim=-1) / temperature).log_softmax(-1)[..., 0].mean()
