"""The mixing head: the waveform is a weighted sum of the map's own traces, and a small network chooses the weights."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..modeling.signals import EPSILON, standardise, without_autocast
from ..signal.filters import SAMPLE_RATE_HZ
from ..video.views import context
from .maps import AMPLITUDES, COLOURS, VISIBLE

TRACES = 6  # of each region: raw and corrected RGB
ROUNDS = 2
STRIDE = 8  # samples between two sets of weights
SHORT_STEPS, LONG_STEPS = 3, 13  # the spans over which a trace is compared with the pulse so far
START = (0.0, -1.0, 0.0, 0.0, 0.0, 0.0)  # raw green, which falls as blood volume rises
PLANES = [(0, 1), (1, 2), (0, 2), (3, 4), (4, 5), (3, 5), (1, 4)]  # pairs of traces whose product is evidence
EVIDENCE = 2 * TRACES + TRACES + len(PLANES) + 8

TOP_HZ = 6.0
FEATURES = 13


class Reweighting(nn.Module):
    """From each region's evidence, and that of the whole face, to a change of its weights. It starts at no change."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.from_region, self.from_face = nn.Linear(EVIDENCE, width), nn.Linear(width + context.ROWS // 4, width)
        self.hidden, self.to_weights = nn.Linear(width, width), nn.Linear(width, TRACES + 1)
        nn.init.zeros_(self.to_weights.weight)
        nn.init.zeros_(self.to_weights.bias)

    def forward(self, evidence: Tensor, references: Tensor, bias: Tensor | float) -> Tensor:
        """(batch, regions, steps, EVIDENCE) to (..., 7). `bias` is added to the (..., width) features."""
        regions = F.gelu(self.from_region(evidence.to(self.from_region.weight.dtype)) + bias)
        face = self.from_face(torch.cat([regions.mean(1), references.to(regions.dtype)], dim=-1))
        return self.to_weights(F.gelu(self.hidden(regions) + face[:, None]))


class MixingHead(nn.Module):
    """Weighs the traces in two rounds, each of which compares them with the pulse that the round before found."""

    def __init__(self, width: int, spectral_gate: bool) -> None:
        super().__init__()
        self._add_layers(width, spectral_gate)

    def _add_layers(self, width: int, spectral_gate: bool) -> None:
        self.rounds = nn.ModuleList(Reweighting(width) for _ in range(ROUNDS))
        self.gate = SpectralGate(width) if spectral_gate else None

    def forward(self, maps: Tensor) -> Tensor:
        """(batch, 8, 4, 9, time) maps to (batch, time)."""
        return self._mix(maps, 0.0)

    def _mix(self, maps: Tensor, bias: Tensor | float) -> Tensor:
        with without_autocast(maps):
            rows, frames = maps.float().flatten(1, 2), maps.shape[-1]
            steps = math.ceil(frames / STRIDE)
            pool, spread = _pooling(frames, steps, maps), _spreading(steps, frames, maps)
            short, long = _smoothing(steps, SHORT_STEPS, maps), _smoothing(steps, LONG_STEPS, maps)
            traces, visible = rows[:, context.SKIN, COLOURS], rows[:, context.SKIN, VISIBLE, None] @ pool
            fixed = _fixed_evidence(rows, pool, short, long)
            references = (rows[:, context.SKIN_ROWS :, AMPLITUDES.start] @ pool).mT / 2 + 1

            colours, trust = maps.new_tensor(START, dtype=torch.float32)[:, None], torch.zeros_like(visible)
            weights = colours * visible
            pulse = _weighted_sum(traces, weights, spread)
            for reweighting in self.rounds:
                unit = pulse * torch.rsqrt((pulse.square() @ pool @ short) @ spread + 1e-4)
                agreement = (traces * unit[:, None, None]) @ pool
                evidence = torch.cat([2 * agreement @ short, 3 * agreement @ long, fixed], dim=2).mT
                change = reweighting(evidence, references, bias).float().mT @ short
                colours, trust = colours + 2 * change[:, :, :TRACES], trust + 2 * change[:, :, TRACES:]
                weights = colours * visible * 2 * trust.sigmoid()
                pulse = _weighted_sum(traces, weights, spread)
            return pulse if self.gate is None else self.gate(pulse, rows)


