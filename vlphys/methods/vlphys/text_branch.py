"""All that VL-phys needs for its vision-text losses, and that prediction leaves on disk."""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...backbones.frozen_blocks import FrozenBlocks
from ...backbones.loading import new_tower
from ...backbones.towers import Encoded, VisionTower
from ...nn.augmentation import draw_distinct, time_positions
from ...nn.context_maps import CORRECTED, VISIBLE
from ...nn.losses import mean_where
from ...nn.signals import standardise
from ...video.views import context
from .config import VLPhysConfig
from .fusion import MLMHead, PulseReconstruction, TextGuidedReconstruction
from .heads import SpectrumShift
from .losses import vision_text_loss
from .maps import CONTRAST
from .model import VLPhysModel
from .prompts import light_prompt, ratio_span, write_prompt
from .views.base import Pairs

MLP_WIDTH = 256
MASKED_WORD_SHARE = 0.15


class Prompts(NamedTuple):
    """Encoded prompts: (prompts, joint_width) embeddings, and the (prompts, tokens, width) words with their mask."""

    joint: Tensor
    words: Tensor
    word_mask: Tensor


class Rebuilt(NamedTuple):
    """(pairs, 3, rows, time) traces in units of their spread, and the patches that were `visible` if any were."""

    target: Tensor
    rebuilt: Tensor
    visible: Tensor | None

    @property
    def error(self) -> Tensor:
        """L_r (equation 1)."""
        return F.mse_loss(self.rebuilt, self.target)


def _read(network: VLPhysModel, pairs: Pairs) -> tuple[Encoded, Tensor]:
    if pairs.encoded is None or pairs.waveforms is None:
        pairs.encoded, pairs.waveforms = network.encode_maps(pairs.maps.flatten(0, 1))
    return pairs.encoded, pairs.waveforms


class RatioMLP(nn.Module):
    """The paper's light text encoder: five linear layers on the (prompts, q) ratios."""

    width = pooled_width = MLP_WIDTH

    def __init__(self, ratios: int) -> None:
        super().__init__()
        hidden = [layer for _ in range(4) for layer in (nn.GELU(), nn.Linear(MLP_WIDTH, MLP_WIDTH))]
        self.layers = nn.Sequential(nn.Linear(ratios, MLP_WIDTH), *hidden)

    def forward(self, ratios: Tensor) -> Encoded:
        pooled = F.layer_norm(self.layers(4 * ratios.log()), (MLP_WIDTH,))
        return Encoded(pooled, pooled[:, None])


