"""Views of a clip: turned in space, which keeps its pulse, or resampled in time, which moves it."""

import torch
from torch import Tensor

from .signals import sample_at

TURNS = 6
UNDO_TURN = (0, 3, 2, 1, 4, 5)


def turn(squares: Tensor, turns: Tensor, dim: int = 1) -> Tensor:
    """Rotate by 0, 90, 180 or 270 degrees, or mirror either way, as each of (batch,) `turns` says.

    Axes `dim` and `dim + 1` are the square's rows and columns.
    """
    side = squares.shape[dim]
    places = torch.arange(side * side, device=squares.device).view(side, side)
    orders = torch.stack([*(places.rot90(quarters) for quarters in range(4)), places.flip(0), places.flip(1)])
    flat = squares.flatten(dim, dim + 1).movedim(dim, 1)
    turned = flat[torch.arange(len(flat), device=flat.device)[:, None], orders.flatten(1)[turns.to(flat.device)]]
    return turned.movedim(1, dim).unflatten(dim, (side, side))


def time_positions(ratios: Tensor, frames: int, shifts: Tensor | None = None) -> Tensor:
    """(..., frames) places to read a clip at, so that it plays `ratios` times as fast from `shifts` samples in."""
    positions = ratios[..., None] * torch.arange(frames, device=ratios.device)
    return positions if shifts is None else positions + shifts[..., None]


def resample(clips: Tensor, positions: Tensor) -> Tensor:
    """Read (batch, time, size, size, 3) clips at (batch, views, frames), giving (batch, views, frames, ...)."""
    views = sample_at(clips.movedim(1, -1), positions.flatten(1))
    return views.movedim(-1, 1).unflatten(1, positions.shape[1:])
