"""Spatio-temporal maps of the context view, which keep the ratios between colours and use its references.

A map is (..., 8, 4, 9, time). Its channels are `RAW` and `CORRECTED` RGB, the log amplitude that each was divided by,
and the share of the region that is visible skin.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..signal.filters import SAMPLE_RATE_HZ
from ..video.views import context
from ..video.views.scene import QUIET_REFERENCE
from .signals import high_pass, positive_inverse, running_mean, without_autocast

RAW, CORRECTED, COLOURS, AMPLITUDES, VISIBLE = slice(0, 3), slice(3, 6), slice(0, 6), slice(6, 8), 8
HIGH_PASS_HZ, GAIN_WINDOW_S = 0.6, 1.5
MIN_AMPLITUDE = 0.01  # percent; quieter rows are not amplified to full contrast
SPIKE = 4.0  # times a row's usual change; a larger one is a jump of the light, the exposure or the codec
SPIKE_SAMPLES = 61
POSE_SCALE = 0.1  # a move by 1% of the face's width counts as a change of the light by 0.1%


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
    inverse = positive_inverse(gram + ridge + 1e-4 * gram * (ridge > 0))
    residual = skin - skin @ references.mT @ inverse @ references
    return torch.cat([residual.transpose(1, 2), changes[:, context.SKIN_ROWS :]], dim=1)


def without_spikes(changes: Tensor) -> Tensor:
    """Shrink the (..., 3, time) changes that are far larger than those around them."""
    size = (changes.square().mean(-2, keepdim=True) + 1e-8).sqrt()
    usual = running_mean(torch.minimum(size, 2 * running_mean(size, SPIKE_SAMPLES)), SPIKE_SAMPLES)
    return changes / (1 + (size / (SPIKE * usual + 10 * MIN_AMPLITUDE)).square().square())
