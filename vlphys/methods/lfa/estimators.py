"""The fixed, differentiable pulse estimators that LFA is pretrained with.

Each takes (..., time, height, width, 3) zero-mean colour variation and gives a (..., time) waveform.
"""

import torch
from torch import Tensor

from ...vitals.filters import LEVEL_SAMPLES
from ..signals import dominant_hz, level_gain


def levelled_green(clips: Tensor) -> Tensor:
    """The mean over pixels of green at unit running amplitude."""
    return _levelled_mean(clips[..., 1].float())


def mean_chroma(clips: Tensor) -> Tensor:
    """The face's mean green against red and blue, which no change of brightness moves."""
    return _chroma(clips).mean((-2, -1))


def pulse_hz(clips: Tensor) -> Tensor:
    """(...) the dominant frequency of levelled green and levelled chroma together."""
    pulse = levelled_green(clips) + _levelled_mean(_chroma(clips))
    return dominant_hz(pulse * torch.hann_window(pulse.shape[-1], device=pulse.device), sharpness=32)


def _chroma(clips: Tensor) -> Tensor:
    red, green, blue = clips.float().unbind(-1)
    return green - (red + blue) / 2


def _levelled_mean(channel: Tensor) -> Tensor:
    return level_gain(channel.flatten(-2).transpose(-1, -2), LEVEL_SAMPLES).mean(-2)
