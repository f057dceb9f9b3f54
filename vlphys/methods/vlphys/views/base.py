"""The views of a batch of clips that VL-phys learns from, and what the network reads in them."""

from dataclasses import dataclass
from functools import reduce

import torch
import torch.nn.functional as F
from torch import Tensor

from ...backbones.towers import Encoded
from ...nn.augmentation import SYMMETRIES, draw_distinct, flip_or_rotate, resample, time_positions
from ...nn.context_augmentation import MAX_WARP_SHIFT, MAX_WARP_SPEED, PulseClips
from ...nn.corruption import flickering
from ...nn.signals import in_band
from ...video.views import context
from ..lfa.context_network import ContextAugmenter
from ..lfa.model import Augmenter
from .maps import contrastive_maps
from .model import VLPhysModel

POSITIVES = 2
VISIBLE_HZ = (0.55, 4.0)  # a negative's pulse outside this band is all but filtered out of its map


@dataclass
class Pairs:
    """Contrastive maps, each with the original on the left and `q` negatives to its right.

    Attributes:
        maps: (batch, pairs, rows, columns, channels, time).
        ratios: (batch, pairs, q). A ratio of 1 marks a pair in which only the light changes its pace.
        encoded: The vision encoder's output for the flattened maps, with their `waveforms`, if it is at hand.
        source: For rebuilding the pulse: the (batch, patches, width) tokens and (batch, time) waveform of the original.
        targets: For the same: the right sides without augmentation, shaped as `maps` but half as long.
    """

    maps: Tensor
    ratios: Tensor
    encoded: Encoded | None = None
    waveforms: Tensor | None = None
    source: tuple[Tensor, Tensor] | None = None
    targets: Tensor | None = None


@dataclass
class Views:
    """Waveforms, each (batch, views, time), and the pairs. `warped` were read at the positions `warps`.

    In the context view, `supervised` holds the waveforms of all views and pairs, and then their pseudo-labels.
    """

    positive: Tensor
    negative: Tensor
    warped: Tensor
    warps: Tensor
    pairs: Pairs
    supervised: tuple[Tensor, ...] = ()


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


def context_views(
    network: VLPhysModel, span: PulseClips, ratios: Tensor, lfa: Augmenter | None, augmented: bool = True
) -> Views:
    """One positive is the clip and the other an augmented copy. The negatives are read from the pairs.

    So a clip takes five passes of the encoder where `face_views` takes fifteen. LFA's negatives are no time warps
    of the clip, so with them the equivariance loss takes one more.
    """
    settings, maker, frames = network.settings, network.map_maker, network.settings.clip_frames
    (batch, count), per_map = ratios.shape, settings.negatives_per_map
    width, chance = frames // (per_map + 1), settings.nuisance_chance * augmented
    with torch.no_grad():
        original, warps = span.cut(0, frames), time_positions(ratios, width)
        joined = _joined_in_time(original, negatives_of(span, ratios, frames, width, lfa), count, per_map)
        pair_ratios = ratios[:, _members(count, per_map)]
        parts = [original, *(part.augmented(chance) if augmented else part for part in (original, joined))]
        if settings.light_pairs and augmented:
            parts.append(original._replace(clips=flickering(original.clips)))
            pair_ratios = F.pad(pair_ratios, (0, 0, 0, 1), value=1.0)
        has_warped_view = lfa is not None and bool(settings.equivariance_weight) and augmented
        if has_warped_view:
            warps = span.draw_warps(frames)[:, None]
            parts.append(span.read_at(warps[:, 0]).augmented(chance))
        clips, _, pseudo_labels = (
            torch.cat([values.unflatten(0, (batch, -1)) for values in field], 1) for field in zip(*parts, strict=True)
        )
    maps = maker.maps(clips)
    encoded, waveforms = network.encode_maps(maps.flatten(0, 1))
    pooled, tokens, waveforms = (part.unflatten(0, maps.shape[:2]) for part in (*encoded, waveforms))

    of_pairs = slice(POSITIVES, POSITIVES + pair_ratios.shape[1])
    pairs = Pairs(maps[:, of_pairs], pair_ratios)
    pairs.encoded = Encoded(pooled[:, of_pairs].flatten(0, 1), tokens[:, of_pairs].flatten(0, 1))
    pairs.waveforms, pairs.source = waveforms[:, of_pairs].flatten(0, 1), (tokens[:, 1], waveforms[:, 1])
    if settings.reconstruction_weight and settings.tvr_target == "pulse":
        pairs.targets = maker.maps(joined.clips)[..., -width:].unflatten(0, (batch, count))
    start = frames - per_map * width
    negative = waveforms[:, POSITIVES : POSITIVES + count, start : start + width]
    warped = waveforms[:, -1:] if has_warped_view else negative
    return Views(waveforms[:, :POSITIVES], negative, warped, warps, pairs, (waveforms, pseudo_labels))


