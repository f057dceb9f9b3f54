"""The modules in which one modality attends to the other: TVR in two forms, and the MLM head."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...nn.augmentation import time_positions
from ...nn.signals import sample_at, standardise
from ...video.views import context

BLOCKS = 3


class InteractionBlocks(nn.Module):
    """Three blocks of self-attention, cross-attention and a feed-forward layer, each after a layer norm."""

    def __init__(self, width: int, context_width: int) -> None:
        super().__init__()
        heads = next(count for count in range(max(width // 64, 2), 0, -1) if width % count == 0)
        self.from_context = nn.Linear(context_width, width)
        self.blocks = nn.ModuleList(
            nn.TransformerDecoderLayer(width, heads, 2 * width, 0.0, "gelu", batch_first=True, norm_first=True)
            for _ in range(BLOCKS)
        )
        self.norm = nn.LayerNorm(width)

    def forward(self, tokens: Tensor, context: Tensor, **padding_masks: Tensor) -> Tensor:
        context = self.from_context(context)
        for block in self.blocks:
            tokens = block(tokens, context, **padding_masks)
        return self.norm(tokens)


class TextGuidedReconstruction(nn.Module):
    """TVR: rebuilds a whole picture from its visible patches and the prompt."""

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


class PulseReconstruction(nn.Module):
    """TVR for the pulse band: rebuilds the hidden negative of a pair from each positive and the prompt.

    Only the prompt can say how fast the hidden side beats, and only the original holds the pulse and where it shows.
    """

    def __init__(self, vision_width: int, text_width: int, joint_width: int, width: int, speeds: list[float]) -> None:
        super().__init__()
        self.speeds = speeds
        self.from_vision, self.from_prompt = nn.Linear(vision_width, width), nn.Linear(joint_width, width)
        self.interaction = InteractionBlocks(width, text_width)
        self.to_speed, self.to_strengths = nn.Linear(2 * width, len(speeds)), nn.Linear(width, 3 * context.SKIN_ROWS)
        nn.init.zeros_(self.to_strengths.weight)
        nn.init.constant_(self.to_strengths.bias, -0.3)

    def forward(self, patches: Tensor, waveforms: Tensor, prompts: Any, frames: int) -> Tensor:
        """(pairs, patches, vision_width) and (pairs, positives, time) to (pairs, positives, skin rows, 3, frames)."""
        tokens = self.interaction(
            self.from_vision(patches), prompts.words, memory_key_padding_mask=prompts.word_mask == 0
        )
        pooled, sentence = tokens.mean(1), self.from_prompt(F.layer_norm(prompts.joint, prompts.joint.shape[-1:]))
        shares = self.to_speed(torch.cat([pooled, sentence], dim=1)).float().softmax(-1)
        positions = time_positions(shares.new_tensor(self.speeds), frames).clamp_max(waveforms.shape[-1] - 1)
        played = sample_at(standardise(waveforms.float()), positions.flatten().expand(len(waveforms), -1))
        pulses = (shares[:, None, :, None] * played.unflatten(-1, (-1, frames))).sum(2)
        return self.to_strengths(pooled).float().view(len(pooled), 1, -1, 3, 1) * pulses[:, :, None, None]


class MLMHead(nn.Module):
    """Predicts masked words from the rest of the prompt and the picture's patches."""

    def __init__(self, text_width: int, vision_width: int, vocabulary: int) -> None:
        super().__init__()
        self.interaction = InteractionBlocks(text_width, vision_width)
        self.to_words = nn.Linear(text_width, vocabulary)

    def forward(self, words: Tensor, word_mask: Tensor, patches: Tensor, hidden: Tensor) -> Tensor:
        """The (hidden words, vocabulary) logits, for the (batch, tokens) places where `hidden` is true."""
        return self.to_words(self.interaction(words, patches, tgt_key_padding_mask=word_mask == 0)[hidden])