class TextBranch(nn.Module):
    def __init__(self, config: VLPhysConfig, vision: VisionTower, grid: tuple[int, int]) -> None:
        super().__init__()
        self.settings = settings = config.read_settings()
        self.tower: Any = new_tower(config.text_spec) if config.text_spec else None
        self.ratio_mlp: Any = None if config.text_spec else RatioMLP(settings.negatives_per_map)
        if self.tower and config.bottleneck_width:
            self.tower.add_bottlenecks(config.bottleneck_width)
        if self.tower and settings.trained_text_blocks is not None:
            self.tower.train_last_blocks(settings.trained_text_blocks)
        self.frozen_blocks = FrozenBlocks()
        encoder: Any = self.tower or self.ratio_mlp
        self.vision_to_joint = nn.Linear(vision.pooled_width, config.joint_width)
        self.text_to_joint = nn.Linear(encoder.pooled_width, config.joint_width)
        if settings.uses("vtc_spectra") and settings.vtc_weight:
            self.spectrum_shift = SpectrumShift(settings.negatives_per_map + 1, config.joint_width)
        if settings.reconstruction_weight:
            text_width = encoder.width if settings.tvr_text == "tokens" else encoder.pooled_width
            width = settings.tvr_width or vision.width
            self.reconstruction: Any = (
                PulseReconstruction(vision.width, text_width, config.joint_width, width, settings.all_ratios)
                if settings.tvr_target == "pulse"
                else TextGuidedReconstruction(vision.width, text_width, width, grid, vision.patch_size)
            )
        if "mlm" in settings.loss_weights:
            self.word_filler = MLMHead(encoder.width, vision.width, len(self.tower.word_embeddings.weight))

    def sentences(self, ratios: Tensor) -> list[str]:
        template = self.settings.template
        return [light_prompt() if row == [1] else write_prompt(template, row) for row in ratios.tolist()]

    def encode(self, ratios: Tensor) -> Prompts:
        """The prompts of (prompts, q) ratios."""
        if self.tower is not None:
            return self.encode_sentences(self.sentences(ratios))
        pooled, words = self.ratio_mlp(ratios)
        return self._as_prompts(pooled, words, torch.ones_like(ratios[:, :1]))

    def encode_sentences(self, sentences: list[str]) -> Prompts:
        settings, device = self.settings, next(self.text_to_joint.parameters()).device
        if settings.relative_prompts:
            sentences = [*sentences, write_prompt(settings.template, [1] * settings.negatives_per_map)]
        ids, mask = (tensor.to(device) for tensor in self.tower.tokenize(sentences))
        if self.training and not settings.peft:
            pooled, words = self.frozen_blocks.encode(self.tower, ids, mask)
        else:
            pooled, words = self.tower(ids, mask)
        if settings.relative_prompts:
            pooled, words, mask = standardise(pooled[:-1] - pooled[-1]), words[:-1], mask[:-1]
        return self._as_prompts(pooled, words, mask)

    def _as_prompts(self, pooled: Tensor, words: Tensor, mask: Tensor) -> Prompts:
        if self.settings.tvr_text == "summary":
            words, mask = pooled[:, None], mask[:, :1]
        return Prompts(self.text_to_joint(pooled), words, mask)

    def encode_each_once(self, ratios: Tensor) -> tuple[Prompts, Tensor]:
        """The prompts of (batch, pairs, q) ratios, flattened, and (batch, pairs) ids that are equal where they are."""
        if self.settings.constant_prompt:
            ratios = torch.full_like(ratios, self.settings.all_ratios[0])
        distinct, ids = ratios.flatten(0, 1).unique(dim=0, return_inverse=True)
        return Prompts(*(part.index_select(0, ids) for part in self.encode(distinct))), ids.view(ratios.shape[:2])

    def embed_pairs(self, network: VLPhysModel, pairs: Pairs) -> Tensor:
        """The contrastive maps in the joint space, (batch, pairs, joint_width)."""
        encoded, waveforms = _read(network, pairs)
        embeddings = self.vision_to_joint(encoded.pooled)
        if self.settings.uses("vtc_spectra"):
            embeddings = network.view.pooled_share * embeddings + self.spectrum_shift(waveforms)
        return embeddings.unflatten(0, pairs.ratios.shape[:2])

    def losses(self, network: VLPhysModel, pairs: Pairs) -> dict[str, Tensor]:
        settings, losses = self.settings, {}
        prompts, ids = self.encode_each_once(pairs.ratios)
        if settings.vtc_weight:
            embeddings = self.embed_pairs(network, pairs), prompts.joint.unflatten(0, ids.shape)
            losses["vtc"] = vision_text_loss(*embeddings, ids, settings.vtc_temperature, settings.vtc_scope)
        if "mlm" in settings.loss_weights:
            losses["mlm"] = self._masked_word_loss(pairs.ratios.flatten(0, 1), _read(network, pairs)[0].tokens)
        if settings.reconstruction_weight:
            losses["reconstruction"] = self.rebuild(network, pairs, prompts).error
        return losses

    def rebuild(self, network: VLPhysModel, pairs: Pairs, prompts: Prompts) -> Rebuilt:
        """TVR's result for each pair, given its prompt."""
        if self.settings.tvr_target == "pulse":
            assert pairs.source is not None and pairs.targets is not None
            batch, count = pairs.targets.shape[:2]  # a pair in which only the light changes has no target
            prompts = Prompts(*(part.unflatten(0, (batch, -1))[:, :count].flatten(0, 1) for part in prompts))
            skin = pairs.targets.flatten(0, 1).flatten(1, 2)[:, context.SKIN]
            patches, waveforms = (part.repeat_interleave(count, dim=0) for part in pairs.source)
            rebuilt = self.reconstruction(patches, waveforms, prompts, skin.shape[-1])
            # A faster negative ends with beats that the positives do not hold.
            is_known = time_positions(pairs.ratios[:, :count].flatten(), skin.shape[-1]) < waveforms.shape[-1]
            shown = (skin[:, :, VISIBLE, None] * is_known[:, None, None])[:, None]
            target, rebuilt = torch.broadcast_tensors(shown * skin[:, None, :, CORRECTED], shown * rebuilt)
            return Rebuilt(target.flatten(1, 2).transpose(1, 2), rebuilt.flatten(1, 2).transpose(1, 2), None)
        images = network.map_maker.pixel_values(pairs.maps.flatten(0, 1))
        patches = network.grid[0] * network.grid[1]
        kept = max(1, round(patches * (1 - self.settings.mask_ratio)))
        visible = draw_distinct(patches, len(images), kept).to(images.device)
        rebuilt = self.reconstruction(network.vision(images, visible).tokens, visible, prompts.words, prompts.word_mask)
        return Rebuilt((images - 0.5) / CONTRAST, rebuilt.float(), visible)

    def diagnostics(self, network: VLPhysModel, pairs: Pairs, shown: Tensor) -> dict[str, float]:
        """For pairs of every ratio: how often each is nearest to its own prompt, and L_r with it and with another's.

        Only the (batch, pairs) that are `shown` count for the first, as the others' pulse lies outside their map.
        """
        figures, (prompts, ids) = {}, self.encode_each_once(pairs.ratios)
        if self.settings.vtc_weight and not self.settings.constant_prompt:
            choices = F.normalize(prompts.joint[: ids.shape[1]], dim=-1)
            picked = (self.embed_pairs(network, pairs) @ choices.T).argmax(-1)
            figures["prompt_accuracy"] = mean_where((ids[0, picked] == ids).float(), shown).item()
        if self.settings.reconstruction_weight:
            for name, shift in (("true", 0), ("wrong", ids.shape[1] // 2)):
                with torch.random.fork_rng([]):  # the same patches are hidden both times
                    rebuilt = self.rebuild(network, pairs, Prompts(*(part.roll(shift, 0) for part in prompts)))
                figures[f"reconstruction_with_{name}_prompt"] = (rebuilt.error / rebuilt.target.square().mean()).item()
        return figures

    def _masked_word_loss(self, ratios: Tensor, patches: Tensor) -> Tensor:
        tokenizer = self.tower.tokenizer
        batch = tokenizer(self.sentences(ratios), padding=True, return_offsets_mapping=True, return_tensors="pt")
        starts, ends = batch["offset_mapping"].unbind(-1)
        if self.settings.mlm == "ratio":
            spans = torch.tensor([ratio_span(self.settings.template, row) for row in ratios.tolist()])
            hidden = (ends > spans[:, :1]) & (starts < spans[:, 1:])
        else:
            chances = torch.rand(starts.shape).masked_fill(ends == starts, 2)  # special tokens span no characters
            hidden = (chances < MASKED_WORD_SHARE) | (chances == chances.amin(1, keepdim=True))
        ids, mask, hidden = (x.to(patches.device) for x in (batch["input_ids"], batch["attention_mask"], hidden))
        words = self.tower(ids.masked_fill(hidden, tokenizer.mask_token_id), mask).tokens
        return F.cross_entropy(self.word_filler(words, mask, patches, hidden).float(), ids[hidden])
