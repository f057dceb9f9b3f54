"""Training VL-phys: the views of each clip, and the losses over them."""

import logging
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from tqdm import tqdm

from ...backbones.transformers_loading import load_tokenizer
from ...modeling.adapters import load_adapter_folder, merged
from ...modeling.base import CHECKPOINT_FORMAT, Objective
from ...modeling.loading import HINT
from ...modeling.settings import require
from ...nn.losses import (
    agreement_loss,
    band_loss,
    equivariance_loss,
    frequency_contrastive_loss,
    frequency_ratio_loss,
    pearson_loss,
    self_training_loss,
    shifted_to_match,
)
from ...nn.signals import FFT_SIZE, standardise
from ...utils.hub import local_folder
from ..lfa.model import new_augmenter
from . import adapters, assembly, left_out
from .config import VLPhysConfig, VLPhysSettings
from .heads import RankHead
from .losses import frequency_ranking_loss
from .model import VLPhysModel
from .presets import TINY_BACKBONE
from .text_branch import TextBranch
from .views.base import POSITIVES, Pairs

logger = logging.getLogger(__name__)

FITTED_HEAD_LR_SHARE = 1 / 8


class VLPhysObjective(Objective):
    config_class = VLPhysConfig
    may_be_new = (".prompts.", ".bottlenecks.", "word_filler.", "rank_head.", "spectrum_shift.", "reconstruction.")
    auxiliary_losses = ("vtc", "reconstruction", "mlm", "fr")
    supports_activation_checkpointing = True
    _supports_sdpa = True

    def __init__(self, config: VLPhysConfig) -> None:
        super().__init__(config)
        settings = self.settings
        self.network = VLPhysModel(config)
        self.pretrained_digests: dict[str, str] = {}  # of the text encoder's weights on the Hub, by name
        self.text: Any = TextBranch(config, self.network.vision, self.network.grid) if settings.text else None
        self.lfa: Any = new_augmenter(**config.lfa_sizes).requires_grad_(False) if config.lfa_sizes else None
        if settings.fr_weight:
            self.rank_head = RankHead(settings.rank_from, POSITIVES + settings.num_negatives, settings.clip_frames)
        self.post_init()
        if getattr(self.network.pulse_head, "gate", None) is not None and not settings.trains_with_labels:
            self.network.pulse_head.gate.requires_grad_(False)
        for tower in self.towers if settings.freeze_encoders else []:
            tower.requires_grad_(False)
        self._no_split_modules = {type(block).__name__ for tower in self.towers for block in tower.blocks}  # for FSDP

    @classmethod
    def build(cls, settings: VLPhysSettings) -> Self:
        return assembly.from_backbone(cls, settings)

    @classmethod
    def build_from(cls, earlier: Self, settings: VLPhysSettings) -> Self:
        return assembly.from_earlier(cls, earlier, settings)

    @classmethod
    def from_pretrained(cls, pretrained_model_name_or_path: Any, *args: Any, **kwargs: Any) -> Self:
        folder = local_folder(pretrained_model_name_or_path, HINT, kwargs.pop("revision", None))
        config = VLPhysConfig.from_pretrained(folder)
        if config.left_out == left_out.IN_ADAPTER:
            require((folder / "adapter").is_dir(), f"{folder}: to train on, it needs its adapter/ folder; restore it")
            model: Any = merged(load_adapter_folder(folder / "adapter"))
            vars(model.config).update(vars(config))
            return model
        if config.left_out:
            model = super().from_pretrained(folder, *args, optional=(left_out.TEXT_ENCODER,), **kwargs)
            model._keys_to_ignore_on_save = left_out.bring_back(model, folder)
        else:
            model = super().from_pretrained(folder, *args, **kwargs)
        if model.text_tower and model.text_tower.has_tokenizer_files:
            model.text_tower.tokenizer = load_tokenizer(folder / "tokenizer")
        return model

    def save_pretrained(self, save_directory: Any, *args: Any, beside_adapter: bool = False, **kwargs: Any) -> None:
        weights = kwargs.get("state_dict") or self.state_dict()
        self._keys_to_ignore_on_save = left_out.leave_out(self, weights, beside_adapter)
        self.config.format_version = CHECKPOINT_FORMAT
        super().save_pretrained(save_directory, *args, **kwargs)

    def save_beside_adapter(self, folder: Path) -> None:
        self.save_pretrained(folder, beside_adapter=True)

    def save_extras(self, folder: Path) -> None:
        if self.text_tower and self.text_tower.has_tokenizer_files:
            self.text_tower.tokenizer.save_pretrained(folder / "tokenizer")

    @property
    def text_tower(self) -> Any:
        return self.text.tower if self.text else None

    @property
    def towers(self) -> list[Any]:
        return [tower for tower in (self.network.vision, self.text_tower) if tower]

    @property
    def ablated_encoder(self) -> nn.Module:
        return self.network.vision

    @torch.no_grad()
    def fit_head(self, batches: Iterable[dict[str, Tensor]]) -> None:
        """The token head starts as the linear probe that gives the skin's corrected green."""
        head, maker, settings = self.network.pulse_head, self.network.map_maker, self.settings
        if settings.head != "tokens" or head.is_fitted:
            return
        was_training, patches, waveforms = self.training, [], []
        self.eval()
        logger.info("Fitting the head to the encoder's tokens")
        with tqdm(desc="Fitting the head", total=head.clips_needed, unit="clip", leave=False, disable=None) as bar:
            for batch in batches:
                maps, pulse = self.network.view.probe_maps(self.network, **batch)
                patches.append(self.network.vision(maker.pixel_values(maps)).tokens.cpu())
                waveforms.append(standardise(pulse).cpu())
                bar.update(len(maps))
                if sum(map(len, patches)) >= head.clips_needed:
                    break
        head.fit(torch.cat(patches), torch.cat(waveforms))
        self.train(was_training)

    def learning_rate_factor(self, name: str) -> float:
        """The parts that start from random weights learn faster than the encoders. The token head starts fitted."""
        if ".vision." in f".{name}" or ".tower." in name:
            return 1.0
        is_fitted = "pulse_head." in name and self.settings.head == "tokens"
        return self.settings.head_lr_factor * (FITTED_HEAD_LR_SHARE if is_fitted else 1)

    def activation_checkpointing_enable(self, *args: Any, **kwargs: Any) -> None:
        """Recompute the vision blocks in the backward pass. The few prompts cost the text tower next to nothing."""
        self.network.vision.checkpoint_blocks = True

    def with_adapter(self, peft_config: Any = None) -> nn.Module:
        return adapters.with_adapter(self, peft_config) if self.settings.peft or peft_config else self

    @property
    def can_rebuild_base(self) -> bool:
        return self.settings.backbone != TINY_BACKBONE and not self.settings.init_from

    @property
    def span_frames(self) -> int:
        return math.ceil(self.settings.max_speed * self._read_frames)

    @property
    def _read_frames(self) -> int:
        return self.network.view.read_frames(has_lfa=self.lfa is not None)

    def losses(self, clips: Tensor, ppg: Tensor, pseudo_label: Tensor | None = None) -> dict[str, Tensor]:
        settings, network = self.settings, self.network
        span = network.view.at_random_speeds(clips, ppg, pseudo_label, self._read_frames)
        if settings.only_labelled:
            maps = network.view.augmented_maps(network, span.clips)
            return {"pearson": self._pearson(network.read_maps(maps), span.ppg)}
        views = network.view.read(network, span, self.lfa)
        positive, negative, ratios = views.positive, views.negative, views.ratios
        size = FFT_SIZE if settings.padded_spectra else settings.clip_frames
        recipes = {
            "fc": lambda: frequency_contrastive_loss(
                positive, negative, settings.fc_temperature, settings.fc_distance, size
            ),
            "fr": lambda: frequency_ranking_loss(
                self.rank_head(positive, negative), F.pad(ratios, (POSITIVES, 0), value=1.0)
            ),
            "afr": lambda: frequency_ratio_loss(positive, negative, ratios),
            "equivariance": lambda: equivariance_loss(positive[:, 0], views.warped, views.warps),
            "agreement": lambda: agreement_loss(positive[:, 0], positive[:, 1]),
            "self_training": lambda: self_training_loss(*views.supervised),
            "band": lambda: band_loss(positive),
            "pearson": lambda: self._pearson(positive, span.ppg[:, None, : settings.clip_frames]),
        }
        needed = settings.loss_weights.keys() | (() if self.training else self.judged_weights.keys())
        losses = {name: recipe() for name, recipe in recipes.items() if name in needed}
        return losses if self.text is None else losses | self.text.losses(self.network, views.pairs)

    @property
    def judged_weights(self) -> dict[str, float]:
        """Losses on frequency alone hardly fall as a waveform gets cleaner. Its distance from the pseudo-label does."""
        settings = self.settings
        if settings.needs_pseudo_labels and not (settings.self_training_weight or settings.trains_with_labels):
            return {"self_training": 1.0}
        return super().judged_weights

    def get_text_features(self, prompts: str | Sequence[str]) -> Tensor:
        """(prompts, joint_width) embeddings of sentences, in the space that they share with contrastive maps."""
        require(self.text_tower, "this model has no text encoder; train one without --no_text or --text_encoder mlp")
        return self.text.encode_sentences([prompts] if isinstance(prompts, str) else list(prompts)).joint

    def score_prompts(self, clips: Tensor, ratio: float, prompts: str | Sequence[str]) -> Tensor:
        """(clips, prompts) logits of how well each sentence describes each clip's contrastive map.

        Args:
            clips: (clips, clip_frames, *crop.shape) from the processor.
            ratio: How many times as fast as on the left the pulse beats on the map's right side.
        """
        settings, texts = self.settings, self.get_text_features(prompts)
        require(settings.vtc_weight and settings.negatives_per_map == 1, "scoring prompts needs L_vtc, and --q 1")
        require(0 < ratio <= max(settings.all_ratios), f"ratio {ratio}: give up to {max(settings.all_ratios):g}")
        mirrored = np.pad(np.arange(clips.shape[1]), (0, max(self.span_frames - clips.shape[1], 0)), mode="reflect")
        pairs = self.plain_pairs(clips[:, mirrored], clips.new_full((len(clips), 1), ratio))
        maps = self.text.embed_pairs(self.network, pairs)[:, 0]
        return F.normalize(maps, dim=-1) @ F.normalize(texts, dim=-1).T / settings.vtc_temperature

    def _pearson(self, waveforms: Tensor, ppg: Tensor) -> Tensor:
        return pearson_loss(waveforms, shifted_to_match(ppg, waveforms, self.settings.max_lag_s))

    def plain_pairs(self, clips: Tensor, ratios: Tensor) -> Pairs:
        """The pairs of (batch, k) ratios without any augmentation, for checks and pictures."""
        return self.network.view.plain_pairs(self.network, clips, ratios, self.lfa)

    @torch.no_grad()
    def diagnostics(self, batches: Iterable[Tensor]) -> dict[str, float]:
        """Whether the words carry something: see `TextBranch.diagnostics`."""
        settings = self.settings
        if self.text is None or settings.negatives_per_map > 1 or settings.zero_shot:
            return {}
        choices, found = torch.tensor(settings.all_ratios, device=self.device), []
        for clips in batches:
            ratios = choices.expand(len(clips), -1)
            shown = self.network.view.is_visible(clips, ratios)
            found.append(self.text.diagnostics(self.network, self.plain_pairs(clips, ratios), shown))
        return {name: sum(figures[name] for figures in found) / len(found) for name in found[0]}

    def pictures(self, clips: Tensor) -> dict[str, Any]:
        from .plots import draw_all

        return draw_all(self, clips)
