"""LFA as it was published (Yue et al., 2023, section 3.2): a network that moves the pulse in a crop of the face.

It knows ratios from 1/4 to 2, and works on 5 x 5 regions, since it scales whole frames. It departs from its paper in
that it sees each pixel's variation at unit size, starts from the colour of blood and from LSTMs that oscillate, is told
the target frequency, and has a third loss, which draws the power to that frequency.

It is pretrained with fixed, differentiable estimators, which follow it here. Each takes (..., time, height, width, 3)
zero-mean colour variation and gives a (..., time) waveform.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..data.synthetic.traces import PULSE_COLOUR
from ..modeling.blocks import ResidualBlock, pool_to
from ..modeling.signals import (
    EPSILON,
    dominant_hz,
    normalise_gain,
    running_mean,
    spectrum,
    standardise,
    without_autocast,
)
from ..signal.filters import GAIN_SAMPLES, SAMPLE_RATE_HZ

SCALES = (1, 2, 4, 8)
RECURRENCES = {"bilstm": nn.LSTM, "lstm": nn.LSTM, "bigru": nn.GRU, "gru": nn.GRU, "no_residual": nn.LSTM}
MIDDLE_HZ = 1.5


class Augmented(NamedTuple):
    """What LFA makes of a batch.

    Attributes:
        clips: (batch, ratios, time, height, width, 3), in the input's units.
        edit_size: (batch, ratios) root mean square of the change, as a share of each pixel's own variation.
        modulation_size: (batch, ratios) root mean square distance of the multipliers from 1.
    """

    clips: Tensor
    edit_size: Tensor
    modulation_size: Tensor


class FrequencyModulationBlock(nn.Module):
    """Reads a rough pulse from one scale's features and gives the multiplier for each frame."""

    def __init__(self, width: int, hidden: int, conditions: int, kind: str) -> None:
        super().__init__()
        narrow, both_ways = hidden // 2, kind not in ("lstm", "gru")
        self.to_pulse = nn.Conv1d(width, 1, 1, bias=False)
        self.local = nn.Sequential(nn.Conv1d(1 + conditions, narrow, 1))
        if kind == "linear":
            self.local.extend([nn.Conv1d(narrow, narrow, 5, padding=2) for _ in range(3)])
        elif kind != "no_residual":
            self.local.append(ResidualBlock(nn.Conv1d, narrow, 5))
        recurrence = RECURRENCES.get(kind)
        self.lstm = recurrence(narrow, hidden, batch_first=True, bidirectional=both_ways) if recurrence else None
        self.to_multiplier = nn.Conv1d(hidden * (1 + both_ways) if recurrence else narrow, 1, 1)
        if isinstance(self.lstm, nn.LSTM):
            _start_as_oscillators(self.lstm)

    def forward(self, features: Tensor, conditions: Tensor) -> Tensor:
        """(batch, width, h, w, time) and (batch, ratios, conditions) to (batch, ratios, time) multipliers."""
        batch, ratios, time = *conditions.shape[:2], features.shape[-1]
        pulse = standardise(self.to_pulse(features.mean((2, 3))))[:, None].expand(-1, ratios, -1, -1)
        inputs = torch.cat([pulse, conditions[..., None].expand(-1, -1, -1, time).to(pulse.dtype)], dim=2)
        states = self.local(inputs.flatten(0, 1))
        states = states if self.lstm is None else self.lstm(states.mT)[0].mT
        return 1 + self.to_multiplier(states).view(batch, ratios, time)


