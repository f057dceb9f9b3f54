"""A text tower sees the same few prompts at every step. So its frozen blocks run once, or its output is stored."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ..utils.errors import VlphysError
from .towers import Encoded, Spec, TextTower

MAX_PROMPTS = 1024


class FrozenBlocks:
    """Remembers, for each prompt, the (1, tokens, width) output of the last block before any that trains."""

    def __init__(self) -> None:
        self._outputs: dict[tuple[int, ...], Any] = {}
        self._made_with: object = None

    def encode(self, tower: TextTower, ids: Tensor, mask: Tensor) -> Encoded:
        """What `tower(ids, mask)` gives."""
        frozen = _frozen_start(tower)
        if not frozen or len(self._outputs) > MAX_PROMPTS:
            return tower(ids, mask)
        versions = [weight._version for weight in tower.parameters() if not weight.requires_grad]
        if (made_with := (versions, ids.device, torch.is_autocast_enabled(ids.device.type))) != self._made_with:
            self._outputs, self._made_with = {}, made_with
        rows = [self._output(tower, frozen[-1], *row) for row in zip(ids.split(1), mask.split(1), strict=True)]
        if isinstance(rows[0], tuple):  # as some families' blocks give
            output: Any = (torch.cat([row[0] for row in rows]), *rows[0][1:])
        else:
            output = torch.cat(rows)
        with _giving(frozen, output):
            return tower(ids, mask)

    def _output(self, tower: TextTower, block: nn.Module, ids: Tensor, mask: Tensor) -> Any:
        """Each prompt is encoded alone, so that a resumed run rounds as an unbroken one does."""
        key = tuple(ids[0].tolist())
        if key not in self._outputs:
            with block.register_forward_hook(lambda _, __, found: self._outputs.update({key: found})):
                tower(ids, mask)
        return self._outputs[key]


def _frozen_start(tower: TextTower) -> list[nn.Module]:
    """The first blocks, if neither they nor anything before them trains, draws at random or is sharded."""
    in_blocks = set(tower.blocks.parameters())
    if tower.training or any(hasattr(weight, "to_local") for weight in in_blocks):
        return []
    if any(weight.requires_grad and weight not in in_blocks for weight in tower.parameters()):
        return []
    frozen = []
    for block in tower.blocks:
        if any(weight.requires_grad for weight in block.parameters()):
            break
        frozen.append(block)
    return frozen


@contextmanager
def _giving(blocks: list[nn.Module], output: Any) -> Iterator[None]:
    """The blocks stay in their places, since some encoders treat each by its number."""
    for block in blocks:
        vars(block)["forward"] = lambda *_, **__: output
    try:
        yield
    finally:
        for block in blocks:
            del vars(block)["forward"]


class StoredPromptTower(TextTower):
    """It lets a small checkpoint go on with its text losses. A prompt's id is its place in the list."""

    has_tokenizer_files = False

    @staticmethod
    def new_encoder(spec: Spec) -> nn.Module:
        table, count = nn.ModuleDict({"blocks": nn.ModuleList()}), len(spec["sentences"])
        table.register_buffer("pooled", torch.zeros(count, spec["pooled_width"]))
        table.register_buffer("words", torch.zeros(count, max(spec["lengths"]), spec["width"]))
        return table

    @classmethod
    @torch.no_grad()
    def of(cls, tower: TextTower, sentences: list[str]) -> "StoredPromptTower":
        """With what `tower` gives for these sentences."""
        ids, mask = tower.tokenize(sentences)
        spec: Spec = {"family": "stored_prompts", "sentences": sentences, "lengths": mask.sum(1).tolist()}
        spec |= {"width": tower.width, "pooled_width": tower.pooled_width}
        stored = cls(spec, cls.new_encoder(spec))
        stored.encoder.pooled, stored.encoder.words = (part.clone() for part in tower.eval()(ids, mask))
        return stored

    def __init__(self, spec: Spec, encoder: nn.Module) -> None:
        super().__init__(spec, encoder)
        self.width, self.pooled_width = spec["width"], spec["pooled_width"]

    def tokenize(self, sentences: Sequence[str]) -> tuple[Tensor, Tensor]:
        if unknown := [sentence for sentence in sentences if sentence not in self.spec["sentences"]]:
            raise VlphysError(
                f'this model stores the embeddings of its own prompts, and "{unknown[0]}" is not among them; '
                "keep its --template and ratios that are multiples of 0.05 up to 2, or add --no_text"
            )
        ids = torch.tensor([self.spec["sentences"].index(sentence) for sentence in sentences])
        return ids[:, None], (torch.arange(self.max_tokens) < torch.tensor(self.spec["lengths"])[ids, None]).long()

    @property
    def max_tokens(self) -> int:
        return max(self.spec["lengths"])

    @property
    def word_embeddings(self) -> nn.Module:
        raise VlphysError("this model stores its prompts' embeddings and has no words to train; choose another --peft")

    def forward(self, ids: Tensor, mask: Tensor) -> Encoded:
        return Encoded(self.encoder.pooled[ids[:, 0]], self.encoder.words[ids[:, 0]])
