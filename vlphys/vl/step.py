"""One training step of VL-phys, from clips to losses.

This is the default, and the preset `four_losses`. Other set-ups override its methods in `variants.py` and `paper.py`.

One frame of a clip is (8, 4, 4): 32 regions, each with its change of RGB in percent and how much of it is visible. 24
are skin, six are surroundings, and two hold the head's pose. A span is several clips long, so that it can be played
faster. `PulseClips` holds a batch of clips with their contact pulse and pseudo-label, and moves all three in time.
"""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..modeling.losses import (
    agreement_loss,
    band_loss,
    equivariance_loss,
    pearson_loss,
    self_training_loss,
    shifted_to_match,
)
from ..modeling.signals import in_band
from .augmentation import MAX_WARP_SPEED, PulseClips
from .losses import frequency_contrastive_loss, frequency_ranking_loss, reconstruction_loss, vision_text_loss
from .maps import corrected_green
from .model import Seen
from .text import Pairs

POSITIVES = 2
VISIBLE_HZ = (0.55, 4.0)  # a negative's pulse outside this band is all but filtered out of its map


class Step:
    """Works with the modules of a `VLPhysObjective`: its `network`, `lfa`, `text` and `rank_head`."""

    def __init__(self, objective: Any) -> None:
        self.objective, self.settings = objective, objective.settings
        self.network, self.lfa, self.text = objective.network, objective.lfa, objective.text
        self.frames = self.settings.clip_frames
        self.side_frames = self.frames // 2  # of a contrastive map
        self.has_warped_copy = bool(self.settings.equivariance_weight)

    def losses(self, clips: Tensor, ppg: Tensor, pseudo_label: Tensor | None) -> dict[str, Tensor]:
        """The unweighted losses of a batch.

        Args:
            clips: (batch, span_frames, 8, 4, 4) at 30 Hz.
            ppg: (batch, span_frames) contact pulse; NaN unless the run reads labels.
            pseudo_label: (batch, span_frames) the pulse that was read from the whole recording, without any label.
        """
        settings, chance = self.settings, self.settings.nuisance_chance

        # 1. Play each span at a random speed, and draw k frequency ratios for it.
        span = self.at_random_speeds(clips, ppg, pseudo_label)
        ratios = draw_visible_ratios(settings.all_ratios, span.rates_hz(self.frames), settings.num_negatives)

        # 2. Make copies of each clip. `augmented` adds random light, motion and cover, which leave the pulse as it is.
        with torch.no_grad():
            original = span.cut(0, self.frames)
            negatives = self.negatives(span, ratios)
            copies = {"original": original, "augmented": original.augmented(chance)}
            copies["pairs"], pair_ratios = self.augmented_pairs(original, negatives, ratios)
            if self.has_warped_copy:
                warps = span.draw_warps(self.frames)
                copies["warped"] = span.read_at(warps).augmented(chance)

        # 3. Turn every copy into a map, and read it. Waveforms are (batch, copies, time): one copy, or k pairs.
        seen = self.see(copies)
        of_original, of_augmented = seen["original"].waveforms, seen["augmented"].waveforms
        positives = torch.cat([of_original, of_augmented], dim=1)

        # 4. The paper's losses: equations 3 and 4 on the waveforms, and 1 and 2 with the prompts.
        losses = self.frequency_losses(positives, self.right_sides(seen["pairs"].waveforms, ratios), ratios)
        if settings.text:
            patches = seen["augmented"].tokens[:, 0]
            pairs = Pairs(pair_ratios, seen["pairs"], positives=positives, patches=patches, negatives=negatives.clips)
            losses |= self.text_losses(pairs)

        # 5. Our own losses. Each is 1 less a correlation, but `band`, which is the share of power outside 0.66 to 3 Hz.
        waveforms = torch.cat([seen[name].waveforms for name in copies], dim=1)
        targets = torch.cat([copy.pseudo_label.view(len(clips), -1, self.frames) for copy in copies.values()], dim=1)
        losses["self_training"] = self_training_loss(waveforms, targets)
        losses["agreement"] = agreement_loss(of_original, of_augmented)
        losses["band"] = band_loss(positives)
        if self.has_warped_copy:  # a clip that is warped in time must give its waveform, warped alike
            losses["equivariance"] = equivariance_loss(of_original[:, 0], seen["warped"].waveforms, warps[:, None])
        if settings.trains_with_labels:
            losses["pearson"] = self.label_loss(positives, original.ppg[:, None])
        return losses  # `Objective.forward` weighs and adds them: equation 5

    def at_random_speeds(self, clips: Tensor, ppg: Tensor, pseudo_label: Tensor | None) -> PulseClips:
        """Without this, the rates of a few people are learned by heart."""
        return PulseClips.of(clips, ppg, pseudo_label).at_random_speeds(self.settings.max_speed, self.frames)

    def negatives(self, span: PulseClips, ratios: Tensor) -> PulseClips:
        """(batch * k, ...) clips whose pulse is `ratios` times as fast. One that a map hides gets no pseudo-label."""
        moved = self.move_pulse(span, ratios)
        is_visible = in_band(ratios * span.rates_hz(self.frames)[:, None], VISIBLE_HZ).view(-1, 1)
        return moved._replace(pseudo_label=torch.where(is_visible, moved.pseudo_label, torch.nan))

    def move_pulse(self, span: PulseClips, ratios: Tensor) -> PulseClips:
        """Learnable frequency augmentation (LFA): the pulse changes its rate, and the light and the motion stay.

        The frozen network finds how the pseudo-label shows in each region, and plays it at the new speed instead.
        """
        return self.lfa(span, ratios, self.frames)

    def pairs(self, original: PulseClips, negatives: PulseClips, ratios: Tensor) -> tuple[PulseClips, Tensor]:
        """The clip's last half, then each negative's first: (batch * k, ...). Their ratios are (batch, k, 1)."""
        left = original.cut(self.side_frames, self.frames).repeated(ratios.shape[1])
        return left.followed_by(negatives.cut(0, self.side_frames)), ratios[..., None]

    def augmented_pairs(self, original: PulseClips, negatives: PulseClips, ratios: Tensor) -> tuple[PulseClips, Tensor]:
        """One augmentation runs through both sides, so that only the pulse changes at the seam."""
        pairs, pair_ratios = self.pairs(original, negatives, ratios)
        return pairs.augmented(self.settings.nuisance_chance), pair_ratios

    def see(self, copies: dict[str, PulseClips]) -> dict[str, Seen]:
        """All copies go through the network in one pass."""
        batch = len(copies["original"].clips)
        clips = {name: copy.clips.unflatten(0, (batch, -1)) for name, copy in copies.items()}
        maps = self.network.map_maker.maps(torch.cat(list(clips.values()), dim=1))
        return self.network.see(maps).split(clips)

    def right_sides(self, pair_waveforms: Tensor, ratios: Tensor) -> Tensor:
        """The (batch, k, time) waveforms of the negatives, which so need no pass of their own."""
        return pair_waveforms[..., -self.side_frames :]

    def frequency_losses(self, positives: Tensor, negatives: Tensor, ratios: Tensor) -> dict[str, Tensor]:
        """L_fc and L_fr, of (batch, 2, time) and (batch, k, time) waveforms."""
        losses = {"fc": frequency_contrastive_loss(positives, negatives, self.settings.fc_temperature)}
        if self.settings.fr_weight:
            scores = self.objective.rank_head(positives, negatives)
            losses["fr"] = frequency_ranking_loss(scores, F.pad(ratios, (POSITIVES, 0), value=1.0))
        return losses

    def text_losses(self, pairs: Pairs) -> dict[str, Tensor]:
        """L_vtc and L_r. A pair's prompt says in words how many times as fast its right side beats."""
        settings, losses = self.settings, {}
        prompts, ids = self.text.prompts_of(pairs.ratios)
        if settings.vtc_weight:
            maps, texts = self.text.embed(pairs), prompts.joint.unflatten(0, ids.shape)
            losses["vtc"] = vision_text_loss(maps, texts, ids, settings.vtc_temperature, settings.vtc_scope)
        if settings.reconstruction_weight:
            rebuilt, target, _ = self.text.rebuild(self.network, pairs, prompts)
            losses["reconstruction"] = reconstruction_loss(rebuilt, target)
        return losses

    def label_loss(self, waveforms: Tensor, ppg: Tensor) -> Tensor:
        return pearson_loss(waveforms, shifted_to_match(ppg, waveforms, self.settings.max_lag_s))

    # What follows is no part of a step, but must suit it.

    @property
    def read_frames(self) -> int:
        """The samples that the fastest copy reads, once the span plays at its random speed."""
        return math.ceil(max(MAX_WARP_SPEED, *self.settings.all_ratios) * self.frames)

    def maps_for_head(self, clips: Tensor, ppg: Tensor, pseudo_label: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """A map of each clip, and the (batch, time) green of its skin, which the token head is first fitted to."""
        clip = self.at_random_speeds(clips, ppg, pseudo_label).cut(0, self.frames)
        maps = self.network.map_maker.maps(clip.augmented(self.settings.nuisance_chance / 2).clips)
        return maps, corrected_green(maps)

    def plain_pairs(self, clips: Tensor, ratios: Tensor) -> Pairs:
        """The pairs of (batch, k) ratios without any augmentation, for checks and pictures."""
        span = PulseClips.of(clips)
        original, negatives = span.cut(0, self.frames), self.negatives(span, ratios)
        pairs, pair_ratios = self.pairs(original, negatives, ratios)
        seen = self.see({"original": original, "pairs": pairs})
        positives = seen["original"].waveforms.expand(-1, POSITIVES, -1)
        return Pairs(pair_ratios, seen["pairs"], positives, seen["original"].tokens[:, 0], negatives.clips)

    def is_visible(self, clips: Tensor, ratios: Tensor) -> Tensor:
        """(batch, k) true where the pulse at that ratio shows in a map."""
        return in_band(ratios * PulseClips.of(clips).rates_hz(self.frames)[:, None], VISIBLE_HZ)


def draw_visible_ratios(choices: list[float], hertz: Tensor, count: int) -> Tensor:
    """(clips, count) distinct ratios for pulses of (clips,) `hertz`. Those that keep the pulse visible come first."""
    ratios = hertz.new_tensor(choices)
    order = torch.rand(len(hertz), len(choices)).to(hertz) - in_band(hertz[:, None] * ratios, VISIBLE_HZ).float()
    return ratios[order.argsort(dim=1)[:, :count]]
