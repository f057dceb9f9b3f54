"""The interface of a backbone: a vision tower, a text tower, and projections into one space."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

Spec = dict[str, Any]  # JSON that rebuilds a tower without its source: the family, its config, its normalisation


class Encoded(NamedTuple):
    """A tower's output: the (batch, pooled_width) global embedding and (batch, tokens, width) token features."""

    pooled: Tensor
    tokens: Tensor


class Bottleneck(nn.Module):
    """An adapter: down, ReLU, up, added to its input. It starts as the identity."""

    def __init__(self, width: int, narrow: int) -> None:
        super().__init__()
        self.down, self.up = nn.Linear(width, narrow), nn.Linear(narrow, width)
        nn.init.zeros_(self.up.weight)
        nn.init.zeros_(self.up.bias)

    def forward(self, tokens: Tensor) -> Tensor:
        return tokens + self.up(F.relu(self.down(tokens)))


class VisualPrompt(nn.Module):
    """Learned tokens that join the patches in one transformer block (VPT-deep)."""

    def __init__(self, width: int, count: int) -> None:
        super().__init__()
        self.tokens = nn.Parameter(0.02 * torch.randn(count, width))

    def forward(self, tokens: Tensor) -> Tensor:
        return torch.cat([tokens, self.tokens.to(tokens.dtype).expand(len(tokens), -1, -1)], dim=1)


class Tower(nn.Module):
    """A library's encoder, its `spec`, and the adapters that peft has no type for."""

    width: int
    pooled_width: int

    def __init__(self, spec: Spec, encoder: Any) -> None:
        super().__init__()
        self.spec = spec
        self.encoder: Any = encoder
        self.bottlenecks = nn.ModuleList()
        self.checkpoint_blocks = False
        lists = {name: m for name, m in encoder.named_modules() if isinstance(m, nn.ModuleList | nn.Sequential)}
        self._blocks_name = max(lists, key=lambda name: sum(p.numel() for p in lists[name].parameters()))

    @property
    def blocks(self) -> Any:
        """The transformer blocks: the encoder's largest list of modules."""
        return self.encoder.get_submodule(self._blocks_name)

    def add_bottlenecks(self, narrow: int) -> None:
        self.bottlenecks.extend(Bottleneck(self.width, narrow) for _ in self.blocks)

    def keep_buffers(self) -> None:
        """Save every buffer with the weights: only transformers' own modules are refilled by `from_pretrained`."""
        for module in self.encoder.modules():
            module._non_persistent_buffers_set.clear()


