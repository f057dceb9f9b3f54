"""The loss that lets LFA learn to oscillate."""

import torch
from torch import Tensor

from ...nn.signals import spectrum
from .estimators import mean_chroma, normalised_green, pulse_hz


def target_power_loss(waveforms: Tensor, target_hz: Tensor) -> Tensor:
    """Draws the power of (..., time) waveforms to (...) frequencies: from afar by distance, close by by share."""
    hertz, power = spectrum(waveforms, None)
    target_hz = target_hz[..., None]
    distance = (power * ((hertz + 0.1) / (target_hz + 0.1)).log().abs()).sum(-1)
    near = (power * torch.exp(-0.5 * ((hertz - target_hz) / (0.02 + 0.05 * target_hz)) ** 2)).sum(-1)
    return (3 * distance - (near + 0.05).log()).mean()


def moved_pulse_loss(clips: Tensor, moved: Tensor, ratios: Tensor) -> Tensor:
    """Both fixed estimators must find (batch, k) ratios times the clips' rate in the (batch, k, ...) moved clips.

    All clips are zero-mean colour variation.
    """
    return target_power_loss(
        torch.stack([normalised_green(moved), mean_chroma(moved)]), ratios * pulse_hz(clips)[:, None]
    )
