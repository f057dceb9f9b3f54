"""VL-phys as it trains: the network with the modules that only its losses need, and how that is saved."""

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

from ..backbones.transformers_loading import load_tokenizer
from ..modeling.adapters import merged
from ..modeling.base import CHECKPOINT_FORMAT, Objective
from ..modeling.loading import HINT, load_adapter_folder
from ..modeling.losses import mean_where
from ..modeling.settings import require
from ..modeling.signals import standardise
from ..utils.hub import local_folder
from . import assembly
from .config import VLPhysConfig, VLPhysSettings
from .lfa_training import new_augmenter
from .model import RankHead, VLPhysModel
from .other_models import WaveformRankHead
from .other_text import VariantText
from .paper import PaperStep
from .presets import TINY_BACKBONE
from .step import POSITIVES, Step
from .text import TextBranch
from .variants import VariantStep, is_variant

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
        self.is_variant = is_variant(config)
        self.text: Any = None
        if settings.text:
            self.text = (VariantText if self.is_variant else TextBranch)(config, self.network)
        self.lfa: Any = new_augmenter(**config.lfa_sizes).requires_grad_(False) if config.lfa_sizes else None
        if settings.fr_weight and settings.rank_from == "spectra":
            self.rank_head: nn.Module = RankHead(settings.clip_frames)
        elif settings.fr_weight:
            self.rank_head = WaveformRankHead(POSITIVES + settings.num_negatives, settings.clip_frames)
        self.post_init()
        if getattr(self.network.pulse_head, "gate", None) is not None and not settings.trains_with_labels:
            self.network.pulse_head.gate.requires_grad_(False)
        if settings.freeze_encoders:
            for tower in self.towers:
                tower.requires_grad_(False)
        self._no_split_modules = {type(block).__name__ for tower in self.towers for block in tower.blocks}  # for FSDP

    @property
    def step(self) -> Any:
        if self.settings.view == "face":
            return PaperStep(self)
        return VariantStep(self) if self.is_variant else Step(self)

    @property
    def span_frames(self) -> int:
        return math.ceil(self.settings.max_speed * self.step.read_frames)

    def losses(self, clips: Tensor, ppg: Tensor, pseudo_label: Tensor | None = None) -> dict[str, Tensor]:
        if self.settings.only_labelled:
            return self.step.losses_on_labels_alone(clips, ppg, pseudo_label)
        needed = self.settings.loss_weights if self.training else self.settings.loss_weights | self.judged_weights
        return {name: loss for name, loss in self.step.losses(clips, ppg, pseudo_label).items() if name in needed}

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
        if config.left_out == assembly.IN_ADAPTER:
            require((folder / "adapter").is_dir(), f"{folder}: to train on, it needs its adapter/ folder; restore it")
            model: Any = merged(load_adapter_folder(folder / "adapter"))
            vars(model.config).update(vars(config))
            return model
        if config.left_out:
            model = super().from_pretrained(folder, *args, optional=(assembly.TEXT_ENCODER,), **kwargs)
            model._keys_to_ignore_on_save = assembly.bring_back(model, folder)
        else:
            model = super().from_pretrained(folder, *args, **kwargs)
        if model.text_tower and model.text_tower.has_tokenizer_files:
            model.text_tower.tokenizer = load_tokenizer(folder / "tokenizer")
        return model

    def save_pretrained(self, save_directory: Any, *args: Any, beside_adapter: bool = False, **kwargs: Any) -> None:
        weights = kwargs.get("state_dict") or self.state_dict()
        self._keys_to_ignore_on_save = assembly.leave_out(self, weights, beside_adapter)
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
                maps, pulse = self.step.maps_for_head(**batch)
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
        return assembly.with_adapter(self, peft_config) if self.settings.peft or peft_config else self

    @property
    def can_rebuild_base(self) -> bool:
        return self.settings.backbone != TINY_BACKBONE and not self.settings.init_from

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
        pairs = self.step.plain_pairs(clips[:, mirrored], clips.new_full((len(clips), 1), ratio))
        maps = self.text.embed(pairs)[:, 0]
        return F.normalize(maps, dim=-1) @ F.normalize(texts, dim=-1).T / settings.vtc_temperature

    @torch.no_grad()
    def diagnostics(self, batches: Iterable[Tensor]) -> dict[str, float]:
        if self.text is None or self.settings.negatives_per_map > 1 or self.settings.zero_shot:
            return {}
        found = [_prompt_figures(self, clips) for clips in batches]
        return {name: sum(figures[name] for figures in found) / len(found) for name in found[0]}

    def pictures(self, clips: Tensor) -> dict[str, Any]:
        from .plots import draw_all

        return draw_all(self, clips)


def _prompt_figures(objective: VLPhysObjective, clips: Tensor) -> dict[str, float]:
    """For pairs of every ratio: how often each is nearest to its own prompt, and L_r with it and with another's."""
    settings, text, figures = objective.settings, objective.text, {}
    ratios = clips.new_tensor(settings.all_ratios).expand(len(clips), -1)
    pairs = objective.step.plain_pairs(clips, ratios)
    prompts, ids = text.prompts_of(pairs.ratios)
    if settings.vtc_weight and not settings.constant_prompt:
        picked = (text.embed(pairs) @ F.normalize(prompts.joint[: ids.shape[1]], dim=-1).T).argmax(-1)
        is_visible = objective.step.is_visible(clips, ratios)
        figures["prompt_accuracy"] = mean_where((ids[0, picked] == ids).float(), is_visible).item()
    if settings.reconstruction_weight:
        for name, shift in (("true", 0), ("wrong", ids.shape[1] // 2)):
            with torch.random.fork_rng([]):  # the same patches are hidden both times
                rebuilt, target, _ = text.rebuild(objective.network, pairs, prompts.rolled(shift))
            figures[f"reconstruction_with_{name}_prompt"] = (
                F.mse_loss(rebuilt, target) / target.square().mean()
            ).item()
    return figures
