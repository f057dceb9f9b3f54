"""Clips of the context view together with their pulses, so that whatever moves a clip in time moves its targets too."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .augmentation import draw_speeds, resample, time_positions
from .context_maps import context_maps, corrected_green
from .corruption import corrupt, mirror
from .signals import dominant_hz, sample_at, standardise

MAX_WARP_SPEED = 2.0  # of the equivariance loss's view; its inverse is the slowest
MAX_WARP_SHIFT = 24  # samples
TRAINED_HZ, LABEL_BAND_HZ = (0.6, 3.6), (0.45, 4.2)  # the rates that a change of speed aims at, and all that occur


class PulseClips(NamedTuple):
    """(batch, time, 8, 4, 4) clips, with their (batch, time) contact pulse and pseudo-label; NaN where unknown."""

    clips: Tensor
    ppg: Tensor
    pseudo_label: Tensor

    @classmethod
    def of(cls, clips: Tensor, ppg: Tensor | None = None, pseudo_label: Tensor | None = None) -> "PulseClips":
        """Without a pseudo-label from the whole recording, the clips' own corrected green takes its place."""
        if pseudo_label is None:
            pseudo_label = standardise(corrected_green(context_maps(clips)))
        return cls(clips, torch.full_like(pseudo_label, torch.nan) if ppg is None else ppg, pseudo_label)

    @classmethod
    def joined(cls, batches: Sequence["PulseClips"]) -> "PulseClips":
        """One batch after another."""
        return cls(*(torch.cat(parts) for parts in zip(*batches, strict=True)))

    def cut(self, start: int, stop: int) -> "PulseClips":
        return PulseClips(*(part[:, start:stop] for part in self))

    def read_at(self, positions: Tensor) -> "PulseClips":
        """At (batch, samples) fractional positions."""
        pulses = (sample_at(pulse, positions) for pulse in (self.ppg, self.pseudo_label))
        return PulseClips(resample(self.clips, positions[:, None])[:, 0], *pulses)

    def followed_by(self, later: "PulseClips") -> "PulseClips":
        """The later clips go on from the levels at which these end, so that the seam has no step."""
        step = self.clips[:, -1:] - later.clips[:, :1]
        moved = torch.cat([later.clips[..., :3] + step[..., :3], later.clips[..., 3:]], dim=-1)
        return PulseClips(*(torch.cat(parts, dim=1) for parts in zip(self, later._replace(clips=moved), strict=True)))

    def rates_hz(self, frames: int) -> Tensor:
        """(batch,) the pseudo-label's frequency in the first `frames` samples."""
        taper = torch.hann_window(frames, device=self.clips.device)
        return dominant_hz(self.pseudo_label[:, :frames] * taper, LABEL_BAND_HZ, sharpness=32)

    def at_random_speeds(self, limit: float, frames: int) -> "PulseClips":
        """Clips that are `limit` times shorter. Without this, the rates of a few people are learned by heart."""
        if limit == 1:
            return self
        speeds = draw_speeds(self.rates_hz(frames), limit, TRAINED_HZ)
        return self.read_at(time_positions(speeds, int(self.clips.shape[1] / limit)))

    def draw_warps(self, frames: int) -> Tensor:
        """(batch, frames) positions of a view that starts a little later and plays at another speed."""
        speeds = draw_speeds(self.rates_hz(frames), MAX_WARP_SPEED, TRAINED_HZ)
        shifts = MAX_WARP_SHIFT * torch.rand(len(speeds)).to(speeds)
        return time_positions(speeds, frames, shifts).clamp_max(self.clips.shape[1] - 1)

    def augmented(self, chance: float) -> "PulseClips":
        return self._replace(clips=augment(self.clips, chance))


def augment(clips: Tensor, chance: float) -> Tensor:
    """Of (batch, time, 8, 4, 4) clips, a share `chance` get light, motion, cover and noise. Half are mirrored."""
    clips, mirrored = corrupt(clips, chance), (torch.rand(len(clips), 1, 1, 1, 1) < 0.5).to(clips.device)
    return torch.where(mirrored, mirror(clips.movedim(1, -1)).movedim(-1, 1), clips)
