"""The frequency ratios of negative clips."""

from collections.abc import Sequence

import torch
from torch import Tensor

PAPER_RATIOS = [0.25, 0.5, 0.75, 1.25, 1.5, 1.75, 2.0]


def draw_distinct(choices: int, rows: int, count: int) -> Tensor:
    """(rows, count) random indices below `choices`, with no repeat in a row."""
    return torch.rand(rows, choices).argsort(dim=1)[:, :count]


def draw_ratios(choices: Sequence[float], clips: int, count: int) -> Tensor:
    """(clips, count) ratios, all different within a clip."""
    return torch.tensor(choices, dtype=torch.float32)[draw_distinct(len(choices), clips, count)]