class TokenMixingHead(MixingHead):
    """VL-phys's `--head mixing`, in which a vision encoder's tokens have a say in the weights."""

    def __init__(self, token_width: int, patch_rows: int, width: int, spectral_gate: bool) -> None:
        nn.Module.__init__(self)
        self.patch_rows = patch_rows
        self.from_tokens = nn.Linear(patch_rows * token_width, context.SKIN_ROWS * 4)
        self.to_hidden = nn.Linear(4, width, bias=False)
        self._add_layers(width, spectral_gate)  # last, as a stored optimiser knows the weights by their order

    def forward(self, tokens: Tensor, maps: Tensor) -> Tensor:  # type: ignore[override]
        """(batch, patches, token_width) and their maps. Each column of patches speaks for all regions at its time."""
        with without_autocast(maps):
            tokens = tokens.to(self.from_tokens.weight.dtype)
            columns = tokens.unflatten(1, (self.patch_rows, -1)).transpose(1, 2).flatten(2)
            opinions = self.from_tokens(columns * (8 / math.sqrt(columns.shape[-1]))).mT
            steps = math.ceil(maps.shape[-1] / STRIDE)
            opinions = opinions @ _spreading(opinions.shape[-1], steps, tokens).to(opinions.dtype)
            return self._mix(maps, self.to_hidden(opinions.unflatten(1, (context.SKIN_ROWS, -1)).mT.tanh()))


def _fixed_evidence(rows: Tensor, pool: Tensor, short: Tensor, long: Tensor) -> Tensor:
    """(batch, regions, features, steps): how strong, how rough, how coloured and how visible each region is."""
    traces = rows[:, context.SKIN, COLOURS]
    power = traces.square() @ pool
    products = torch.stack([traces[:, :, a] * traces[:, :, b] for a, b in PLANES], dim=2) @ pool
    amplitude, visible = rows[:, context.SKIN, AMPLITUDES] @ pool, rows[:, context.SKIN, VISIBLE, None] @ pool
    roughness = F.pad(traces[:, :, 4:5].diff().square(), (1, 0)) @ pool
    parts = [
        power @ long - 1,
        products @ long,
        amplitude / 2 + 1,
        amplitude[:, :, 1:] - amplitude[:, :, 1:].mean(1, keepdim=True),
        amplitude[:, :, 1:] - amplitude[:, :, 1:].mean(-1, keepdim=True),
        2 * (amplitude[:, :, :1] - amplitude[:, :, 1:]),
        (power[:, :, 4:5] + 0.1).log(),
        (roughness @ long + 0.01).log() / 2,
        2 * visible - 1,
    ]
    return torch.cat(parts, dim=2)


def _weighted_sum(traces: Tensor, weights: Tensor, spread: Tensor) -> Tensor:
    return (traces * (weights @ spread)).sum((1, 2)) / context.SKIN_ROWS


def _spreading(steps: int, frames: int, like: Tensor) -> Tensor:
    """(steps, frames), which interpolates linearly."""
    places = ((torch.arange(frames, device=like.device) + 0.5) * (steps / frames) - 0.5).clamp(0, steps - 1)
    return (1 - (places - torch.arange(steps, device=like.device)[:, None]).abs()).clamp_min(0)


def _pooling(frames: int, steps: int, like: Tensor) -> Tensor:
    """(frames, steps), which averages."""
    shares = _spreading(steps, frames, like).T
    return shares / (shares.sum(0) + EPSILON)


def _smoothing(steps: int, span: int, like: Tensor) -> Tensor:
    """(steps, steps), a moving average under a triangle that is `span` wide."""
    places = torch.arange(steps, device=like.device, dtype=torch.float32)
    shares = ((span + 1) / 2 - (places[:, None] - places).abs()).clamp_min(0)
    return shares / shares.sum(0)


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
