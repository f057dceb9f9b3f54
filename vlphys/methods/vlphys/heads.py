"""Heads that turn a vision encoder's output into a waveform, a rate or a ranking."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...nn.signals import WIDE_BAND_HZ, spectrum, standardise, without_autocast
from ...signal.filters import SAMPLE_RATE_HZ
from .prompts import ZERO_SHOT_HZ


class TokenHead(nn.Module):
    """One linear layer from the joined, standardised tokens of a column of patches to the samples under it."""

    RIDGE = 0.01  # for each column that it is fitted to

    mean: Tensor
    spread: Tensor
    is_fitted: Tensor

    def __init__(self, width: int, grid: tuple[int, int], frames: int) -> None:
        super().__init__()
        self.grid = grid
        self.to_samples = nn.Linear(grid[0] * width, frames // grid[1], bias=False)
        self.register_buffer("mean", torch.zeros(grid[0] * width))
        self.register_buffer("spread", torch.ones(grid[0] * width))
        self.register_buffer("is_fitted", torch.zeros(1))

    def forward(self, pooled: Tensor, patches: Tensor) -> Tensor:
        """(batch, patches, width) to (batch, time)."""
        standardised = (self._columns(patches) - self.mean) / self.spread
        return self.to_samples(standardised.to(self.to_samples.weight.dtype)).flatten(1)

    @property
    def clips_needed(self) -> int:
        """For `fit`: enough to give it three and a half columns for each of the layer's inputs."""
        return max(64, math.ceil(3.5 * len(self.mean) / self.grid[1]))

    @torch.no_grad()
    def fit(self, patches: Tensor, waveforms: Tensor) -> None:
        """Set the layer by ridge regression of (clips, time) waveforms on (clips, patches, width) tokens.

        This is linear probing before fine-tuning (Kumar et al., 2022). From random weights, the layer would take
        thousands of clips to find the pixels in the tokens, and its first gradients would spoil the encoder.
        """
        columns = self._columns(patches).flatten(0, 1).cpu().double()
        mean, spread = columns.mean(0), columns.std(0)
        spread = spread + 0.01 * spread.mean() + 1e-6
        columns, samples = (columns - mean) / spread, waveforms.cpu().double().reshape(len(columns), -1)
        gram = columns.T @ columns + self.RIDGE * len(columns) * torch.eye(columns.shape[1])
        self.to_samples.weight.copy_(torch.linalg.solve(gram, columns.T @ samples).T)
        self.mean.copy_(mean)
        self.spread.copy_(spread)
        self.is_fitted.fill_(1)

    def _columns(self, patches: Tensor) -> Tensor:
        return patches.unflatten(1, self.grid).transpose(1, 2).flatten(2)


class ColumnHead(nn.Module):
    """The mean token of each column of patches gives the samples under it. It starts from random weights."""

    def __init__(self, width: int, columns: int, frames: int) -> None:
        super().__init__()
        self.columns = columns
        self.to_samples = nn.Linear(width, frames // columns)

    def forward(self, pooled: Tensor, patches: Tensor) -> Tensor:
        return self.to_samples(patches.unflatten(1, (-1, self.columns)).mean(1)).flatten(1)


class PooledHead(nn.Module):
    """The paper's linear head, on the summary ("g"), the mean patch ("l") or both ("g+l")."""

    def __init__(self, kind: str, pooled_width: int, width: int, frames: int) -> None:
        super().__init__()
        self.parts = kind.split("+")
        self.to_samples = nn.Linear(sum({"g": pooled_width, "l": width}[part] for part in self.parts), frames)

    def forward(self, pooled: Tensor, patches: Tensor) -> Tensor:
        return self.to_samples(torch.cat([pooled if part == "g" else patches.mean(1) for part in self.parts], dim=1))


class ZeroShotHead(nn.Module):
    """The mean of five frequencies, weighted by the picture's likeness to a prompt for each, in bpm."""

    prompts: Tensor

    def __init__(self, pooled_width: int, joint_width: int, temperature: float) -> None:
        super().__init__()
        self.to_joint, self.temperature = nn.Linear(pooled_width, joint_width), temperature
        self.register_buffer("prompts", torch.zeros(len(ZERO_SHOT_HZ), joint_width))

    def forward(self, pooled: Tensor, patches: Tensor) -> Tensor:
        likeness = F.cosine_similarity(self.to_joint(pooled)[:, None], self.prompts, dim=-1)
        return 60 * F.softmax(likeness / self.temperature, dim=1) @ likeness.new_tensor(ZERO_SHOT_HZ)


class RankHead(nn.Module):
    """A linear layer that scores (batch, views, time) waveforms by frequency.

    The paper's reads all the waveforms at once. A linear function of samples changes sign with their phase, so
    the default reads each waveform's spectrum.
    """

    def __init__(self, source: str, views: int, frames: int) -> None:
        super().__init__()
        self.source = source
        if source == "waveforms":
            self.to_scores = nn.Linear(views * frames, views)
        else:
            hertz, _ = spectrum(torch.zeros(frames, device="cpu"), WIDE_BAND_HZ)
            self.to_scores = nn.Linear(len(hertz), 1, bias=False)
            with torch.no_grad():
                self.to_scores.weight.copy_(4 * hertz.log())

    def forward(self, positive: Tensor, negative: Tensor) -> Tensor:
        if self.source == "waveforms":
            return self.to_scores(torch.cat([positive, negative], dim=1).flatten(1))
        power = torch.cat([spectrum(waveforms, WIDE_BAND_HZ)[1] for waveforms in (positive, negative)], dim=1)
        return self.to_scores(power.to(self.to_scores.weight.dtype))[..., 0]


class SpectrumShift(nn.Module):
    """Embeds how far the spectrum of each later part of a waveform is shifted from that of the first part.

    On a logarithmic axis a frequency ratio is a shift, whatever the person's own rate. A class token alone has to
    discover that, and from a few people it learns their rates by heart instead.
    """

    BINS, MAX_SHIFT = 80, 36  # about 5% a bin

    def __init__(self, parts: int, joint_width: int) -> None:
        super().__init__()
        self.parts = parts
        self.to_joint = nn.Linear((parts - 1) * (2 * self.MAX_SHIFT + 1), joint_width, bias=False)

    def forward(self, waveforms: Tensor) -> Tensor:
        """(batch, time) to (batch, joint_width)."""
        length, device = waveforms.shape[1] // self.parts, waveforms.device
        with without_autocast(waveforms):
            pieces = standardise(waveforms[:, -self.parts * length :].float().unflatten(1, (self.parts, length)))
            low, high = map(math.log, WIDE_BAND_HZ)
            hertz = torch.linspace(low, high, self.BINS, device=device).exp()
            angles = 2 * math.pi * torch.arange(length, device=device)[:, None] / SAMPLE_RATE_HZ * hertz
            power = F.normalize((pieces @ angles.cos()).square() + (pieces @ angles.sin()).square(), dim=-1)
            shifted = F.pad(power[:, 1:], (self.MAX_SHIFT, self.MAX_SHIFT)).unfold(-1, self.BINS, 1)
            overlaps = (shifted * power[:, :1, None]).sum(-1)
        return self.to_joint(standardise(overlaps).flatten(1).to(self.to_joint.weight.dtype))
