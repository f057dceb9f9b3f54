"""From clips to spatio-temporal maps (STMaps), and from maps to the pictures that a vision encoder takes.

A map is (..., side, side, 3, time): one standardised trace for each region and channel.
"""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from ...nn.signals import EPSILON, normalise_gain, standardise, without_autocast
from ...signal.filters import SAMPLE_RATE_HZ
from ...video.views.face import REGION_GRID

CONTRAST = 0.25  # a standard deviation of a trace, in a picture that runs from 0 to 1
U_AND_V = [[-0.147, -0.289, 0.436], [0.615, -0.515, -0.100]]
# Two projections of RGB, and the sign with which the second joins the first once their spreads are equal.
PULSE_PLANES: dict[str, tuple[list, int]] = {
    "pos": ([[0, 1, -1], [-2, 1, 1]], 1),
    "chrom": ([[3, -2, 0], [1.5, 1, -1.5]], -1),
}


@dataclass(frozen=True)
class MapMaker:
    """Makes the face view's maps.

    `kind` is the `--maps` setting; `height` and `patch_size` are in pixels.
    """

    kind: str
    height: int
    patch_size: int
    gain_window_s: float

    @property
    def parts(self) -> dict[str, int]:
        """A plot has nothing to label, as every row is skin."""
        return {}

    def image_size(self, frames: int) -> tuple[int, int]:
        return (self.patch_size, frames * self.patch_size) if self.kind == "video" else (self.height, frames)

    def maps(self, clips: Tensor) -> Tensor:
        """(..., time, size, size, 3) colour variation to maps."""
        with without_autocast(clips):
            traces = clips.float().movedim(-4, -1)
            if self.kind != "video":
                traces = traces.unflatten(-4, (REGION_GRID, -1)).unflatten(-3, (REGION_GRID, -1)).mean((-5, -3))
            if self.kind in PULSE_PLANES:
                traces = pulse_channels(traces, *PULSE_PLANES[self.kind])
            if self.gain_window_s:
                traces = normalise_gain(traces, round(self.gain_window_s * SAMPLE_RATE_HZ))
            return standardise(traces)

    def pixel_values(self, maps: Tensor) -> Tensor:
        """(batch, side, side, 3, time) maps to (batch, 3, height, width), with time running left to right."""
        if self.kind == "video":
            return 0.5 + CONTRAST * maps.permute(0, 3, 1, 4, 2).flatten(3)
        rows = maps.flatten(1, 2).transpose(1, 2)
        return 0.5 + CONTRAST * F.interpolate(rows, (self.height, rows.shape[-1]), mode="nearest-exact")


def pulse_channels(traces: Tensor, plane: list, sign: int) -> Tensor:
    first, second = (traces.new_tensor(plane) @ traces).split(1, dim=-2)
    pulse = first + sign * first.std(-1, keepdim=True) / (second.std(-1, keepdim=True) + EPSILON) * second
    return torch.cat([traces.new_tensor(U_AND_V) @ traces, pulse], dim=-2)


def contrastive_maps(original: Tensor, negatives: Tensor, members: Tensor) -> Tensor:
    """Join the end of each clip's map to the start of its negatives' maps, in equal parts (C-STMaps).

    Args:
        original: (batch, side, side, 3, time).
        negatives: (batch, negatives, side, side, 3, time).
        members: (maps, q) indices of the negatives in each contrastive map, from left to right.

    Returns:
        (batch, maps, side, side, 3, time).
    """
    frames, parts = original.shape[-1], members.shape[1] + 1
    width = frames // parts
    left = original[:, None, ..., (parts - 1) * width :].expand(-1, len(members), -1, -1, -1, -1)
    return torch.cat([left, *(negatives[:, column, ..., :width] for column in members.T)], dim=-1)
