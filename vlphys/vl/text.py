"""The text branch: embeddings of prompts and of contrastive maps for L_vtc, and the reconstruction for L_r.

Only training needs it, so prediction leaves it on disk.
"""

import math
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..backbones.loading import new_tower
from ..backbones.prompt_cache import FrozenBlocks
from ..modeling.augmentation import time_positions
from ..modeling.signals import WIDE_BAND_HZ, sample_at, standardise, without_autocast
from ..signal.filters import SAMPLE_RATE_HZ
from ..video.views import context
from .config import VLPhysConfig
from .maps import CORRECTED, VISIBLE
from .model import Seen, VLPhysModel
from .prompts import write_prompt

INTERACTION_BLOCKS = 3


class Pairs(NamedTuple):
    """Contrastive maps (C-STMaps): the clip on the left, and a negative on the right.

    Attributes:
        ratios: (batch, pairs, negatives in each): how many times as fast the right side beats.
        seen: What the network made of them.
        positives: (batch, 2, time) waveforms. L_r rebuilds from these and from the `patches`.
        patches: (batch, patches, width) tokens of the augmented positive.
        negatives: (batch * pairs, time, 8, 4, 4) the whole negatives without augmentation, which L_r rebuilds.
    """

    ratios: Tensor
    seen: Seen
    positives: Any = None
    patches: Any = None
    negatives: Any = None


class Prompts(NamedTuple):
    """Encoded prompts: (prompts, joint_width) embeddings, and the (prompts, tokens, width) words with their mask."""

    joint: Tensor
    words: Tensor
    word_mask: Tensor

    def rolled(self, shift: int) -> "Prompts":
        """Each in another's place, for checking that the words matter."""
        return Prompts(*(part.roll(shift, 0) for part in self))


class Rebuilt(NamedTuple):
    """(pairs, 3, rows, time) traces in units of their spread, and the patches that were `visible` if any were."""

    rebuilt: Tensor
    target: Tensor
    visible: Tensor | None = None


class TextBranch(nn.Module):
    pooled_share = 0.1  # a pretrained class token is far larger than the spectra's embedding, and at first says nothing

    def __init__(self, config: VLPhysConfig, network: VLPhysModel) -> None:
        super().__init__()
        self.settings = settings = config.read_settings()
        encoder = self.add_encoder(config)
        self.vision_to_joint = nn.Linear(network.vision.pooled_width, config.joint_width)
        self.text_to_joint = nn.Linear(encoder.pooled_width, config.joint_width)
        if settings.uses("vtc_spectra") and settings.vtc_weight:
            self.spectrum_shift = SpectrumShift(settings.negatives_per_map + 1, config.joint_width)
        if settings.reconstruction_weight:
            self.reconstruction = self.new_reconstruction(network, encoder.width, config.joint_width)

    def add_encoder(self, config: VLPhysConfig) -> Any:
        self.tower: Any = new_tower(config.text_spec or {})
        self.frozen_blocks = FrozenBlocks()
        if config.bottleneck_width:
            self.tower.add_bottlenecks(config.bottleneck_width)
        if self.settings.trained_text_blocks is not None:
            self.tower.train_last_blocks(self.settings.trained_text_blocks)
        return self.tower

    def new_reconstruction(self, network: VLPhysModel, text_width: int, joint_width: int) -> nn.Module:
        width = self.settings.tvr_width or network.vision.width
        return PulseReconstruction(network.vision.width, text_width, joint_width, width, self.settings.all_ratios)

    def prompts_of(self, ratios: Tensor) -> tuple[Prompts, Tensor]:
        """The prompts of `Pairs.ratios`, flattened, and (batch, pairs) ids that are equal where the prompts are."""
        distinct, ids = ratios.flatten(0, 1).unique(dim=0, return_inverse=True)
        return Prompts(*(part.index_select(0, ids) for part in self.encode(distinct))), ids.view(ratios.shape[:2])

    def encode(self, ratios: Tensor) -> Prompts:
        return self.encode_sentences(self.sentences(ratios))

    def sentences(self, ratios: Tensor) -> list[str]:
        return [write_prompt(self.settings.template, row) for row in ratios.tolist()]

    def encode_sentences(self, sentences: list[str]) -> Prompts:
        pooled, words, mask = self.features(sentences)
        return Prompts(self.text_to_joint(pooled), words, mask)

    def features(self, sentences: list[str]) -> tuple[Tensor, Tensor, Tensor]:
        """Prompts differ in one word. So each is summed up by how it differs from the sentence with the ratio 1."""
        neutral = write_prompt(self.settings.template, [1] * self.settings.negatives_per_map)
        pooled, words, mask = self.read([*sentences, neutral])
        return standardise(pooled[:-1] - pooled[-1]), words[:-1], mask[:-1]

    def read(self, sentences: list[str]) -> tuple[Tensor, Tensor, Tensor]:
        """The text encoder's summary and tokens of each sentence, and which tokens are real."""
        device = next(self.text_to_joint.parameters()).device
        ids, mask = (tensor.to(device) for tensor in self.tower.tokenize(sentences))
        if self.training and not self.settings.peft:
            return *self.frozen_blocks.encode(self.tower, ids, mask), mask
        return *self.tower(ids, mask), mask

    def embed(self, pairs: Pairs) -> Tensor:
        """The contrastive maps in the joint space, (batch, pairs, joint_width)."""
        embeddings = self.vision_to_joint(pairs.seen.pooled.flatten(0, 1))
        if self.settings.uses("vtc_spectra"):
            embeddings = self.pooled_share * embeddings + self.spectrum_shift(pairs.seen.waveforms.flatten(0, 1))
        return embeddings.unflatten(0, pairs.ratios.shape[:2])

    def rebuild(self, network: VLPhysModel, pairs: Pairs, prompts: Prompts) -> Rebuilt:
        """The skin of each pair's whole negative, rebuilt from each positive and the pair's prompt."""
        skin = network.map_maker.maps(pairs.negatives).flatten(1, 2)[:, context.SKIN]
        count, frames = pairs.ratios.shape[1], skin.shape[-1]
        patches, positives = (part.repeat_interleave(count, dim=0) for part in (pairs.patches, pairs.positives))
        rebuilt = self.reconstruction(patches, positives, prompts, frames)
        # A faster negative ends with beats that the positives do not hold.
        is_known = time_positions(pairs.ratios.flatten(), frames) < positives.shape[-1]
        counted = (skin[:, :, VISIBLE, None] * is_known[:, None, None])[:, None]
        both = torch.broadcast_tensors(counted * rebuilt, counted * skin[:, None, :, CORRECTED])
        return Rebuilt(*(traces.flatten(1, 2).transpose(1, 2) for traces in both))


