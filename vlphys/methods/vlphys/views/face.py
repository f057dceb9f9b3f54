"""The paper's view: 25 ROIs, flipped and rotated, with a pass of the encoder for every view and pair."""

import math
from typing import Any

import torch
from torch import Tensor

from ....nn.augmentation import (
    SYMMETRIES,
    draw_distinct,
    draw_ratios,
    draw_speeds,
    flip_or_rotate,
    resample,
    time_positions,
)
from ....nn.context_augmentation import MAX_WARP_SHIFT, MAX_WARP_SPEED, PulseClips
from ....prediction.processor import ClipProcessor
from ....video.views.face import REGION_GRID
from ....video.views.settings import CropSettings
from ...lfa.estimators import pulse_hz
from ...lfa.model import Augmenter
from ..checks import HEADS_IN_TIME
from ..maps import MapMaker, contrastive_maps
from .base import POSITIVES, MapView, Pairs, Readings, members_of_pairs

HOPS_PER_CLIP = 8


class FaceMaps(MapView):
    def map_maker(self, patch_size: int) -> MapMaker:
        height = self.settings.map_height or patch_size * math.ceil(REGION_GRID**2 / patch_size)
        return MapMaker(self.settings.maps, height, patch_size, self.settings.gain_window_s)

    def processor(self, patch_size: int) -> ClipProcessor:
        settings, frames = self.settings, self.settings.clip_frames
        crop = CropSettings(patch_size if settings.maps == "video" else settings.crop_size)
        free_phase = settings.head not in HEADS_IN_TIME and not (
            settings.trains_with_labels or settings.equivariance_weight
        )
        hop = frames // HOPS_PER_CLIP
        return ClipProcessor(crop, frames, hop, settings.high_pass_hz, settings.gain_window_s, free_phase)

    @torch.no_grad()
    def at_random_speeds(self, clips: Tensor, ppg: Tensor, pseudo_label: Tensor | None, frames: int) -> PulseClips:
        span = PulseClips(clips, ppg, torch.full_like(ppg, torch.nan))
        if self.settings.max_speed == 1:
            return span
        speeds = draw_speeds(pulse_hz(clips[:, : self.settings.clip_frames]), self.settings.max_speed)
        return span.read_at(time_positions(speeds, frames))

    def augmented_maps(self, network: Any, clips: Tensor) -> Tensor:
        return flip_or_rotate(network.map_maker.maps(clips), torch.randint(SYMMETRIES, (len(clips),)))

    def probe_maps(
        self, network: Any, clips: Tensor, ppg: Tensor, pseudo_label: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        span = self.at_random_speeds(clips, ppg, None, self.settings.clip_frames).cut(0, self.settings.clip_frames)
        maps = self.augmented_maps(network, span.clips)
        return maps, -maps[..., 1, :].mean((1, 2))

    def read(self, network: Any, span: PulseClips, lfa: Augmenter | None) -> Readings:
        settings, maker, clips = self.settings, network.map_maker, span.clips
        ratios = draw_ratios(settings.all_ratios, len(clips), settings.num_negatives).to(clips.device)
        negatives = self._negative_clips(clips, ratios, lfa)
        symmetries = draw_distinct(SYMMETRIES, len(clips), POSITIVES)
        original, negatives = maker.maps(clips[:, : settings.clip_frames]), maker.maps(negatives)
        warps = draw_time_warps(len(clips), settings.clip_frames).to(clips.device)
        views = [flip_or_rotate(original, column)[:, None] for column in symmetries.T]
        views += [flip_or_rotate(negatives, symmetries[:, 0], dim=2)]
        if settings.equivariance_weight:
            views += [flip_or_rotate(maker.maps(resample(clips, warps)), symmetries[:, 1], dim=2)]
        waveforms = network.read_maps(torch.cat(views, dim=1).flatten(0, 1)).unflatten(0, (len(clips), -1))
        positive, negative, warped = waveforms.tensor_split([POSITIVES, POSITIVES + ratios.shape[1]], dim=1)
        joined = join_pairs(original, negatives, ratios, settings.negatives_per_map)
        # Both sides of a pair are flipped alike, so that a row is one region throughout.
        maps = torch.cat([flip_or_rotate(joined.maps, column, dim=2) for column in symmetries.T], dim=1)
        return Readings(ratios, positive, negative, warped, warps, Pairs(maps, joined.ratios.repeat(1, POSITIVES, 1)))

    def plain_pairs(self, network: Any, clips: Tensor, ratios: Tensor, lfa: Augmenter | None) -> Pairs:
        original, negatives = clips[:, : self.settings.clip_frames], self._negative_clips(clips, ratios, lfa)
        maps = network.map_maker.maps
        return join_pairs(maps(original), maps(negatives), ratios, self.settings.negatives_per_map)

    @torch.no_grad()
    def _negative_clips(self, clips: Tensor, ratios: Tensor, lfa: Augmenter | None) -> Tensor:
        """(batch, span_frames, size, size, 3) and (batch, k) to (batch, k, clip_frames, size, size, 3)."""
        frames = self.settings.clip_frames
        return resample(clips, time_positions(ratios, frames)) if lfa is None else lfa(clips[:, :frames], ratios).clips


def join_pairs(original: Tensor, negatives: Tensor, ratios: Tensor, per_map: int) -> Pairs:
    """A pair for each of (batch, k, ...) negatives, which stands first among the `per_map` in it."""
    members = members_of_pairs(ratios.shape[1], per_map)
    return Pairs(contrastive_maps(original, negatives, members), ratios[:, members])


def draw_time_warps(clips: int, frames: int) -> Tensor:
    """(clips, 2, frames) positions: of a shifted view and of a resampled one."""
    speeds = torch.stack([torch.ones(clips), MAX_WARP_SPEED ** (2 * torch.rand(clips) - 1)], dim=1)
    shifts = torch.stack([torch.randint(MAX_WARP_SHIFT + 1, (clips,)), torch.zeros(clips)], dim=1)
    return time_positions(speeds, frames, shifts)
