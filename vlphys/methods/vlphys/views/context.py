"""The context view: skin with its references, under random light, motion and cover."""

import math
from functools import reduce
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ....backbones.towers import Encoded
from ....nn.augmentation import time_positions
from ....nn.context_augmentation import PulseClips, augment
from ....nn.context_maps import corrected_green
from ....nn.corruption import flickering
from ....nn.signals import in_band
from ....prediction.processor import ClipProcessor
from ....video.views import context
from ....video.views.settings import BODY_VIEW, CONTEXT_VIEW
from ...lfa.context_network import ContextAugmenter
from ...lfa.model import Augmenter
from ..context_images import ContextMapMaker, CorrectedMapMaker
from .base import POSITIVES, MapView, Pairs, Readings, members_of_pairs

HOPS_PER_CLIP = 4
VISIBLE_HZ = (0.55, 4.0)  # a negative's pulse outside this band is all but filtered out of its map


class ContextMaps(MapView):
    pooled_share = 0.1  # a pretrained class token is far larger than the spectra's embedding, and at first says nothing

    def map_maker(self, patch_size: int) -> ContextMapMaker:
        settings, kind = self.settings, CorrectedMapMaker if self.settings.head == "tokens" else ContextMapMaker
        height = settings.map_height or kind.usual_height(patch_size)
        return kind(settings.maps, height, settings.gain_window_s, settings.high_pass_hz)

    def processor(self, patch_size: int) -> ClipProcessor:
        settings, frames = self.settings, self.settings.clip_frames
        hop = frames // HOPS_PER_CLIP
        if settings.head == "tokens":  # so that the patches' edges fall elsewhere in each clip, and average out
            hop = min(hop + patch_size // 4, frames)
        crop = BODY_VIEW if settings.body_references else CONTEXT_VIEW
        return ClipProcessor(crop, frames, hop, level_s=settings.gain_window_s)

    def read_frames(self, has_lfa: bool) -> int:
        if has_lfa or self.settings.only_labelled:
            return super().read_frames(has_lfa)
        return math.ceil(max(1, max(self.settings.all_ratios) / 2) * self.settings.clip_frames)  # half of it is shown

    def at_random_speeds(self, clips: Tensor, ppg: Tensor, pseudo_label: Tensor | None, frames: int) -> PulseClips:
        settings = self.settings
        return PulseClips.of(clips, ppg, pseudo_label).at_random_speeds(settings.max_speed, settings.clip_frames)

    def augmented_maps(self, network: Any, clips: Tensor) -> Tensor:
        return network.map_maker.maps(augment(clips, self.settings.nuisance_chance))

    def probe_maps(
        self, network: Any, clips: Tensor, ppg: Tensor, pseudo_label: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        frames = self.settings.clip_frames
        span = self.at_random_speeds(clips, ppg, pseudo_label, frames).cut(0, frames)
        maps = network.map_maker.maps(span.augmented(self.settings.nuisance_chance / 2).clips)
        return maps, corrected_green(maps)

    def read(self, network: Any, span: PulseClips, lfa: Augmenter | None) -> Readings:
        settings = self.settings
        ratios = draw_visible_ratios(settings.all_ratios, span.rates_hz(settings.clip_frames), settings.num_negatives)
        return self._read(network, span, ratios, lfa, augmented=True)

    def plain_pairs(self, network: Any, clips: Tensor, ratios: Tensor, lfa: Augmenter | None) -> Pairs:
        return self._read(network, PulseClips.of(clips), ratios, lfa, augmented=False).pairs

    def is_visible(self, clips: Tensor, ratios: Tensor) -> Tensor:
        return in_band(ratios * PulseClips.of(clips).rates_hz(self.settings.clip_frames)[:, None], VISIBLE_HZ)

    def _read(self, network: Any, span: PulseClips, ratios: Tensor, lfa: Augmenter | None, augmented: bool) -> Readings:
        """One positive is the clip and the other an augmented copy. The negatives are read from the pairs.

        So a clip takes five passes of the encoder, where the face view takes fifteen. LFA's negatives are no time
        warps of the clip, so with them the equivariance loss takes one more.
        """
        settings, maker, frames = self.settings, network.map_maker, self.settings.clip_frames
        (batch, count), per_map = ratios.shape, settings.negatives_per_map
        width, chance = frames // (per_map + 1), settings.nuisance_chance * augmented
        with torch.no_grad():
            original, warps = span.cut(0, frames), time_positions(ratios, width)
            negatives = negatives_of(span, ratios, frames, frames if isinstance(lfa, ContextAugmenter) else width, lfa)
            joined = _joined_in_time(original, negatives.cut(0, width), count, per_map)
            pair_ratios = ratios[:, members_of_pairs(count, per_map)]
            parts = [original, *(part.augmented(chance) if augmented else part for part in (original, joined))]
            if settings.light_pairs and augmented:
                parts.append(original._replace(clips=flickering(original.clips)))
                pair_ratios = F.pad(pair_ratios, (0, 0, 0, 1), value=1.0)
            has_warped_view = lfa is not None and bool(settings.equivariance_weight) and augmented
            if has_warped_view:
                warps = span.draw_warps(frames)[:, None]
                parts.append(span.read_at(warps[:, 0]).augmented(chance))
            clips, _, pseudo_labels = (
                torch.cat([values.unflatten(0, (batch, -1)) for values in field], 1)
                for field in zip(*parts, strict=True)
            )
        maps = maker.maps(clips)
        encoded, waveforms = network.encode_maps(maps.flatten(0, 1))
        pooled, tokens, waveforms = (part.unflatten(0, maps.shape[:2]) for part in (*encoded, waveforms))

        of_pairs = slice(POSITIVES, POSITIVES + pair_ratios.shape[1])
        pairs = Pairs(maps[:, of_pairs], pair_ratios)
        pairs.encoded = Encoded(pooled[:, of_pairs].flatten(0, 1), tokens[:, of_pairs].flatten(0, 1))
        pairs.waveforms, pairs.source = waveforms[:, of_pairs].flatten(0, 1), (tokens[:, 1], waveforms[:, :POSITIVES])
        if settings.uses("reconstruction_weight") and settings.tvr_target == "pulse":
            pairs.targets = maker.maps(negatives.clips).unflatten(0, (batch, count))
        start = frames - per_map * width
        negative = waveforms[:, POSITIVES : POSITIVES + count, start : start + width]
        warped = waveforms[:, -1:] if has_warped_view else negative
        return Readings(ratios, waveforms[:, :POSITIVES], negative, warped, warps, pairs, (waveforms, pseudo_labels))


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


def _joined_in_time(original: PulseClips, negatives: PulseClips, count: int, per_map: int) -> PulseClips:
    """The pairs as clips, so that one augmentation can run through both sides: (batch * count, ...)."""
    width, frames = negatives.clips.shape[1], original.clips.shape[1]
    left = PulseClips(*(part.repeat_interleave(count, dim=0) for part in original.cut(per_map * width, frames)))
    later = (
        PulseClips(*(part.unflatten(0, (-1, count))[:, column].flatten(0, 1) for part in negatives))
        for column in members_of_pairs(count, per_map).T
    )
    return reduce(PulseClips.followed_by, later, left)