def negatives_of(span: PulseClips, ratios: Tensor, frames: int, width: int, lfa: Augmenter | None) -> PulseClips:
    """The first `width` samples of each clip's negatives at (batch, k) ratios, as (batch * k, width, ...)."""
    count = ratios.shape[1]
    if isinstance(lfa, ContextAugmenter):
        negatives = lfa(span, ratios, width)
    elif lfa is None:
        negatives = span.read_at(time_positions(ratios, width).flatten(1))
        negatives = PulseClips(*(part.unflatten(1, (count, width)).flatten(0, 1) for part in negatives))
    else:  # the face view's LFA edits the skin as if it were a crop, and does not say what pulse it put in
        clips = span.clips[:, None, :frames].repeat(1, count, 1, 1, 1, 1)
        clips[:, :, :, : context.BANDS, :, :3] = lfa(span.clips[:, :frames, : context.BANDS, :, :3], ratios).clips
        unknown = clips.new_full((len(clips) * count, width), torch.nan)
        negatives = PulseClips(clips[:, :, :width].flatten(0, 1), unknown, unknown)
    is_visible = in_band((ratios * span.rates_hz(frames)[:, None]).view(-1, 1), VISIBLE_HZ)
    return negatives._replace(pseudo_label=torch.where(is_visible, negatives.pseudo_label, torch.nan))


def draw_visible_ratios(choices: list[float], hertz: Tensor, count: int) -> Tensor:
    """(clips, count) distinct ratios for pulses of (clips,) `hertz`. Those that keep the pulse visible come first."""
    ratios = hertz.new_tensor(choices)
    order = torch.rand(len(hertz), len(choices)).to(hertz) - in_band(hertz[:, None] * ratios, VISIBLE_HZ).float()
    return ratios[order.argsort(dim=1)[:, :count]]


def join_pairs(original: Tensor, negatives: Tensor, ratios: Tensor, per_map: int) -> Pairs:
    """A pair for each of (batch, k, ...) negatives, which stands first among the `per_map` in it."""
    members = _members(ratios.shape[1], per_map)
    return Pairs(contrastive_maps(original, negatives, members), ratios[:, members])


def draw_time_warps(clips: int, frames: int) -> Tensor:
    """(clips, 2, frames) positions: of a shifted view and of a resampled one."""
    speeds = torch.stack([torch.ones(clips), MAX_WARP_SPEED ** (2 * torch.rand(clips) - 1)], dim=1)
    shifts = torch.stack([torch.randint(MAX_WARP_SHIFT + 1, (clips,)), torch.zeros(clips)], dim=1)
    return time_positions(speeds, frames, shifts)


def _members(count: int, per_map: int) -> Tensor:
    """(count, per_map) the negatives in each pair, from left to right."""
    return (torch.arange(count)[:, None] + torch.arange(per_map)) % count


def _joined_in_time(original: PulseClips, negatives: PulseClips, count: int, per_map: int) -> PulseClips:
    """As `join_pairs`, but of clips, so that one augmentation can run through both sides: (batch * count, ...)."""
    width, frames = negatives.clips.shape[1], original.clips.shape[1]
    left = PulseClips(*(part.repeat_interleave(count, dim=0) for part in original.cut(per_map * width, frames)))
    later = (
        PulseClips(*(part.unflatten(0, (-1, count))[:, column].flatten(0, 1) for part in negatives))
        for column in _members(count, per_map).T
    )
    return reduce(PulseClips.followed_by, later, left)
