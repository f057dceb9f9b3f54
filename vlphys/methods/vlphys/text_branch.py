"""All that VL-phys needs for its vision-text losses, and that prediction leaves on disk."""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...backbones.loading import new_tower
from ...backbones.towers import Encoded, VisionTower
from ...nn.augmentation import draw_distinct
from .config import VLPhysConfig
from .fusion import MLMHead, TextGuidedReconstruction
from .heads import SpectrumShift
from .losses import vision_text_loss
from .maps import CONTRAST
from .model import VLPhysModel
from .prompts import ratio_span, write_prompt

MLP_WIDTH = 256
MASKED_WORD_SHARE = 0.15


class Prompts(NamedTuple):
    """Encoded prompts: (prompts, joint_width) embeddings, and the (prompts, tokens, width) words with their mask."""

    joint: Tensor
    words: Tensor
    word_mask: Tensor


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
        encoder: Any = self.tower or self.ratio_mlp
        self.vision_to_joint = nn.Linear(vision.pooled_width, config.joint_width)
        self.text_to_joint = nn.Linear(encoder.pooled_width, config.joint_width)
        if settings.vtc_spectra and settings.vtc_weight:
            self.spectrum_shift = SpectrumShift(settings.negatives_per_map + 1, config.joint_width)
        if settings.reconstruction_weight:
            text_width = encoder.width if settings.tvr_text == "tokens" else encoder.pooled_width
            width = settings.tvr_width or vision.width
            self.reconstruction = TextGuidedReconstruction(vision.width, text_width, width, grid, vision.patch_size)
        if settings.mlm_weight:
            self.word_filler = MLMHead(encoder.width, vision.width, len(self.tower.word_embeddings.weight))

    def sentences(self, ratios: Tensor) -> list[str]:
        return [write_prompt(self.settings.template, row) for row in ratios.tolist()]

    def encode(self, ratios: Tensor) -> Prompts:
        """The prompts of (prompts, q) ratios."""
        if self.tower is None:
            (pooled, words), mask = self.ratio_mlp(ratios), torch.ones_like(ratios[:, :1])
        else:
            ids, mask = (tensor.to(ratios.device) for tensor in self.tower.tokenize(self.sentences(ratios)))
            pooled, words = self.tower(ids, mask)
        if self.settings.tvr_text == "summary":
            words, mask = pooled[:, None], mask[:, :1]
        return Prompts(self.text_to_joint(pooled), words, mask)

    def embed_images(self, network: VLPhysModel, encoded: Encoded) -> Tensor:
        """Encoded contrastive pictures in the joint space, (pictures, joint_width)."""
        embeddings = self.vision_to_joint(encoded.pooled)
        if not self.settings.vtc_spectra:
            return embeddings
        return embeddings + self.spectrum_shift(network.pulse_head(*encoded))

    def losses(self, network: VLPhysModel, pixel_values: Tensor, ratios: Tensor) -> dict[str, Tensor]:
        """For (batch * pairs, 3, height, width) contrastive pictures with (batch, pairs, q) ratios."""
        settings, pairs, losses = self.settings, ratios.shape[:2], {}
        distinct, ids = ratios.flatten(0, 1).unique(dim=0, return_inverse=True)
        prompts = Prompts(*(part.index_select(0, ids) for part in self.encode(distinct)))
        if settings.vtc_weight or settings.mlm_weight:
            encoded = network.vision(pixel_values)
        if settings.vtc_weight:
            embeddings = self.embed_images(network, encoded).unflatten(0, pairs), prompts.joint.unflatten(0, pairs)
            losses["vtc"] = vision_text_loss(*embeddings, ids.view(pairs), settings.vtc_temperature, settings.vtc_scope)
        if settings.mlm_weight:
            losses["mlm"] = self._masked_word_loss(ratios.flatten(0, 1), encoded.tokens)
        if settings.reconstruction_weight:
            losses["reconstruction"] = self._reconstruction_loss(network.vision, pixel_values, prompts)
        return losses

    def _reconstruction_loss(self, vision: VisionTower, pixel_values: Tensor, prompts: Prompts) -> Tensor:
        """L_r (equation 1), in units of the traces' variance."""
        patches = pixel_values[0, 0].numel() // vision.patch_size**2
        kept = max(1, round(patches * (1 - self.settings.mask_ratio)))
        visible = draw_distinct(patches, len(pixel_values), kept).to(pixel_values.device)
        rebuilt = self.reconstruction(vision(pixel_values, visible).tokens, visible, prompts.words, prompts.word_mask)
        return F.mse_loss(rebuilt.float(), (pixel_values - 0.5) / CONTRAST)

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
