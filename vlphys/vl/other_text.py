"""The text branch as the paper has it, which rebuilds masked patches, and the paper's variants of it."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..backbones.towers import Encoded
from ..modeling.augmentation import draw_distinct
from .config import VLPhysConfig
from .maps import CONTRAST
from .model import VLPhysModel
from .prompts import light_prompt, ratio_span, write_prompt
from .text import InteractionBlocks, Pairs, Prompts, Rebuilt, TextBranch

MLP_WIDTH = 256
MASKED_WORD_SHARE = 0.15


class VariantText(TextBranch):
    """Each method does what its flag asks for, and otherwise what the default does."""

    def __init__(self, config: VLPhysConfig, network: VLPhysModel) -> None:
        super().__init__(config, network)
        if self.settings.view == "face":
            self.pooled_share = 1.0
        if "mlm" in self.settings.loss_weights:
            self.word_filler = MLMHead(self.tower.width, network.vision.width, len(self.tower.word_embeddings.weight))

    def add_encoder(self, config: VLPhysConfig) -> Any:
        if config.text_spec:
            return super().add_encoder(config)
        self.tower, self.ratio_mlp = None, RatioMLP(self.settings.negatives_per_map)
        return self.ratio_mlp

    def new_reconstruction(self, network: VLPhysModel, text_width: int, joint_width: int) -> nn.Module:
        if self.settings.tvr_text == "summary":
            text_width = self.text_to_joint.in_features
        if self.settings.tvr_target == "pulse":
            return super().new_reconstruction(network, text_width, joint_width)
        vision, width = network.vision, self.settings.tvr_width or network.vision.width
        return TextGuidedReconstruction(vision.width, text_width, width, network.grid, vision.patch_size)

    def prompts_of(self, ratios: Tensor) -> tuple[Prompts, Tensor]:
        if self.settings.constant_prompt:
            ratios = torch.full_like(ratios, self.settings.all_ratios[0])
        return super().prompts_of(ratios)

    def encode(self, ratios: Tensor) -> Prompts:
        if self.tower is not None:
            return super().encode(ratios)
        pooled, words = self.ratio_mlp(ratios)
        return Prompts(self.text_to_joint(pooled), words, torch.ones_like(ratios[:, :1]))

    def sentences(self, ratios: Tensor) -> list[str]:
        """The ratio 1 marks a pair in which only the light changes its pace."""
        return [light_prompt() if row == [1] else write_prompt(self.settings.template, row) for row in ratios.tolist()]

    def features(self, sentences: list[str]) -> tuple[Tensor, Tensor, Tensor]:
        pooled, words, mask = super().features(sentences) if self.settings.relative_prompts else self.read(sentences)
        if self.settings.tvr_text == "summary":
            return pooled, pooled[:, None], mask[:, :1]
        return pooled, words, mask

    def rebuild(self, network: VLPhysModel, pairs: Pairs, prompts: Prompts) -> Rebuilt:
        if self.settings.tvr_target == "map":
            return self._rebuild_masked_maps(network, pairs, prompts)
        batch = len(pairs.ratios)
        count = len(pairs.negatives) // batch  # a pair in which only the light changes has no negative
        prompts = Prompts(*(part.unflatten(0, (batch, -1))[:, :count].flatten(0, 1) for part in prompts))
        return super().rebuild(network, pairs._replace(ratios=pairs.ratios[:, :count]), prompts)

    def _rebuild_masked_maps(self, network: VLPhysModel, pairs: Pairs, prompts: Prompts) -> Rebuilt:
        """The paper's section 3.5: the encoder sees some patches of each contrastive map, and all are rebuilt."""
        pictures = network.map_maker.pixel_values(pairs.seen.maps.flatten(0, 1))
        patches = network.grid[0] * network.grid[1]
        kept = max(1, round(patches * (1 - self.settings.mask_ratio)))
        visible = draw_distinct(patches, len(pictures), kept).to(pictures.device)
        tokens = network.vision(pictures, visible).tokens
        rebuilt = self.reconstruction(tokens, visible, prompts.words, prompts.word_mask)
        return Rebuilt(rebuilt.float(), (pictures - 0.5) / CONTRAST, visible)

    def masked_word_loss(self, pairs: Pairs) -> Tensor:
        """The cross-entropy of filling in hidden words from the rest of the prompt and the map."""
        tokenizer, ratios, patches = self.tower.tokenizer, pairs.ratios.flatten(0, 1), pairs.seen.tokens.flatten(0, 1)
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


class TextGuidedReconstruction(nn.Module):
    """The paper's TVR: rebuilds a whole picture from its visible patches and the prompt."""

    def __init__(self, vision_width: int, text_width: int, width: int, grid: tuple[int, int], patch_size: int) -> None:
        super().__init__()
        self.grid, self.patch_size = grid, patch_size
        self.from_vision = nn.Identity() if width == vision_width else nn.Linear(vision_width, width)
        self.mask_token = nn.Parameter(0.02 * torch.randn(width))
        self.positions = nn.Parameter(0.2 * torch.randn(grid[0] * grid[1], width))
        self.interaction = InteractionBlocks(width, text_width)
        self.to_pixels = nn.Linear(width, 3 * patch_size**2)

    def forward(self, patches: Tensor, visible: Tensor, words: Tensor, word_mask: Tensor) -> Tensor:
        """Give (batch, 3, height, width) pictures.

        Args:
            patches: (batch, count, vision_width) features of the patches at the (batch, count) indices `visible`.
            words: (batch, tokens, text_width), real where the (batch, tokens) `word_mask` is 1.
        """
        patches = self.from_vision(patches)
        tokens = self.mask_token.to(patches.dtype).expand(len(patches), len(self.positions), -1)
        tokens = tokens.scatter(1, visible[..., None].expand_as(patches), patches) + self.positions
        tokens = self.interaction(tokens, words, memory_key_padding_mask=word_mask == 0)
        # The paper's 1 x 1 convolution and upsampling: each token becomes the pixels of its patch.
        pixels = self.to_pixels(tokens).view(len(tokens), *self.grid, 3, self.patch_size, self.patch_size)
        return pixels.permute(0, 3, 1, 4, 2, 5).flatten(4).flatten(2, 3)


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


class MLMHead(nn.Module):
    """Predicts masked words from the rest of the prompt and the picture's patches. It starts from random weights."""

    def __init__(self, text_width: int, vision_width: int, vocabulary: int) -> None:
        super().__init__()
        self.interaction = InteractionBlocks(text_width, vision_width)
        self.to_words = nn.Linear(text_width, vocabulary)

    def forward(self, words: Tensor, word_mask: Tensor, patches: Tensor, hidden: Tensor) -> Tensor:
        """The (hidden words, vocabulary) logits, for the (batch, tokens) places where `hidden` is true."""
        return self.to_words(self.interaction(words, patches, tgt_key_padding_mask=word_mask == 0)[hidden])
