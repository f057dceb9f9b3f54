"""Spatio-temporal maps of the context view, which keep the ratios between colours and use its references.

A map is (..., 8, 4, 9, time). Its channels are `RAW` and `CORRECTED` RGB, the log amplitude that each was divided by,
and the share of the region that is visible skin.
"""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from ...nn.signals import high_pass, running_mean, without_autocast
from ...video import context
from ...vitals.filters import SAMPLE_RATE_HZ
from ...vitals.scene import QUIET_REFERENCE
from .maps import CONTRAST, PULSE_PLANES, pulse_channels

RAW, CORRECTED, COLOURS, AMPLITUDES, VISIBLE = slice(0, 3), slice(3, 6), slice(0, 6), slice(6, 8), 8
LEAST_AMPLITUDE = 0.01  # percent; quieter rows are not amplified to full contrast
SPIKE = 4.0  # times a row's usual change; a larger one is a jump of the light, the exposure or the codec
SPIKE_SAMPLES = 61


@dataclass(frozen=True)
class ContextMapMaker:
    """Attributes: `kind` is the `--maps` setting, which changes only the encoder's image; `height` is in pixels."""

    kind: str
    height: int
    gain_window_s: float
    high_pass_hz: float

    def image_size(self, frames: int) -> tuple[int, int]:
        return self.height, frames

    def maps(self, clips: Tensor) -> Tensor:
        """(..., time, 8, 4, 4) clips from the processor to maps."""
        with without_autocast(clips):
            rows = clips.float().movedim(-4, -1).reshape(-1, context.ROWS, context.CHANNELS, clips.shape[-4])
            visible = rows[:, :, 3:]
            held = visible[:, context.PLACE, None]
            changes = F.pad(rows[:, :, :3].diff() * torch.minimum(held[..., 1:], held[..., :-1]), (1, 0))
            both = torch.stack([changes, without_references(changes)], dim=2)
            traces = high_pass(without_spikes(both).cumsum(-1), self.high_pass_hz)
            span = round(self.gain_window_s * SAMPLE_RATE_HZ) or 2 * traces.shape[-1]
            amplitude = (running_mean(traces.square().mean(3), span) + LEAST_AMPLITUDE**2).sqrt()
            maps = torch.cat([(traces / amplitude[:, :, :, None]).flatten(2, 3), amplitude.log(), visible], dim=2)
        return maps.reshape(*clips.shape[:-4], *context.SHAPE[:2], *maps.shape[2:])

    def pixel_values(self, maps: Tensor) -> Tensor:
        """(batch, 8, 4, 9, time) maps to (batch, 3, height, time) images. What is covered or missing is flat grey."""
        rows = maps.flatten(1, 2)
        colours = rows[:, :, RAW]
        if self.kind in PULSE_PLANES:
            colours = pulse_channels(colours, *PULSE_PLANES[self.kind])
        image = (colours * rows[:, :, VISIBLE, None]).transpose(1, 2)
        mode = "nearest-exact" if self.height >= context.ROWS else "bilinear"
        return 0.5 + CONTRAST * F.interpolate(image, (self.height, image.shape[-1]), mode=mode)


def without_references(changes: Tensor) -> Tensor:
    """(batch, 32, 3, time) changes, less what a ridge regression on the surroundings explains in the skin's."""
    skin, references = changes[:, context.SKIN].transpose(1, 2), changes[:, context.SURROUNDINGS].transpose(1, 2)
    ridge = changes.shape[-1] * QUIET_REFERENCE**2 * torch.eye(references.shape[2], device=changes.device)
    gram = references @ references.mT
    inverse = _inverse(gram + ridge + 1e-4 * gram * (ridge > 0))
    residual = skin - skin @ references.mT @ inverse @ references
    return torch.cat([residual.transpose(1, 2), changes[:, context.SKIN_ROWS :]], dim=1)


def without_spikes(changes: Tensor) -> Tensor:
    """Shrink the (..., 3, time) changes that are far larger than those around them."""
    size = (changes.square().mean(-2, keepdim=True) + 1e-8).sqrt()
    usual = running_mean(torch.minimum(size, 2 * running_mean(size, SPIKE_SAMPLES)), SPIKE_SAMPLES)
    return changes / (1 + (size / (SPIKE * usual + 10 * LEAST_AMPLITUDE)).square().square())


def _inverse(matrices: Tensor) -> Tensor:
    """Gauss-Jordan elimination of small positive definite matrices. Neither ONNX nor every device has a solver."""
    size = matrices.shape[-1]
    identity = torch.eye(size, device=matrices.device)
    work = torch.cat([matrices, identity.expand_as(matrices)], dim=-1)
    for n in range(size):
        pivot_row = work[..., n : n + 1, :] / work[..., n : n + 1, n : n + 1]
        work = work - (work[..., n : n + 1] - identity[:, n : n + 1]) * pivot_row
    return work[..., size:]