class FrequencyAugmenter(nn.Module):
    """The pyramid. It takes crops of any size, length and units.

    Args:
        frequency_hint: Also tell each block the target frequency, as a fixed estimator finds it. Given only the rough
            pulse and the ratio, as published, the LSTM must learn to measure a frequency as well as to make one.
    """

    def __init__(self, width: int, hidden: int, frequency_hint: bool, scales: int = 3, block: str = "bilstm") -> None:
        super().__init__()
        self.sizes = {"width": width, "hidden": hidden, "frequency_hint": frequency_hint}
        self.stem = nn.Conv3d(3, width, 3, padding=1)
        self.body = nn.Sequential(ResidualBlock(nn.Conv3d, width), ResidualBlock(nn.Conv3d, width))
        self.modulators = nn.ModuleList(
            FrequencyModulationBlock(width, hidden, 1 + frequency_hint, block) for _ in range(scales)
        )
        self.to_colour = nn.Conv3d(width * scales, 3, 1)
        self._start_near_identity()

    @torch.no_grad()
    def _start_near_identity(self) -> None:
        """Pass the colours through the finest scale, and let the next one's multiplier add blood's colour."""
        start = self.state_dict()
        for name, weights in start.items():
            if not name.startswith("modulators."):
                weights.mul_(0.1)
        for colour, strength in enumerate(PULSE_COLOUR):
            start["stem.weight"][colour, colour, 1, 1, 1] = start["to_colour.weight"][colour, colour] = 1
            start["to_colour.weight"][colour, self.stem.out_channels * (len(self.modulators) > 1) + 3] = strength
            start["to_colour.bias"][colour] = -strength
        start["stem.bias"][3] = 1

    def forward(self, clips: Tensor, ratios: Tensor) -> Augmented:
        """Make (batch, time, height, width, 3) clips beat at each of (batch, ratios) times their rate."""
        # A pulse is a thousandth of a pixel's value, so the network sees each pixel's variation at unit size.
        with without_autocast(clips):
            pixels = clips.float().permute(0, 4, 2, 3, 1)
            trend = running_mean(pixels, GAIN_SAMPLES)
            amplitude = (running_mean((pixels - trend).square().mean(1, keepdim=True), GAIN_SAMPLES) + EPSILON).sqrt()
            variation = ((pixels - trend) / amplitude).contiguous(memory_format=torch.channels_last_3d)
            conditions = [ratios.log()]
            if self.sizes["frequency_hint"]:
                conditions.append(2 * (ratios * pulse_hz((pixels - trend).transpose(1, 4))[:, None] / MIDDLE_HZ).log())

        features = self.body(self.stem(variation.to(self.stem.weight.dtype)))
        height, width, time = features.shape[2:]
        # The last convolution is applied scale by scale, before the multipliers and upsampling. The sum is the
        # same, and three channels are copied for each ratio instead of all the features.
        edited, kernels = torch.zeros_like(variation)[:, None], self.to_colour.weight.chunk(len(self.modulators), dim=1)
        departures = []
        for scale, modulator, kernel in zip(SCALES, self.modulators, kernels, strict=False):
            level = pool_to(features, (math.ceil(height / scale), math.ceil(width / scale), time))
            multipliers = modulator(level, torch.stack(conditions, dim=-1))
            departures.append(((multipliers - 1).square().mean(-1) + EPSILON).sqrt())
            colours = F.interpolate(F.conv3d(level, kernel), (height, width, time), mode="trilinear")
            edited = edited + colours[:, None] * multipliers[:, :, None, None, None, :]
        assert self.to_colour.bias is not None
        edited = edited + self.to_colour.bias.view(3, 1, 1, 1)

        edit_size = ((edited - variation[:, None]).square().mean((2, 3, 4, 5)) + EPSILON).sqrt()
        restored = trend[:, None] + amplitude[:, None] * edited
        return Augmented(restored.transpose(2, 5), edit_size, torch.stack(departures).mean(0))


@torch.no_grad()
def _start_as_oscillators(lstm: nn.LSTM) -> None:
    """Make each pair of cells ring at its own frequency, so that training only has to tune and choose them."""
    hidden = lstm.hidden_size
    for parameter in lstm.parameters():
        parameter.mul_(0.1)
    for name in ("weight_hh_l0", "weight_hh_l0_reverse")[: 1 + lstm.bidirectional]:
        cell_weights = getattr(lstm, name)[2 * hidden : 3 * hidden]
        for pair in range(hidden // 2):
            angle = 2 * math.pi * 0.35 * 13 ** (pair / max(hidden // 2 - 1, 1)) / SAMPLE_RATE_HZ  # 0.35 to 4.6 Hz
            cos, sin = 1.05 * math.cos(angle), 1.05 * math.sin(angle)
            # With all gates half open, a step maps the cells c to c / 2 + W c / 4: this W makes that a rotation.
            rotation = 4 * torch.tensor([[cos - 0.5, -sin], [sin, cos - 0.5]], device=cell_weights.device)
            cell_weights[2 * pair : 2 * pair + 2, 2 * pair : 2 * pair + 2] = rotation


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
