"""LFA for the context view: it takes the pulse out of each region of skin, and puts it back at another frequency.

As in the published network, the edit is a pattern over the face times a modulation in time. Here the modulation is
the pseudo-label played at another speed, so no LSTM has to make it, and the negative's own pulse is known.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..modeling.augmentation import time_positions
from ..modeling.signals import high_pass, positive_inverse, quadrature, running_mean, sample_at, without_autocast
from ..signal.filters import GAIN_SAMPLES
from ..video.views import context
from .augmentation import PulseClips
from .maps import HIGH_PASS_HZ, MIN_AMPLITUDE

PATTERN = 6  # numbers for each region: RGB in phase with the pulse, and RGB a quarter of a beat later


class ContextAugmenter(nn.Module):
    """A regression gives a noisy pattern of where the pulse shows, and a small pyramid of convolutions cleans it."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.sizes = {"view": "context", "width": width}
        self.stem = nn.Conv2d(PATTERN + 2, width, 3, padding=1)
        self.from_face = nn.Conv2d(width, width, 1)
        self.body = nn.Conv2d(width, width, 3, padding=1)
        self.to_pattern = nn.Conv2d(width, 2 * PATTERN, 1)
        for parameter in self.to_pattern.parameters():
            nn.init.zeros_(parameter)  # it starts as the plain regression

    def forward(self, source: PulseClips, ratios: Tensor, frames: int) -> PulseClips:
        """The first `frames` samples with the pulse at (batch, k) times its rate, as (batch * k, frames, ...).

        The light, the motion and the noise stay where they were. `source` holds `frames` times the largest ratio.
        """
        count, waves = ratios.shape[1], _both_phases(source.pseudo_label)
        positions = time_positions(ratios, frames).flatten(1)
        moved = sample_at(waves, positions).unflatten(-1, (count, frames)).transpose(1, 2)
        pattern = self.pattern(source)
        with without_autocast(pattern):
            edit = torch.einsum("bpcyx,bkpt->bktyxc", pattern, moved - waves[:, None, :, :frames]).flatten(0, 1)
        clips = source.clips[:, :frames].repeat_interleave(count, dim=0)
        clips = clips + F.pad(edit, (0, 1, 0, 0, 0, context.SHAPE[0] - context.BANDS))
        return PulseClips(clips, sample_at(source.ppg, positions).view(-1, frames), moved[:, :, 0].flatten(0, 1))

    def pattern(self, source: PulseClips) -> Tensor:
        """(batch, 2, 3, 6, 4): the change of each colour and region, in percent, for each phase of the pulse."""
        traces, weights = _skin_traces(source.clips)
        with without_autocast(traces):
            waves = _both_phases(source.pseudo_label)
            gram = torch.einsum("bpt,bqt,byxt->byxpq", waves, waves, weights)
            inverse = positive_inverse(gram + 1e-3 * torch.eye(2, device=gram.device))
            rough = torch.einsum("byxpq,bqt,bcyxt->bpcyx", inverse, waves, traces * weights[:, None]).flatten(1, 2)
            error = inverse[..., 0, 0].sqrt()[:, None]
            precision = error**-2 / (error**-2).sum((2, 3), keepdim=True)
            scale = (precision * (rough[:, 1:2].square() + error**2)).sum((2, 3), keepdim=True).sqrt()
            visible = source.clips[:, :, : context.BANDS, :, 3].float().mean(1, keepdim=True)
            inputs = torch.cat([(rough / scale).asinh(), (error / scale).log(), visible], dim=1)
        features = F.gelu(self.stem(inputs.to(self.stem.weight.dtype)))
        features = F.gelu(self.body(features) + self.from_face(features.mean((2, 3), keepdim=True)))
        kept, added = self.to_pattern(features).float().chunk(2, dim=1)
        return (rough * (1 + kept.tanh()) + scale * added).unflatten(1, (2, 3))

    def left_over(self, seen: PulseClips, unseen: PulseClips) -> Tensor:
        """The share of the `unseen` clips' power that stays when their pulse is taken out by the pattern of `seen`.

        Noise that happened to follow the pulse in one clip does not in the next, so only the true pattern lowers it.
        """
        (traces, weights), pattern = _skin_traces(unseen.clips), self.pattern(seen)
        with without_autocast(traces):
            pulse = torch.einsum("bpcyx,bpt->bcyxt", pattern, _both_phases(unseen.pseudo_label))
        return ((traces - pulse).square().mean(1) * weights).mean()


def _both_phases(pulse: Tensor) -> Tensor:
    """(batch, time) to (batch, 2, time)."""
    return torch.stack([pulse.float(), quadrature(pulse)], dim=1)


def _skin_traces(clips: Tensor) -> tuple[Tensor, Tensor]:
    """(batch, 3, 6, 4, time) high-passed traces, and the (batch, 6, 4, time) inverse of their running power."""
    traces = high_pass(clips[:, :, : context.BANDS, :, :3].transpose(1, 4), HIGH_PASS_HZ)
    return traces, 1 / (running_mean(traces.square().mean(1), GAIN_SAMPLES) + MIN_AMPLITUDE**2)
