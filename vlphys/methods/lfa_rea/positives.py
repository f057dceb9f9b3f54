"""The positive views of a clip, and the alternatives of the paper's table X."""

import torch
import torch.nn.functional as F
from torch import Tensor
from torchvision.transforms import v2

from ...nn.augmentation import SYMMETRIES, draw_distinct, flip_or_rotate

SOBEL = [[1.0, 0.0, -1.0], [2.0, 0.0, -2.0], [1.0, 0.0, -1.0]]


def positive_views(clips: Tensor, count: int, kind: str) -> tuple[Tensor, Tensor]:
    """(batch, time, size, size, 3) clips to (batch, views, ...), with the (batch, views) symmetry of each.

    A single augmented view is paired with the clip itself.
    """
    if kind != "geometric":
        other = _edges(clips) if kind == "sobel" else torch.stack([_jittered(clip) for clip in clips])
        return torch.stack([clips, other], dim=1), torch.zeros(len(clips), 2, dtype=torch.long)
    symmetries = draw_distinct(SYMMETRIES, len(clips), count)
    symmetries = F.pad(symmetries, (1, 0)) if count == 1 else symmetries
    return torch.stack([flip_or_rotate(clips, column, dim=2) for column in symmetries.T], dim=1), symmetries


def _jittered(clip: Tensor) -> Tensor:
    """Each frame by itself."""
    jitter = v2.ColorJitter(0.4, 0.4, 0.4)
    return torch.stack([jitter(frame) for frame in clip.movedim(-1, 1)]).movedim(1, -1)


def _edges(clips: Tensor) -> Tensor:
    planes, kernel = clips.movedim(-1, 2), clips.new_tensor(SOBEL) / 4
    padded = F.pad(planes.flatten(0, 2)[:, None], (1, 1, 1, 1), mode="replicate")
    slopes = F.conv2d(padded, torch.stack([kernel, kernel.T])[:, None])
    return slopes.norm(dim=1).view(planes.shape).movedim(2, -1)
