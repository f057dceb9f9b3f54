"""Augmented copies of a clip: flipped or rotated, which keeps its pulse, or warped in time, which moves it."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .signals import sample_at

PAPER_RATIOS = [0.25, 0.5, 0.75, 1.25, 1.5, 1.75, 2.0]  # of the negatives' frequency to the clip's
SYMMETRIES = 6
INVERSE_SYMMETRY = (0, 3, 2, 1, 4, 5)
PLAUSIBLE_HZ = (0.75, 2.8)


def flip_or_rotate(squares: Tensor, symmetries: Tensor, dim: int = 1) -> Tensor:
    """Rotate by 0, 90, 180 or 270 degrees, or mirror either way, as each of (batch,) `symmetries` says.

    Axes `dim` and `dim + 1` are the square's rows and columns.
    """
    side = squares.shape[dim]
    places = torch.arange(side * side, device=squares.device).view(side, side)
    orders = torch.stack([*(places.rot90(quarters) for quarters in range(4)), places.flip(0), places.flip(1)])
    flat = squares.flatten(dim, dim + 1).movedim(dim, 1)
    augmented = flat[
        torch.arange(len(flat), device=flat.device)[:, None], orders.flatten(1)[symmetries.to(flat.device)]
    ]
    return augmented.movedim(1, dim).unflatten(dim, (side, side))


def time_positions(ratios: Tensor, frames: int, shifts: Tensor | None = None) -> Tensor:
    """(..., frames) places to read a clip at, so that it plays `ratios` times as fast from `shifts` samples in."""
    positions = ratios[..., None] * torch.arange(frames, device=ratios.device)
    return positions if shifts is None else positions + shifts[..., None]


def resample(clips: Tensor, positions: Tensor) -> Tensor:
    """Read (batch, time, size, size, 3) clips at (batch, copies, frames), giving (batch, copies, frames, ...)."""
    copies = sample_at(clips.movedim(1, -1), positions.flatten(1))
    return copies.movedim(-1, 1).unflatten(1, positions.shape[1:])


def draw_speeds(hertz: Tensor, limit: float, band_hz: tuple[float, float] = PLAUSIBLE_HZ) -> Tensor:
    """(clips,) speeds up to `limit` times faster or slower, at which pulses of (clips,) `hertz` stay in the band."""
    slowest, fastest = ((edge / hertz).clamp(1 / limit, limit).log() for edge in band_hz)
    return torch.lerp(slowest, fastest, torch.rand(len(hertz)).to(slowest)).exp()


def draw_distinct(choices: int, rows: int, count: int) -> Tensor:
    """(rows, count) random indices below `choices`, with no repeat in a row."""
    return torch.rand(rows, choices).argsort(dim=1)[:, :count]


def draw_ratios(choices: Sequence[float], clips: int, count: int) -> Tensor:
    """(clips, count) ratios, all different within a clip."""
    return torch.tensor(choices, dtype=torch.float32)[draw_distinct(len(choices), clips, count)]
