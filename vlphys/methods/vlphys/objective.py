"""Training VL-phys: the views of each clip, and the losses over them."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...backbones.transformers_loading import load_tokenizer
from ...modeling.base import Objective
from ...modeling.loading import HINT
from ...nn.augmentation import SYMMETRIES, draw_distinct, draw_ratios, flip_or_rotate, resample, time_positions
from ...nn.losses import frequency_contrastive_loss, frequency_ratio_loss, pearson_loss
from ...nn.signals import sample_at
from ...utils.hub import local_folder
from ..lfa.estimators import pulse_hz
from ..lfa.network import FrequencyAugmenter
from . import adapters, assembly
from .config import TINY_BACKBONE, VLPhysConfig, VLPhysSettings
from .heads import RankHead
from .losses import band_loss, equivariance_loss, frequency_ranking_loss
from .maps import contrastive_maps
from .model import VLPhysModel
from .text_branch import TextBranch

POSITIVES = 2
MAX_SHIFT = 24  # samples
MAX_WARP_SPEED = 2.0  # of the equivariance loss's view; its inverse is the slowest
PLAUSIBLE_HZ = (0.75, 2.8)


class VLPhysObjective(Objective):
    config_class = VLPhysConfig
    may_be_new = (".prompts.", ".bottlenecks.", "word_filler.", "rank_head.", "spectrum_shift.", "reconstruction.")
    supports_activation_checkpointing = True
    _supports_sdpa = True

    def __init__(self, config: VLPhysConfig) -> None:
        super().__init__(config)
        settings = self.settings
        self.network = VLPhysModel(config)
        self.text: Any = TextBranch(config, self.network.vision, self.network.grid) if settings.text else None
        self.lfa = FrequencyAugmenter(**config.lfa_sizes).requires_grad_(False) if config.lfa_sizes else None
        if settings.fr_weight:
            self.rank_head = RankHead(settings.rank_from, POSITIVES + settings.num_negatives, settings.clip_frames)
        self.post_init()
        self._no_split_modules = {type(tower.blocks[0]).__name__ for tower in self.towers}  # FSDP wraps these

    @classmethod
    def build(cls, settings: VLPhysSettings) -> Self:
        return assembly.from_backbone(cls, settings)

    @classmethod
    def build_from(cls, earlier: Self, settings: VLPhysSettings) -> Self:
        return assembly.from_earlier(cls, earlier, settings)

    @classmethod
    def from_pretrained(cls, pretrained_model_name_or_path: Any, *args: Any, **kwargs: Any) -> Self:
        folder = local_folder(pretrained_model_name_or_path, HINT, kwargs.pop("revision", None))
        model = super().from_pretrained(folder, *args, **kwargs)
        if model.text_tower and model.text_tower.has_tokenizer_files:
            model.text_tower.tokenizer = load_tokenizer(folder / "tokenizer")
        return model

    def save_extras(self, folder: Path) -> None:
        if self.text_tower and self.text_tower.has_tokenizer_files:
            self.text_tower.tokenizer.save_pretrained(folder / "tokenizer")

    @property
    def text_tower(self) -> Any:
        return self.text.tower if self.text else None

    @property
    def towers(self) -> list[Any]:
        return [tower for tower in (self.network.vision, self.text_tower) if tower]

    def activation_checkpointing_enable(self, *args: Any, **kwargs: Any) -> None:
        """Recompute the vision blocks in the backward pass. The few prompts cost the text tower next to nothing."""
        self.network.vision.checkpoint_blocks = True

    def with_adapter(self) -> nn.Module:
        return adapters.with_adapter(self) if self.settings.peft else self

    @property
    def can_rebuild_base(self) -> bool:
        return self.settings.backbone != TINY_BACKBONE and not self.settings.init_from

    @property
    def span_frames(self) -> int:
        return math.ceil(self.settings.max_speed * self._read_frames)

    @property
    def _read_frames(self) -> int:
        """The samples of a clip that its fastest view reads."""
        if self.settings.only_labelled:
            return self.settings.clip_frames
        return math.ceil(max(MAX_WARP_SPEED, *self.settings.all_ratios) * self.settings.clip_frames)

    @torch.no_grad()
    def _vary_speed(self, clips: Tensor, ppg: Tensor) -> tuple[Tensor, Tensor]:
        """Without this, the rates of a few people can be learned by heart. The pulse is kept plausible."""
        limit, hertz = self.settings.max_speed, pulse_hz(clips[:, : self.settings.clip_frames])
        slowest, fastest = ((edge / hertz).clamp(1 / limit, limit).log() for edge in PLAUSIBLE_HZ)
        speeds = torch.lerp(slowest, fastest, torch.rand(len(clips)).to(slowest)).exp()
        positions = time_positions(speeds, self._read_frames)
        return resample(clips, positions[:, None])[:, 0], sample_at(ppg, positions)

    @torch.no_grad()
    def negative_clips(self, clips: Tensor, ratios: Tensor) -> Tensor:
        """(batch, span_frames, size, size, 3) and (batch, k) to (batch, k, clip_frames, size, size, 3)."""
        frames = self.settings.clip_frames
        if self.lfa is not None:
            return self.lfa(clips[:, :frames], ratios).clips
        return resample(clips, time_positions(ratios, frames))

    def losses(self, clips: Tensor, ppg: Tensor) -> dict[str, Tensor]:
        settings, maker, frames = self.settings, self.network.map_maker, self.settings.clip_frames
        if settings.max_speed > 1:
            clips, ppg = self._vary_speed(clips, ppg)
        ratios = draw_ratios(settings.all_ratios, len(clips), settings.num_negatives).to(clips.device)
        symmetries = draw_distinct(SYMMETRIES, len(clips), POSITIVES)
        if settings.only_labelled:  # needs no other view
            return {
                "pearson": pearson_loss(
                    self.network.read_maps(flip_or_rotate(maker.maps(clips), symmetries[:, 0])), ppg
                )
            }
        original, negatives = maker.maps(clips[:, :frames]), maker.maps(self.negative_clips(clips, ratios))
        warps = self._draw_time_warps(len(clips)).to(clips.device)

        views = [flip_or_rotate(original, column)[:, None] for column in symmetries.T]
        views += [flip_or_rotate(negatives, symmetries[:, 0], dim=2)]
        views += (
            [flip_or_rotate(maker.maps(resample(clips, warps)), symmetries[:, 1], dim=2)]
            if settings.equivariance_weight
            else []
        )
        waveforms = self.network.read_maps(torch.cat(views, dim=1).flatten(0, 1)).unflatten(0, (len(clips), -1))
        ranked = POSITIVES + settings.num_negatives
        positive, negative, moved = waveforms.tensor_split([POSITIVES, ranked], dim=1)

        recipes = {
            "fc": lambda: frequency_contrastive_loss(positive, negative, settings.fc_temperature, settings.fc_distance),
            "fr": lambda: frequency_ranking_loss(
                self.rank_head(waveforms[:, :ranked]), F.pad(ratios, (POSITIVES, 0), value=1.0)
            ),
            "afr": lambda: frequency_ratio_loss(positive, negative, ratios),
            "equivariance": lambda: equivariance_loss(positive[:, 0], moved, warps),
            "band": lambda: band_loss(positive),
            "pearson": lambda: pearson_loss(positive, ppg[:, None, :frames]),
        }
        losses = {name: recipe() for name, recipe in recipes.items() if name in settings.loss_weights}
        if self.text is not None:
            losses |= self.text.losses(self.network, *self.vision_text_pairs(original, negatives, ratios, symmetries))
        return losses

    def _draw_time_warps(self, clips: int) -> Tensor:
        """(clips, 2, clip_frames) positions: of a shifted view and of a resampled one."""
        speeds = torch.stack([torch.ones(clips), MAX_WARP_SPEED ** (2 * torch.rand(clips) - 1)], dim=1)
        shifts = torch.stack([torch.randint(MAX_SHIFT + 1, (clips,)), torch.zeros(clips)], dim=1)
        return time_positions(speeds, self.settings.clip_frames, shifts)

    def vision_text_pairs(
        self, original: Tensor, negatives: Tensor, ratios: Tensor, symmetries: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Each positive view joined with each negative: (batch * pairs, 3, height, width) and (batch, pairs, q) ratios.

        Both sides of a picture are turned alike, so that a row is one region throughout.
        """
        count = ratios.shape[1]
        members = (torch.arange(count)[:, None] + torch.arange(self.settings.negatives_per_map)) % count
        joined = contrastive_maps(original, negatives, members)
        maps = torch.cat([flip_or_rotate(joined, column, dim=2) for column in symmetries.T], dim=1)
        return self.network.map_maker.pixel_values(maps.flatten(0, 1)), ratios[:, members].repeat(
            1, symmetries.shape[1], 1
        )

    @torch.no_grad()
    def diagnostics(self, batches: Iterable[Tensor]) -> dict[str, float]:
        """How often a contrastive map is nearest to its own prompt, among those of all the ratios."""
        settings, maker = self.settings, self.network.map_maker
        if not settings.vtc_weight or settings.negatives_per_map > 1 or settings.zero_shot:
            return {}
        choices = torch.tensor(settings.all_ratios, device=self.device)
        prompts = F.normalize(self.text.encode(choices[:, None]).joint, dim=-1)
        hits = []
        for clips in batches:
            ratios, unchanged = choices.expand(len(clips), -1), torch.zeros(len(clips), 1, dtype=torch.long)
            original = maker.maps(clips[:, : settings.clip_frames])
            pixel_values, _ = self.vision_text_pairs(
                original, maker.maps(self.negative_clips(clips, ratios)), ratios, unchanged
            )
            picked = (self.text.embed_images(self.network, self.network.vision(pixel_values)) @ prompts.T).argmax(1)
            hits.append(choices[picked] == ratios.flatten())
        return {"prompt_accuracy": torch.cat(hits).float().mean().item()}
