"""The heads of the paper and of the preset `face`. The default's are in `model.py`."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .mixing_head import TokenMixingHead
from .prompts import ZERO_SHOT_HZ


def other_head(settings: Any, vision: Any, grid: tuple[int, int], joint_width: int) -> nn.Module:
    """The one that `--head` or `--zero_shot` names."""
    if settings.zero_shot:
        return ZeroShotHead(vision.pooled_width, joint_width, settings.vtc_temperature)
    if settings.head == "mixing":
        return TokenMixingHead(vision.width, grid[0], settings.head_width, settings.spectral_gate)
    if settings.head == "column":
        return ColumnHead(vision.width, grid[1], settings.clip_frames)
    return PooledHead(settings.head, vision.pooled_width, vision.width, settings.clip_frames)


class ColumnHead(nn.Module):
    """The mean token of each column of patches gives the samples under it. It starts from random weights."""

    def __init__(self, width: int, columns: int, frames: int) -> None:
        super().__init__()
        self.columns = columns
        self.to_samples = nn.Linear(width, frames // columns)

    def forward(self, pooled: Tensor, patches: Tensor) -> Tensor:
        return self.to_samples(patches.unflatten(1, (-1, self.columns)).mean(1)).flatten(1)


class PooledHead(nn.Module):
    """The paper's linear head, on the summary ("g"), the mean patch ("l") or both ("g+l")."""

    def __init__(self, kind: str, pooled_width: int, width: int, frames: int) -> None:
        super().__init__()
        self.parts = kind.split("+")
        self.to_samples = nn.Linear(sum({"g": pooled_width, "l": width}[part] for part in self.parts), frames)

    def forward(self, pooled: Tensor, patches: Tensor) -> Tensor:
        return self.to_samples(torch.cat([pooled if part == "g" else patches.mean(1) for part in self.parts], dim=1))


class ZeroShotHead(nn.Module):
    """The mean of five frequencies, weighted by the picture's likeness to a prompt for each, in bpm."""

    prompts: Tensor

    def __init__(self, pooled_width: int, joint_width: int, temperature: float) -> None:
        super().__init__()
        self.to_joint, self.temperature = nn.Linear(pooled_width, joint_width), temperature
        self.register_buffer("prompts", torch.zeros(len(ZERO_SHOT_HZ), joint_width))

    def forward(self, pooled: Tensor, patches: Tensor) -> Tensor:
        likeness = F.cosine_similarity(self.to_joint(pooled)[:, None], self.prompts, dim=-1)
        return 60 * F.softmax(likeness / self.temperature, dim=1) @ likeness.new_tensor(ZERO_SHOT_HZ)


class WaveformRankHead(nn.Module):
    """The paper's layer for L_fr, which reads the samples of all of a clip's waveforms at once."""

    def __init__(self, waveforms: int, frames: int) -> None:
        super().__init__()
        self.to_scores = nn.Linear(waveforms * frames, waveforms)

    def forward(self, positives: Tensor, negatives: Tensor) -> Tensor:
        return self.to_scores(torch.cat([positives, negatives], dim=1).flatten(1))