class SpectrumShift(nn.Module):
    """Embeds how far the spectrum of each later part of a waveform is shifted from that of the first part.

    On a logarithmic axis a frequency ratio is a shift, whatever the person's own rate. A class token alone has to
    discover that, and from a few people it learns their rates by heart instead.
    """

    BINS, MAX_SHIFT = 80, 36  # about 5% a bin

    def __init__(self, parts: int, joint_width: int) -> None:
        super().__init__()
        self.parts = parts
        self.to_joint = nn.Linear((parts - 1) * (2 * self.MAX_SHIFT + 1), joint_width, bias=False)

    def forward(self, waveforms: Tensor) -> Tensor:
        """(batch, time) to (batch, joint_width)."""
        length, device = waveforms.shape[1] // self.parts, waveforms.device
        with without_autocast(waveforms):
            pieces = standardise(waveforms[:, -self.parts * length :].float().unflatten(1, (self.parts, length)))
            low, high = map(math.log, WIDE_BAND_HZ)
            hertz = torch.linspace(low, high, self.BINS, device=device).exp()
            angles = 2 * math.pi * torch.arange(length, device=device)[:, None] / SAMPLE_RATE_HZ * hertz
            power = F.normalize((pieces @ angles.cos()).square() + (pieces @ angles.sin()).square(), dim=-1)
            shifted = F.pad(power[:, 1:], (self.MAX_SHIFT, self.MAX_SHIFT)).unfold(-1, self.BINS, 1)
            overlaps = (shifted * power[:, :1, None]).sum(-1)
        return self.to_joint(standardise(overlaps).flatten(1).to(self.to_joint.weight.dtype))


class PulseReconstruction(nn.Module):
    """Text-guided visual reconstruction (TVR) of the pulse: rebuilds a hidden negative from a positive.

    Only the prompt can say how fast the hidden side beats, and only the original holds the pulse and where it shows.
    So it plays the positive's waveform at every ratio, and learns a softmax blend of those, times a strength for each
    region and colour.
    """

    def __init__(self, vision_width: int, text_width: int, joint_width: int, width: int, speeds: list[float]) -> None:
        super().__init__()
        self.speeds = speeds
        self.from_vision, self.from_prompt = nn.Linear(vision_width, width), nn.Linear(joint_width, width)
        self.interaction = InteractionBlocks(width, text_width)
        self.to_speed, self.to_strengths = nn.Linear(2 * width, len(speeds)), nn.Linear(width, 3 * context.SKIN_ROWS)
        nn.init.zeros_(self.to_strengths.weight)
        nn.init.constant_(self.to_strengths.bias, -0.3)

    def forward(self, patches: Tensor, waveforms: Tensor, prompts: Prompts, frames: int) -> Tensor:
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


class InteractionBlocks(nn.Module):
    """Three blocks of self-attention, cross-attention and a feed-forward layer, each after a layer norm."""

    def __init__(self, width: int, other_width: int) -> None:
        super().__init__()
        heads = next(count for count in range(max(width // 64, 2), 0, -1) if width % count == 0)
        self.from_context = nn.Linear(other_width, width)
        self.blocks = nn.ModuleList(
            nn.TransformerDecoderLayer(width, heads, 2 * width, 0.0, "gelu", batch_first=True, norm_first=True)
            for _ in range(INTERACTION_BLOCKS)
        )
        self.norm = nn.LayerNorm(width)

    def forward(self, tokens: Tensor, others: Tensor, **padding_masks: Tensor) -> Tensor:
        others = self.from_context(others)
        for block in self.blocks:
            tokens = block(tokens, others, **padding_masks)
        return self.norm(tokens)
