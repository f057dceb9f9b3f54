"""The step as it was published (sections 3.2 to 3.6), for the presets `paper` and `face`.

It reads 25 ROIs, and its positives are flipped or rotated. Every negative and every pair takes its own pass of the
encoder. The losses are those of the default.
"""

import torch
from torch import Tensor

from ..modeling.augmentation import (
    SYMMETRIES,
    draw_distinct,
    draw_ratios,
    draw_speeds,
    flip_or_rotate,
    resample,
    time_positions,
)
from ..modeling.losses import band_loss, equivariance_loss
from .augmentation import MAX_WARP_SHIFT, MAX_WARP_SPEED, PulseClips
from .face_lfa import pulse_hz
from .step import POSITIVES
from .text import Pairs
from .variants import VariantStep


class PaperStep(VariantStep):
    def losses(self, clips: Tensor, ppg: Tensor, pseudo_label: Tensor | None) -> dict[str, Tensor]:
        """For (batch, span_frames, size, size, 3) clips."""
        settings, to_maps = self.settings, self.network.map_maker.maps
        span = self.at_random_speeds(clips, ppg, pseudo_label)

        # Section 3.2: two positives by spatial augmentation, and k negatives by LFA.
        ratios = draw_ratios(settings.all_ratios, len(clips), settings.num_negatives).to(clips.device)
        original, negatives = to_maps(span.clips[:, : self.frames]), self.negative_maps(span.clips, ratios)
        first, second = symmetries = draw_distinct(SYMMETRIES, len(clips), POSITIVES).T
        copies = {
            "positives": torch.stack([flip_or_rotate(original, symmetry) for symmetry in symmetries], dim=1),
            "negatives": flip_or_rotate(negatives, first, dim=2),
        }
        warps = draw_time_warps(len(clips), self.frames).to(clips.device)
        if self.has_warped_copy:
            copies["warped"] = flip_or_rotate(to_maps(resample(span.clips, warps)), second, dim=2)

        # Section 3.4: their waveforms, for L_fc and L_fr.
        seen = self.network.see(torch.cat(list(copies.values()), dim=1)).split(copies)
        positives = seen["positives"].waveforms
        losses = self.frequency_losses(positives, seen["negatives"].waveforms, ratios)

        # Section 3.3: each positive with each negative, for L_vtc and L_r. Both sides of a pair are flipped alike, so
        # that a row is one region throughout.
        if settings.text:
            joined = self.contrastive_maps(original, negatives, ratios)
            maps = torch.cat([flip_or_rotate(joined, symmetry, dim=2) for symmetry in symmetries], dim=1)
            pair_ratios = ratios[:, self.members(ratios)].repeat(1, POSITIVES, 1)
            losses |= self.text_losses(Pairs(pair_ratios, self.network.see(maps)))

        # The preset `face` adds two losses of ours.
        losses["band"] = band_loss(positives)
        if self.has_warped_copy:
            losses["equivariance"] = equivariance_loss(positives[:, 0], seen["warped"].waveforms, warps)
        if settings.trains_with_labels:
            losses["pearson"] = self.label_loss(positives, span.ppg[:, None, : self.frames])
        return losses

    @torch.no_grad()
    def at_random_speeds(self, clips: Tensor, ppg: Tensor, pseudo_label: Tensor | None) -> PulseClips:
        span = PulseClips(clips, ppg, torch.full_like(ppg, torch.nan))
        if self.settings.max_speed == 1:
            return span
        speeds = draw_speeds(pulse_hz(clips[:, : self.frames]), self.settings.max_speed)
        return span.read_at(time_positions(speeds, self.read_frames))

    @torch.no_grad()
    def negative_maps(self, clips: Tensor, ratios: Tensor) -> Tensor:
        """(batch, k, side, side, 3, time), whose pulses are (batch, k) `ratios` times as fast."""
        if self.lfa is None:
            return self.network.map_maker.maps(resample(clips, time_positions(ratios, self.frames)))
        return self.network.map_maker.maps(self.lfa(clips[:, : self.frames], ratios).clips)

    def contrastive_maps(self, original: Tensor, negatives: Tensor, ratios: Tensor) -> Tensor:
        """The end of the (batch, ...) original map, joined to the start of its (batch, k, ...) negatives' maps."""
        members = self.members(ratios)
        left = original[:, None, ..., -self.left_frames :].expand(-1, len(members), -1, -1, -1, -1)
        return torch.cat([left, *(negatives[:, column, ..., : self.side_frames] for column in members.T)], dim=-1)

    def augmented_maps(self, clips: Tensor) -> Tensor:
        return flip_or_rotate(self.network.map_maker.maps(clips), torch.randint(SYMMETRIES, (len(clips),)))

    def maps_for_head(self, clips: Tensor, ppg: Tensor, pseudo_label: Tensor | None = None) -> tuple[Tensor, Tensor]:
        maps = self.augmented_maps(self.at_random_speeds(clips, ppg, None).clips[:, : self.frames])
        return maps, -maps[..., 1, :].mean((1, 2))

    def plain_pairs(self, clips: Tensor, ratios: Tensor) -> Pairs:
        original = self.network.map_maker.maps(clips[:, : self.frames])
        maps = self.contrastive_maps(original, self.negative_maps(clips, ratios), ratios)
        return Pairs(ratios[:, self.members(ratios)], self.network.see(maps))

    def is_visible(self, clips: Tensor, ratios: Tensor) -> Tensor:
        return torch.ones_like(ratios, dtype=torch.bool)


def draw_time_warps(clips: int, frames: int) -> Tensor:
    """(clips, 2, frames) positions: of a shifted copy and of a resampled one."""
    speeds = torch.stack([torch.ones(clips), MAX_WARP_SPEED ** (2 * torch.rand(clips) - 1)], dim=1)
    shifts = torch.stack([torch.randint(MAX_WARP_SHIFT + 1, (clips,)), torch.zeros(clips)], dim=1)
    return time_positions(speeds, frames, shifts)
