"""The views of a batch of clips that VL-phys learns from, and what the network reads in them."""

from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ...backbones.towers import Encoded
from ...nn.augmentation import SYMMETRIES, draw_distinct, flip_or_rotate, resample, time_positions
from ...nn.nuisances import disturb, flickering, mirror
from ...nn.signals import sample_at
from ...video import context
from .maps import contrastive_maps
from .model import VLPhysModel

POSITIVES = 2
MAX_SHIFT = 24  # samples
MAX_WARP_SPEED = 2.0  # of the equivariance loss's view; its inverse is the slowest


@dataclass
class Pairs:
    """Contrastive maps, each with the original on the left and `q` negatives to its right.

    Attributes:
        maps: (batch, pairs, rows, columns, channels, time).
        ratios: (batch, pairs, q). A ratio of 1 marks a pair in which only the light changes its pace.
        encoded: The vision encoder's output for the flattened maps, with their `waveforms`, if it is at hand.
        source: For rebuilding the pulse: the (batch, patches, width) tokens and (batch, time) waveform of the original.
        targets: For the same: the right sides without nuisances, shaped as `maps` but half as long.
    """

    maps: Tensor
    ratios: Tensor
    encoded: Encoded | None = None
    waveforms: Tensor | None = None
    source: tuple[Tensor, Tensor] | None = None
    targets: Tensor | None = None


@dataclass
class Views:
    """Waveforms, each (batch, views, time), and the pairs. `warped` were read at the positions `warps`."""

    positive: Tensor
    negative: Tensor
    warped: Tensor
    warps: Tensor
    pairs: Pairs


def face_views(network: VLPhysModel, clips: Tensor, negatives: Tensor, ratios: Tensor) -> Views:
    """As in the paper: two flipped or rotated positives, and every view and pair has a pass of its own.

    Args:
        clips: (batch, span_frames, size, size, 3).
        negatives: (batch, k, clip_frames, size, size, 3), at (batch, k) ratios.
    """
    settings, maker = network.settings, network.map_maker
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
    return Views(positive, negative, warped, warps, Pairs(maps, joined.ratios.repeat(1, POSITIVES, 1)))


def context_views(network: VLPhysModel, clips: Tensor, ratios: Tensor, lfa: Any, with_nuisances: bool = True) -> Views:
    """One positive is the clip and the other its mirror image under nuisances. The negatives are read from the pairs.

    So a clip takes five passes of the encoder where `face_views` takes fifteen.
    """
    settings, maker, frames = network.settings, network.map_maker, network.settings.clip_frames
    count, width = ratios.shape[1], frames // (settings.negatives_per_map + 1)
    chance = settings.nuisance_chance * with_nuisances
    warps = time_positions(ratios, width)

    def negative_maps(of: Tensor) -> Tensor:
        if lfa is not None:
            return maker.maps(_moved_by_lfa(lfa, of[:, :frames], ratios))[..., :width]
        source = maker.maps(of[:, : max(frames, round(max(settings.all_ratios) * width))])
        return sample_at(source, warps.flatten(1)).unflatten(-1, (count, width)).movedim(-2, 1)

    original, disturbed = maker.maps(clips[:, :frames]), maker.maps(disturb(clips[:, :frames], chance))
    pairs = join_pairs(original, negative_maps(disturb(clips, chance / 2)), ratios, settings.negatives_per_map)
    if settings.light_pairs and with_nuisances:
        pairs = _with_light_pair(pairs, maker.maps(flickering(clips[:, :frames])))
    views = [original[:, None], mirror(disturbed)[:, None], pairs.maps]
    if lfa is not None:  # its negatives are no time warps of the clip
        warps = draw_time_warps(len(clips), frames).to(clips.device)[:, 1:]
        views.append(maker.maps(resample(clips, warps)))
    maps = torch.cat(views, dim=1)
    encoded, waveforms = network.encode_maps(maps.flatten(0, 1))
    pooled, tokens, waveforms = (part.unflatten(0, maps.shape[:2]) for part in (*encoded, waveforms))

    of_pairs = slice(POSITIVES, POSITIVES + pairs.maps.shape[1])
    pairs.encoded = Encoded(pooled[:, of_pairs].flatten(0, 1), tokens[:, of_pairs].flatten(0, 1))
    pairs.waveforms, pairs.source = waveforms[:, of_pairs].flatten(0, 1), (tokens[:, 1], waveforms[:, 1])
    if settings.reconstruction_weight and settings.tvr_target == "pulse":
        pairs.targets = mirror(negative_maps(clips))
    start = frames - settings.negatives_per_map * width
    negative = waveforms[:, POSITIVES : POSITIVES + count, start : start + width]
    return Views(waveforms[:, :POSITIVES], negative, negative if lfa is None else waveforms[:, -1:], warps, pairs)


def join_pairs(original: Tensor, negatives: Tensor, ratios: Tensor, per_map: int) -> Pairs:
    """A pair for each of (batch, k, ...) negatives, which stands first among the `per_map` in it."""
    count = ratios.shape[1]
    members = (torch.arange(count)[:, None] + torch.arange(per_map)) % count
    return Pairs(contrastive_maps(original, negatives, members), ratios[:, members])


def draw_time_warps(clips: int, frames: int) -> Tensor:
    """(clips, 2, frames) positions: of a shifted view and of a resampled one."""
    speeds = torch.stack([torch.ones(clips), MAX_WARP_SPEED ** (2 * torch.rand(clips) - 1)], dim=1)
    shifts = torch.stack([torch.randint(MAX_SHIFT + 1, (clips,)), torch.zeros(clips)], dim=1)
    return time_positions(speeds, frames, shifts)


def _with_light_pair(pairs: Pairs, lit: Tensor) -> Pairs:
    return Pairs(torch.cat([pairs.maps, lit[:, None]], dim=1), F.pad(pairs.ratios, (0, 0, 0, 1), value=1.0))


@torch.no_grad()
def _moved_by_lfa(lfa: Any, clips: Tensor, ratios: Tensor) -> Tensor:
    """(batch, k, time, 8, 4, 4): LFA edits the skin, and the references stay as they are."""
    moved = clips[:, None].repeat(1, ratios.shape[1], 1, 1, 1, 1)
    moved[:, :, :, : context.BANDS, :, :3] = lfa(clips[:, :, : context.BANDS, :, :3], ratios).clips
    return moved
