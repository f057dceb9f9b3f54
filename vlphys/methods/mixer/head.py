"""The mixing head: the waveform is a weighted sum of the map's own traces, and a small network chooses the weights."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...nn.context_maps import AMPLITUDES, COLOURS, VISIBLE
from ...nn.signals import EPSILON, without_autocast
from ...video.views import context
from .spectral_gate import SpectralGate

TRACES = 6  # of each region: raw and corrected RGB
ROUNDS = 2
STRIDE = 8  # samples between two sets of weights
SHORT_STEPS, LONG_STEPS = 3, 13  # the spans over which a trace is compared with the pulse so far
START = (0.0, -1.0, 0.0, 0.0, 0.0, 0.0)  # raw green, which falls as blood volume rises
PLANES = [(0, 1), (1, 2), (0, 2), (3, 4), (4, 5), (3, 5), (1, 4)]  # pairs of traces whose product is evidence
EVIDENCE = 2 * TRACES + TRACES + len(PLANES) + 8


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
