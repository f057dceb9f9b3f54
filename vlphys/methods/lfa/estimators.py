"""The fixed, differentiable pulse estimators that LFA is pretrained with.

Each takes (..., time, height, width, 3) zero-mean colour variation and gives a (..., time) waveform.
"""

import torch
from torch import Tensor

from ...nn.signals import dominant_hz, normalise_gain
from ...signal.filters import GAIN_SAMPLES


def normalised_green(clips: Tensor) -> Tensor:
    """The mean over pixels of green at unit running amplitude."""
    return _normalised_mean(clips[..., 1].float())


def mean_chroma(clips: Tensor) -> Tensor:
    """The face's mean green against red and blue, which no change of brightness moves."""
    return _chroma(clips).mean((-2, -1))


def pulse_hz(clips: Tensor) -> Tensor:
    """(...) the dominant frequency of gain-normalised green and gain-normalised chroma together."""
    pulse = normalised_green(clips) + _normalised_mean(_chroma(clips))
    return dominant_hz(pulse * torch.hann_window(pulse.shape[-1], device=pulse.device), sharpness=32)


def _chroma(clips: Tensor) -> Tensor:
    red, green, blue = clips.float().unbind(-1)
    return green - (red + blue) / 2


def _normalised_mean(channel: Tensor) -> Tensor:
    return normalise_gain(channel.flatten(-2).transpose(-1, -2), GAIN_SAMPLES).mean(-2)