class VisionTower(Tower):
    """A vision transformer that takes any whole number of patches, and can leave patches out.

    A family supplies `embed` and `finish`, and `block_arguments` if its blocks need to know positions.

    Args:
        spec: JSON values that rebuild it: its `family`, its config, and the `mean` and `std` of its pixels.
        encoder: The library's own module.

    Examples:
        >>> tower = vlphys.build_model("vlphys").network.vision
        >>> tower(torch.rand(1, 3, 32, 48)).tokens.shape
        torch.Size([1, 6, 64])
    """

    patch_size: int
    prefix_tokens = 1  # class and register tokens, before the patches

    def __init__(self, spec: Spec, encoder: Any) -> None:
        super().__init__(spec, encoder)
        self.prompts = nn.ModuleList()

    def embed(self, pixels: Tensor) -> Tensor:
        """Normalised (batch, 3, height, width) pixels to (batch, prefix_tokens + patches, width), with positions."""
        raise NotImplementedError

    def finish(self, tokens: Tensor) -> Encoded:
        """The last block's output to the summary and the features of all its tokens."""
        raise NotImplementedError

    def block_arguments(self, index: int, grid: tuple[int, int], kept: Tensor, prompts: int) -> dict[str, Any]:
        """Keywords for block `index`, whose input is tokens `kept` (batch or 1, tokens) and then `prompts` more."""
        return {}

    def keep_blocks(self, count: int) -> None:
        """Drop all but the first `count` blocks, and what belongs to the others."""
        for name in ("blocks", "position_biases"):
            if len(parts := getattr(self, name, ())) > count:
                del parts[count:]  # type: ignore[union-attr]

    def add_prompts(self, count: int) -> None:
        self.prompts.extend(VisualPrompt(self.width, count) for _ in self.blocks)

    def forward(
        self, pixel_values: Tensor, visible: Tensor | None = None, hidden_states: list[Tensor] | None = None
    ) -> Encoded:
        """Encode (batch, 3, height, width) pictures with values of about 0 to 1.

        Args:
            visible: (batch, count) indices of the only patches to encode, counted row by row.
            hidden_states: A list that takes the embeddings, and each block's output.

        Returns:
            The summary, and the features of the encoded patches in the order given.
        """
        mean, std = (pixel_values.new_tensor(self.spec[name]).view(-1, 1, 1) for name in ("mean", "std"))
        tokens = self.embed(((pixel_values - mean) / std).to(next(self.encoder.parameters()).dtype))
        grid = (pixel_values.shape[2] // self.patch_size, pixel_values.shape[3] // self.patch_size)
        kept = torch.arange(tokens.shape[1], device=tokens.device)[None]
        if visible is not None:
            kept = torch.cat([kept[:, : self.prefix_tokens].expand(len(visible), -1), visible + self.prefix_tokens], 1)
            tokens = tokens.take_along_dim(kept[..., None], dim=1)

        count, states = tokens.shape[1], [] if hidden_states is None else hidden_states
        states.append(tokens)
        for index, block in enumerate(self.blocks):
            tokens = self.prompts[index](tokens) if self.prompts else tokens
            arguments = self.block_arguments(index, grid, kept, tokens.shape[1] - count)
            if self.checkpoint_blocks and self.training:
                tokens = checkpoint(block, tokens, use_reentrant=False, **arguments)[:, :count]
            else:
                tokens = block(tokens, **arguments)[:, :count]
            tokens = self.bottlenecks[index](tokens) if self.bottlenecks else tokens
            states.append(tokens)
        pooled, tokens = self.finish(tokens)
        return Encoded(pooled, tokens[:, self.prefix_tokens :])


class TextTower(Tower):
    """A text encoder with its own tokenizer. A family supplies `forward`, from ids and their mask to the embeddings.

    Args:
        spec: JSON values that rebuild it: its `family` and its config.
        encoder: The library's own module.

    Examples:
        >>> tower = vlphys.build_model("vlphys").text_tower
        >>> len(tower(*tower.tokenize(["the left side", "the right side"])).pooled)
        2
    """

    tokenizer: Any = None  # a transformers tokenizer, set by whoever builds the tower
    has_tokenizer_files = True
    has_dropout = True

    def tokenize(self, sentences: Sequence[str]) -> tuple[Tensor, Tensor]:
        """(sentences, tokens) ids, and the mask that is 1 on real tokens."""
        batch = self.tokenizer(self.spelled_out(sentences), padding=True, padding_side="right", return_tensors="pt")
        return batch["input_ids"], batch["attention_mask"]

    def spelled_out(self, sentences: Sequence[str]) -> list[str]:
        """For a tokenizer that strips punctuation, as SigLIP's does, so that 1/2 is not read as 12."""
        for mark, word in ("/", "over"), (".", "point"):
            if self.tokenizer.tokenize(f"1{mark}2") == self.tokenizer.tokenize("12"):
                sentences = [re.sub(rf"(?<=[0-9])[{mark}](?=[0-9])", f" {word} ", sentence) for sentence in sentences]
        return list(sentences)

    @property
    def word_embeddings(self) -> nn.Module:
        return self.encoder.get_input_embeddings()

    @property
    def max_tokens(self) -> int:
        return self.encoder.config.max_position_embeddings

    def add_bottlenecks(self, narrow: int) -> None:
        super().add_bottlenecks(narrow)
        for index, block in enumerate(self.blocks):
            block.bottleneck_index = index
            block.register_forward_hook(self._through_bottleneck)

    def train_last_blocks(self, count: int) -> None:
        """Freeze the rest. Dropout goes too: its noise is larger than the difference between two prompts."""
        self.encoder.requires_grad_(False)
        for block in list(self.blocks)[len(self.blocks) - min(count, len(self.blocks)) :]:
            block.requires_grad_(True)
        self.has_dropout = False

    def train(self, mode: bool = True) -> Self:
        return super().train(mode and self.has_dropout)

    def _through_bottleneck(self, block: Any, inputs: Any, output: Any) -> Any:
        adapt: Callable[[Tensor], Tensor] = self.bottlenecks[block.bottleneck_index]
        return (adapt(output[0]), *output[1:]) if isinstance(output, tuple) else adapt(output)


@dataclass
class Backbone:
    """Loaded encoders, as a backbone's loader returns them.

    Attributes:
        vision: The vision encoder.
        text: The text encoder, if the checkpoint has one.
        vision_projection: Into the joint space, only if the two were trained together. `text_projection` likewise.
        pinned: For what came from the Hub, each setting as `id@commit`.

    Examples:
        >>> vlphys.Backbone(vlphys.build_model("vlphys").network.vision).text is None
        True
    """

    vision: VisionTower
    text: TextTower | None = None
    vision_projection: nn.Linear | None = None
    text_projection: nn.Linear | None = None
    pinned: dict[str, str] = field(default_factory=dict)


def linear(weight: Tensor, bias: Tensor | None = None) -> nn.Linear:
    """A layer with the given (outputs, inputs) weight, and a zero bias if none is given."""
    layer = nn.Linear(weight.shape[1], weight.shape[0])
    layer.load_state_dict({"weight": weight, "bias": torch.zeros(len(weight)) if bias is None else bias})
    return layer


def bias_among(bias: Tensor, kept: Tensor, prompts: int) -> Tensor:
    """Cut a (heads, all, all) position bias to (batch, heads, tokens, tokens); prompt tokens get no bias."""
    return F.pad(bias[:, kept[:, :, None], kept[:, None, :]].transpose(0, 1), (0, prompts, 0, prompts))
