"""Spatio-temporal maps (STMaps) of the context view, which keep the ratios between colours and use its references.

A map is (..., 8, 4, 9, time). Its channels are `RAW` and `CORRECTED` RGB, the log amplitude that each was divided by,
and the share of the region that is visible skin.
"""

import math
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor

from ..modeling.signals import EPSILON, filter_bank, high_pass, positive_inverse, running_mean, without_autocast
from ..prediction.estimators import ClipProcessor
from ..signal.filters import SAMPLE_RATE_HZ
from ..video.views import context
from ..video.views.scene import QUIET_REFERENCE
from ..video.views.settings import BODY_VIEW, CONTEXT_VIEW

CONTRAST = 0.25  # a standard deviation of a trace, in a picture that runs from 0 to 1
U_AND_V = [[-0.147, -0.289, 0.436], [0.615, -0.515, -0.100]]
# Two projections of RGB, and the sign with which the second joins the first once their spreads are equal.
PULSE_PLANES: dict[str, tuple[list, int]] = {
    "pos": ([[0, 1, -1], [-2, 1, 1]], 1),
    "chrom": ([[3, -2, 0], [1.5, 1, -1.5]], -1),
}

RAW, CORRECTED, COLOURS, AMPLITUDES, VISIBLE = slice(0, 3), slice(3, 6), slice(0, 6), slice(6, 8), 8
HIGH_PASS_HZ, GAIN_WINDOW_S = 0.6, 1.5
MIN_AMPLITUDE = 0.01  # percent; quieter rows are not amplified to full contrast
SPIKE = 4.0  # times a row's usual change; a larger one is a jump of the light, the exposure or the codec
SPIKE_SAMPLES = 61
POSE_SCALE = 0.1  # a move by 1% of the face's width counts as a change of the light by 0.1%

HOPS_PER_CLIP = 4
FILTERS, FILTERS_HZ = 14, (0.6, 3.6)
BAND_GAIN, BAND_LEVEL_SAMPLES = 2.0, 91
SKIN_GAIN, SURROUNDINGS_GAIN = 2.0, 1.5  # a mean of rows varies less than one row does


def context_maps(
    clips: Tensor, high_pass_hz: float = HIGH_PASS_HZ, gain_window_s: float = GAIN_WINDOW_S, with_pose: bool = True
) -> Tensor:
    """(..., time, 8, 4, 4) clips from the processor to maps. `with_pose` adds the head's pose to the references."""
    with without_autocast(clips):
        rows = clips.float().movedim(-4, -1).reshape(-1, context.ROWS, context.CHANNELS, clips.shape[-4])
        visible = rows[:, :, 3:]
        held = visible[:, context.PLACE, None]
        changes = F.pad(rows[:, :, :3].diff() * torch.minimum(held[..., 1:], held[..., :-1]), (1, 0))
        both = torch.stack([changes, without_references(changes, with_pose)], dim=2)
        traces = high_pass(without_spikes(both).cumsum(-1), high_pass_hz)
        span = round(gain_window_s * SAMPLE_RATE_HZ) or 2 * traces.shape[-1]
        amplitude = (running_mean(traces.square().mean(3), span) + MIN_AMPLITUDE**2).sqrt()
        maps = torch.cat([(traces / amplitude[:, :, :, None]).flatten(2, 3), amplitude.log(), visible], dim=2)
    return maps.reshape(*clips.shape[:-4], *context.SHAPE[:2], *maps.shape[2:])


def corrected_green(maps: Tensor) -> Tensor:
    """The (..., time) pulse that needs no training: the visible skin's mean corrected green, upside down."""
    skin = maps.flatten(-4, -3)[..., context.SKIN, :, :]
    return -(skin[..., CORRECTED.start + 1, :] * skin[..., VISIBLE, :]).mean(-2)


def without_references(changes: Tensor, with_pose: bool = False) -> Tensor:
    """(batch, 32, 3, time) changes, less what a ridge regression on the references explains in the skin's."""
    skin, references = changes[:, context.SKIN].transpose(1, 2), changes[:, context.SURROUNDINGS].transpose(1, 2)
    if with_pose:
        moves = torch.cat([changes[:, context.PLACE], changes[:, context.CONDITIONS, context.WIDTH, None]], dim=1)
        pose = POSE_SCALE * torch.cat([moves, 2 * F.pad(moves.diff(), (1, 0))], dim=1)  # shading may lead or lag
        references = torch.cat([references, pose[:, None].expand(-1, 3, -1, -1)], dim=2)
    ridge = changes.shape[-1] * QUIET_REFERENCE**2 * torch.eye(references.shape[2], device=changes.device)
    gram = references @ references.mT
    inverse = positive_inverse(gram + ridge + torch.where(ridge > 0, 1e-4 * gram, 0))
    residual = skin - skin @ references.mT @ inverse @ references
    return torch.cat([residual.transpose(1, 2), changes[:, context.SKIN_ROWS :]], dim=1)


