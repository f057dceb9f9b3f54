"""Augmentation of the context view: changes of speed, which move the pulse, and nuisances, which leave it alone."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..modeling.augmentation import draw_speeds, resample, time_positions
from ..modeling.signals import dominant_hz, sample_at, standardise
from ..signal.filters import SAMPLE_RATE_HZ
from ..video.views import context
from .maps import context_maps, corrected_green

MAX_WARP_SPEED = 2.0  # of the equivariance loss's copy; its inverse is the slowest
MAX_WARP_SHIFT = 24  # samples
TRAINED_HZ, LABEL_BAND_HZ = (0.6, 3.6), (0.45, 4.2)  # the rates that a change of speed aims at, and all that occur

COLOURED = context.PLACE  # the rows before this one hold colours
# Where each of those rows lies, as (right, down) in face widths.
ROW_PLACES = [((column - 1.5) / 4, (band - 2.3) / 4) for band in range(context.BANDS) for column in range(4)]


class PulseClips(NamedTuple):
    """(batch, time, 8, 4, 4) clips, with their (batch, time) contact pulse and pseudo-label; NaN where unknown.

    Whatever moves a clip in time moves both pulses too.
    """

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

    def each(self, change: Callable[[Tensor], Tensor]) -> "PulseClips":
        """With the same change to the clips and to both pulses."""
        return PulseClips(*map(change, self))

    def repeated(self, count: int) -> "PulseClips":
        return self.each(lambda part: part.repeat_interleave(count, dim=0))

    def cut(self, start: int, stop: int) -> "PulseClips":
        return self.each(lambda part: part[:, start:stop])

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
        """Up to `limit` times faster or slower, and so `limit` times shorter."""
        if limit == 1:
            return self
        speeds = draw_speeds(self.rates_hz(frames), limit, TRAINED_HZ)
        return self.read_at(time_positions(speeds, int(self.clips.shape[1] / limit)))

    def draw_warps(self, frames: int) -> Tensor:
        """(batch, frames) positions of a copy that starts a little later and plays at another speed."""
        speeds = draw_speeds(self.rates_hz(frames), MAX_WARP_SPEED, TRAINED_HZ)
        shifts = MAX_WARP_SHIFT * torch.rand(len(speeds)).to(speeds)
        return time_positions(speeds, frames, shifts).clamp_max(self.clips.shape[1] - 1)

    def augmented(self, chance: float) -> "PulseClips":
        return self._replace(clips=augment(self.clips, chance))


def augment(clips: Tensor, chance: float) -> Tensor:
    """Of (batch, time, 8, 4, 4) clips, a share `chance` get light, motion, cover and noise. Half are mirrored."""
    clips, mirrored = corrupt(clips, chance), (torch.rand(len(clips), 1, 1, 1, 1) < 0.5).to(clips.device)
    return torch.where(mirrored, mirror(clips.movedim(1, -1)).movedim(-1, 1), clips)


ROW_PLACES += [(right, down) for down in (-1.0, 0.1, 1.2) for right in (-1.4, 1.4)]


def corrupt(clips: Tensor, chance: float = 1.0) -> Tensor:
    """(batch, time, 8, 4, 4) clips, of which a share `chance` get a few corruptions each."""
    batch, frames = clips.shape[:2]
    change = torch.zeros(batch, frames, context.ROWS, 3)
    change[:, :, :COLOURED] = _light(batch, frames, 0.6) + _light(batch, frames, 0.25) + _shadows(batch, frames)
    change += _motion(batch, frames) + _sensor_noise(batch, frames)
    covered, gone = _covers(batch, frames)
    change += (
        covered[..., None] * _log_uniform(0.2, 8, batch, 1, 1, 1) * _course(batch, frames, context.ROWS)[..., None]
    )
    chosen = _sometimes(chance, batch, 1, 1)
    seen = (1 - chosen * covered) * (1 - chosen * gone[..., None])
    kept = torch.ones(batch, 1, context.ROWS)  # a tight crop shows no surroundings
    kept[..., context.SURROUNDINGS] = 1 - chosen * torch.maximum(
        _sometimes(0.1, batch, 1, 1), _sometimes(0.1, batch, 1, 6)
    )
    change, seen, kept = (part.to(clips.device) for part in (chosen[..., None] * change, seen, kept))
    rows = clips.flatten(2, 3)
    corrupted = torch.cat([rows[..., :3] + change, rows[..., 3:] * seen[..., None]], dim=-1) * kept[..., None]
    return corrupted.view_as(clips).to(clips.dtype)


def flickering(clips: Tensor) -> Tensor:
    """(batch, time, 8, 4, 4) clips under a lamp that changes the pace of its flicker halfway."""
    batch, frames = clips.shape[:2]
    light = torch.cat([_flicker(batch, frames // 2, 1), _flicker(batch, frames - frames // 2, 1)], dim=1)
    change = torch.zeros(batch, frames, context.ROWS, context.CHANNELS)
    change[:, :, :COLOURED, :3] = (light * _log_uniform(0.1, 1, batch, 1, 1))[..., None]
    return clips + change.to(clips).view_as(clips)


def mirror(maps: Tensor) -> Tensor:
    """(..., 8, 4, channels, time) maps of the face seen in a mirror."""
    rows = torch.arange(context.ROWS)
    rows[context.SKIN] ^= context.COLUMNS - 1
    rows[context.SURROUNDINGS] ^= 1
    return maps.flatten(-4, -3).index_select(-3, rows.to(maps.device)).view_as(maps)


def _light(batch: int, frames: int, chance: float) -> Tensor:
    """(batch, time, rows, 3) from one lamp, screen or camera setting: grey or coloured, even or from one side."""
    kinds = torch.stack([_course(batch, frames, 2), _flicker(batch, frames, 2), _switching(batch, frames, 2)])
    courses = kinds[torch.randint(len(kinds), (batch,)), torch.arange(batch)]
    tints = torch.randn(batch, 2, 3) * _sometimes(0.5, batch, 1, 1) * _log_uniform(0.05, 0.7, batch, 1, 1)
    colours = courses @ (tints + torch.tensor([[1.0], [0.0]]))
    slope = torch.randn(batch, 2) * _sometimes(0.6, batch, 1) * 0.5
    strengths = (slope @ torch.tensor(ROW_PLACES).T + 0.3 * torch.rand(batch, 1) * torch.randn(batch, COLOURED)).exp()
    on_surroundings = torch.where(_sometimes(0.5, batch, 1) > 0, 1, _log_uniform(0.03, 1.5, batch, 1))
    strengths[:, context.SURROUNDINGS] *= on_surroundings
    strengths *= _sometimes(chance, batch, 1) * _log_uniform(0.04, 3, batch, 1)
    return colours[:, :, None] * strengths[:, None, :, None]


def _shadows(batch: int, frames: int) -> Tensor:
    """(batch, time, rows, 1) bands of shade that travel over the scene, as under leaves or in a car."""
    travel = _course(batch, frames, 2, least_slope=3) * _log_uniform(0.03, 0.6, batch, 1, 1)
    travel += torch.linspace(0, frames / SAMPLE_RATE_HZ, frames)[:, None] * torch.randn(batch, 1, 2)
    waves = (torch.randn(batch, 2, 2) * _log_uniform(0.5, 4, batch, 1, 1)) @ torch.tensor(ROW_PLACES).T
    shade = torch.sin(travel[..., None] + waves[:, None] + 2 * math.pi * torch.rand(batch, 1, 2, 1)).sum(2)
    return (shade * _sometimes(0.2, batch, 1, 1) * _log_uniform(0.3, 8, batch, 1, 1))[..., None]


def _motion(batch: int, frames: int) -> Tensor:
    """(batch, time, 32, 3): the head or the camera moves, which brightens some regions as it darkens others."""
    regular = _sometimes(0.25, batch, 1, 1)
    moves = torch.lerp(_course(batch, frames, 3, least_slope=1.5), _flicker(batch, frames, 3), regular)
    moves = moves * _sometimes(0.35, batch, 1, 1) * _log_uniform(0.3, 5, batch, 1, 1)
    shading = torch.randn(batch, 3, context.ROWS) + 0.5 * torch.randn(batch, 3, 1)
    shading[..., context.SURROUNDINGS] *= 4 * _sometimes(0.5, batch, 1, 1) * torch.rand(batch, 1, 1)
    change = (moves @ shading * _log_uniform(0.02, 0.2, batch, 1, 1))[..., None]
    change = change * (1 + 0.15 * torch.randn(batch, 1, context.ROWS, 3))
    change[:, :, context.PLACE], change[:, :, context.CONDITIONS] = moves, 0
    return change


def _sensor_noise(batch: int, frames: int) -> Tensor:
    """(batch, time, 32, 3) white noise, as in a dim room."""
    strength = _sometimes(0.3, batch, 1, 1, 1) * _log_uniform(0.02, 0.3, batch, 1, 1, 1)
    return strength * (torch.randn(batch, frames, context.ROWS, 1) + 0.7 * torch.randn(batch, frames, context.ROWS, 3))


def _covers(batch: int, frames: int) -> tuple[Tensor, Tensor]:
    """How far (batch, time, 32) regions are covered, and the (batch, time) samples in which the face is lost."""
    times_s = torch.arange(frames) / SAMPLE_RATE_HZ - torch.rand(batch, 1) * frames / SAMPLE_RATE_HZ
    half_s = _log_uniform(0.15, 1.1, batch, 1)
    delays_s = 0.3 * torch.randn(batch, 2) @ torch.tensor(ROW_PLACES).T
    reached = (torch.rand(batch, 1, COLOURED) < 0.3 + torch.rand(batch, 1, 1)) * _sometimes(0.2, batch, 1, 1)
    covered = torch.zeros(batch, frames, context.ROWS)
    covered[..., :COLOURED] = reached * torch.exp(
        -(((times_s[..., None] - delays_s[:, None]) / half_s[..., None]) ** 4)
    )
    return covered, (times_s.abs() < half_s) * _sometimes(0.2, batch, 1)


def _course(batch: int, frames: int, count: int, least_slope: float = 0.0) -> Tensor:
    """(batch, time, count) noise whose power falls with a random slope; it has unit variance above 0.7 Hz."""
    hertz = torch.fft.rfftfreq(2 * frames, 1 / SAMPLE_RATE_HZ)[:, None]
    gain = (hertz + 0.3) ** (-torch.empty(batch, 1, 1).uniform_(least_slope, 5) / 2)
    gain = gain * (frames / (gain.square() * (hertz > 0.7)).sum(1, keepdim=True)).sqrt()
    return torch.fft.irfft(torch.fft.rfft(torch.randn(batch, 2 * frames, count), dim=1) * gain, dim=1)[:, :frames]


def _flicker(batch: int, frames: int, count: int) -> Tensor:
    """(batch, time, count) of one regular rhythm, with a harmonic."""
    cycles = _log_uniform(0.5, 4, batch, 1, 1) * torch.arange(frames)[:, None] / SAMPLE_RATE_HZ
    phase = 2 * math.pi * (cycles + torch.rand(batch, 1, count))
    return phase.sin() + _sometimes(0.5, batch, 1, 1) * 0.5 * torch.rand(batch, 1, 1) * (2 * phase + 1).sin()


def _switching(batch: int, frames: int, count: int) -> Tensor:
    """(batch, time, count) levels that change three times at most, within a frame or over half a second."""
    since_s = (torch.arange(frames)[:, None] - frames * torch.rand(batch, 1, 3)) / SAMPLE_RATE_HZ
    ramps = torch.sigmoid(since_s / _log_uniform(0.003, 0.15, batch, 1, 1)) * _sometimes(0.7, batch, 1, 3)
    return ramps @ (3 * torch.randn(batch, 3, count))


def _sometimes(chance: float, *shape: int) -> Tensor:
    return (torch.rand(shape) < chance).float()


def _log_uniform(low: float, high: float, *shape: int) -> Tensor:
    return low * (high / low) ** torch.rand(shape)
