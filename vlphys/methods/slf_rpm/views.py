"""Which frames a view takes, and the usual augmentations that the paper's tables 4 and 5 compare with its own."""

import torch
from torch import Tensor
from torchvision.transforms import v2

from .config import VIEW_FRAMES

MAX_SKIPPED = 5  # frames, in a warped view


def augmented_picture(clip: Tensor, kind: str) -> Tensor:
    """All frames of a (time, size, size, 3) clip get the same change."""
    if kind == "none":
        return clip
    size = clip.shape[1]
    changes = {
        "crop": v2.RandomResizedCrop(size, (0.2, 1)),
        "flip": v2.RandomHorizontalFlip(),
        "jitter": v2.RandomApply([v2.ColorJitter(0.4, 0.4, 0.4, 0.1)], 0.8),
        "grey": v2.RandomGrayscale(0.2),
        "blur": v2.RandomApply([v2.GaussianBlur(size // 20 * 2 + 3)]),
    }
    change = v2.Compose(list(changes.values())) if kind == "all" else changes[kind]
    return change(clip.movedim(-1, 1)).movedim(1, -1)


def chosen_frames(length: int, stride: int, kind: str) -> Tensor:
    """(30,) indices into a clip of `length` frames. Only "sparsity" uses the stride."""
    steps = torch.arange(VIEW_FRAMES)
    if kind == "sparsity":
        steps = stride * steps
    elif kind == "permutation":
        steps = torch.randperm(VIEW_FRAMES)
    elif kind == "periodic":  # forwards, then backwards
        steps = (steps - torch.randint(2, VIEW_FRAMES - 2, ())).abs()
        steps = steps.max() - steps
    elif kind == "warp":
        steps = torch.randint(1, MAX_SKIPPED + 1, (VIEW_FRAMES,)).cumsum(0) - 1
    return steps + torch.randint(length - int(steps.max()), ())