def without_spikes(changes: Tensor) -> Tensor:
    """Shrink the (..., 3, time) changes that are far larger than those around them."""
    size = (changes.square().mean(-2, keepdim=True) + 1e-8).sqrt()
    usual = running_mean(torch.minimum(size, 2 * running_mean(size, SPIKE_SAMPLES)), SPIKE_SAMPLES)
    return changes / (1 + (size / (SPIKE * usual + 10 * MIN_AMPLITUDE)).square().square())


class MapMaker:
    """From clips to maps, and from maps to the pictures that the vision encoder takes.

    A picture shows the corrected skin, its references, and the skin's mean in 14 bands of frequency. A patch is half a
    second wide, which is too little to tell a steady rhythm from noise. In the bands it can.
    """

    # What the picture shows from top to bottom, and in how many rows before it is stretched.
    parts: ClassVar[dict[str, int]] = {"corrected skin": context.SKIN_ROWS, "references": 4, "bands": FILTERS}

    def __init__(self, settings: Any, patch_size: int) -> None:
        self.settings, self.patch_size = settings, patch_size
        self.height = settings.map_height or patch_size * self.rows_of_patches()

    def rows_of_patches(self) -> int:
        return math.ceil(sum(self.parts.values()) / self.patch_size)

    @property
    def image_size(self) -> tuple[int, int]:
        return self.height, self.settings.clip_frames

    @property
    def hop_frames(self) -> int:
        """No whole number of patches, so that their edges fall elsewhere in each clip, and average out."""
        frames = self.settings.clip_frames
        return min(frames // HOPS_PER_CLIP + self.patch_size // 4, frames)

    @property
    def processor(self) -> ClipProcessor:
        crop = BODY_VIEW if self.settings.body_references else CONTEXT_VIEW
        return ClipProcessor(crop, self.settings.clip_frames, self.hop_frames, level_s=self.settings.gain_window_s)

    def maps(self, clips: Tensor) -> Tensor:
        """(..., time, 8, 4, 4) clips from the processor to (..., 8, 4, 9, time) maps."""
        return context_maps(clips, self.settings.high_pass_hz, self.settings.gain_window_s)

    def pixel_values(self, maps: Tensor) -> Tensor:
        """(batch, 8, 4, 9, time) maps to (batch, 3, height, time) pictures. What is covered or missing is flat grey."""
        with without_autocast(maps):
            image = self.picture_rows(maps.flatten(1, 2)).transpose(1, 2)
        mode = "nearest-exact" if self.height >= image.shape[2] else "bilinear"
        return 0.5 + CONTRAST * F.interpolate(image, (self.height, image.shape[-1]), mode=mode)

    def picture_rows(self, rows: Tensor) -> Tensor:
        """(batch, 32, 9, time) to (batch, rows of `parts`, 3, time)."""
        skin, raw = rows[:, context.SKIN], self.shown(rows, RAW)
        references = [
            SKIN_GAIN * raw[:, context.SKIN].mean(1, keepdim=True),
            SURROUNDINGS_GAIN * raw[:, context.SURROUNDINGS].mean(1, keepdim=True),
            raw[:, context.PLACE :],
        ]
        return torch.cat([self.shown(skin, CORRECTED), *references, _bands(skin)], dim=1)

    def shown(self, rows: Tensor, colours: slice) -> Tensor:
        """(batch, rows, 9, time) to (batch, rows, 3, time), in the channels that `--maps` names."""
        return in_channels(rows[:, :, colours], self.settings.maps) * rows[:, :, VISIBLE, None]


def in_channels(traces: Tensor, kind: str) -> Tensor:
    """(..., 3, time) RGB as it is or, for "pos" and "chrom", as U, V and that method's pulse."""
    if kind not in PULSE_PLANES:
        return traces
    plane, sign = PULSE_PLANES[kind]
    first, second = (traces.new_tensor(plane) @ traces).split(1, dim=-2)
    pulse = first + sign * first.std(-1, keepdim=True) / (second.std(-1, keepdim=True) + EPSILON) * second
    return torch.cat([traces.new_tensor(U_AND_V) @ traces, pulse], dim=-2)


def _bands(skin: Tensor) -> Tensor:
    """(batch, 24, 9, time) to (batch, 14, 3, time): green against red and blue, green, and what green lost."""
    mean = (skin * skin[:, :, VISIBLE, None]).mean(1)
    (red, green, blue), raw_green = mean[:, CORRECTED].unbind(1), mean[:, RAW][:, 1]
    traces = torch.stack([green - (red + blue) / 2, green, raw_green - green], dim=1)
    chroma_power, power, removed_power = (running_mean(traces.square(), BAND_LEVEL_SAMPLES) + 1e-4).unbind(1)
    levels = torch.stack([chroma_power, power, power + removed_power], dim=1).sqrt()
    return BAND_GAIN * filter_bank(traces / levels, FILTERS_HZ, FILTERS).transpose(1, 2)
