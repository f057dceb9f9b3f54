"""A text tower's frozen blocks see the same few prompts at every step, so each prompt passes them only once."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from .towers import Encoded, TextTower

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
