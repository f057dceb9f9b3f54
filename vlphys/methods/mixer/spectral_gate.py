"""A filter that is chosen for each clip: it passes the frequencies at which the skin changes as blood makes it."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...nn.context_maps import COLOURS, VISIBLE
from ...nn.signals import standardise
from ...signal.filters import SAMPLE_RATE_HZ
from ...video.views import context

TOP_HZ = 6.0
FEATURES = 13


class SpectralGate(nn.Module):
    """Judges each frequency by its power, its colour, its evenness over the face, the references and its harmonics.

    Label-free losses would teach it to sharpen any peak, so it learns only against a known pulse. In real
    motion it can still sharpen a wrong one, so a prediction is the sum of the filtered and the plain waveform.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.local = nn.Conv1d(FEATURES, width, 3, padding=1)
        self.with_relatives = nn.Linear(4 * width, width)
        self.to_gain = nn.Conv1d(width, 1, 5, padding=2)
        nn.init.zeros_(self.to_gain.weight)

    def forward(self, pulse: Tensor, rows: Tensor) -> Tensor:
        """Filter the (batch, time) pulse of (batch, 32, 9, time) rows."""
        frames, device = pulse.shape[-1], pulse.device
        bins = torch.arange(round(2 * frames * TOP_HZ / SAMPLE_RATE_HZ), device=device)
        angles = math.pi / frames * torch.arange(frames, device=device)[:, None] * bins
        waves = torch.cat([angles.cos(), angles.sin()], dim=1) / math.sqrt(frames)
        local = F.gelu(self.local(_features(pulse, rows, waves, bins).to(self.local.weight.dtype)))
        relatives = [local[..., bins // 2], local[..., (2 * bins).clamp_max(len(bins) - 1)]]
        everything = torch.cat([local, *relatives, local.amax(-1, keepdim=True).expand_as(local)], dim=1)
        gains = 2 * self.to_gain(F.gelu(self.with_relatives(everything.mT)).mT).float().sigmoid()[:, 0]
        filtered = (pulse @ waves * torch.cat([gains, gains], dim=1)) @ waves.T
        return filtered if self.training else standardise(filtered) + standardise(pulse)


def _features(pulse: Tensor, rows: Tensor, waves: Tensor, bins: Tensor) -> Tensor:
    """(batch, FEATURES, bins)."""

    def real_product(first: Tensor, second: Tensor) -> Tensor:
        return (first * second).unflatten(-1, (2, -1)).sum(-2)

    visible = rows[:, context.SKIN, VISIBLE, None]
    skin = rows[:, context.SKIN, COLOURS] * visible
    unit = pulse * torch.rsqrt(pulse.square().mean(-1, keepdim=True) + 1e-6)
    own, colours, regions = unit[:, None] @ waves, skin.mean(1) @ waves, skin[:, :, 4] @ waves
    others = rows[:, context.SKIN_ROWS :, 1] @ waves
    power, in_others = real_product(own, own) + 0.05, real_product(others, others)
    along = real_product(colours, own)
    size = along.square().mean(1, keepdim=True).add(1e-4).sqrt()
    in_regions = real_product(regions, regions).mean(1, keepdim=True) + 0.05
    parts = [
        power.log() / 2,
        power / power.amax(-1, keepdim=True),
        along / size,
        3 * real_product(colours[:, 4:5], colours[:, 4:5]) / in_regions,
        in_regions.log() / 2,
        (in_others[:, : context.SURROUNDING_ROWS].mean(1, keepdim=True) + 0.05).log() / 2,
        (in_others[:, context.SURROUNDING_ROWS, None] + 0.05).log() / 2,
        (bins / len(bins) + 0.02).log().add(1).expand_as(power),
    ]
    return torch.cat(parts, dim=1)
