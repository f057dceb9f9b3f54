"""What every view gives to the model and to the losses."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ....backbones.towers import Encoded
from ....nn.context_augmentation import MAX_WARP_SPEED, PulseClips
from ....prediction.processor import ClipProcessor
from ...lfa.model import Augmenter
from ..config import VLPhysSettings

POSITIVES = 2


@dataclass
class Pairs:
    """Contrastive maps, each with the original on the left and `q` negatives to its right.

    Attributes:
        maps: (batch, pairs, rows, columns, channels, time).
        ratios: (batch, pairs, q). A ratio of 1 marks a pair in which only the light changes its pace.
        encoded: The vision encoder's output for the flattened maps, with their `waveforms`, if it is at hand.
        source: For rebuilding the pulse: the (batch, patches, width) tokens of one positive, and the
            (batch, 2, time) waveforms of both.
        targets: For the same: the maps of the negatives, without augmentation.
    """

    maps: Tensor
    ratios: Tensor
    encoded: Encoded | None = None
    waveforms: Tensor | None = None
    source: tuple[Tensor, Tensor] | None = None
    targets: Tensor | None = None


@dataclass
class Readings:
    """What the network reads in a batch. The waveforms are (batch, views, time).

    Attributes:
        ratios: (batch, k) of the `negative` waveforms.
        warped: Of the views that were read at the positions `warps`.
        supervised: The waveforms of all views and pairs, and their pseudo-labels, if the view has any.
    """

    ratios: Tensor
    positive: Tensor
    negative: Tensor
    warped: Tensor
    warps: Tensor
    pairs: Pairs
    supervised: tuple[Tensor, ...] = ()


class MapView(ABC):
    """VL-phys's use of one view of the face.

    `pooled_share` is what the class token counts in a map's embedding, beside its spectra.
    """

    pooled_share = 1.0

    def __init__(self, settings: VLPhysSettings) -> None:
        self.settings = settings

    @abstractmethod
    def map_maker(self, patch_size: int) -> Any:
        """What turns clips into maps, and maps into pictures."""

    @abstractmethod
    def processor(self, patch_size: int) -> ClipProcessor: ...

    def read_frames(self, has_lfa: bool) -> int:
        """The samples of a clip that its fastest view reads."""
        settings = self.settings
        speed = 1 if settings.only_labelled else max(MAX_WARP_SPEED, *settings.all_ratios)
        return math.ceil(speed * settings.clip_frames)

    @abstractmethod
    def at_random_speeds(self, clips: Tensor, ppg: Tensor, pseudo_label: Tensor | None, frames: int) -> PulseClips:
        """The first `frames` samples, played faster or slower. Else a few subjects' rates are learned by heart."""

    @abstractmethod
    def augmented_maps(self, network: Any, clips: Tensor) -> Tensor:
        """One map of each clip, for training on labels alone."""

    @abstractmethod
    def probe_maps(
        self, network: Any, clips: Tensor, ppg: Tensor, pseudo_label: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """A map of each clip, and the (batch, time) green of its skin, which the token head is fitted to give."""

    @abstractmethod
    def read(self, network: Any, span: PulseClips, lfa: Augmenter | None) -> Readings:
        """Make the positives, the negatives and the pairs of a batch, and run the network on them."""

    @abstractmethod
    def plain_pairs(self, network: Any, clips: Tensor, ratios: Tensor, lfa: Augmenter | None) -> Pairs:
        """The pairs of (batch, k) ratios without any augmentation, for checks and plots."""

    def is_visible(self, clips: Tensor, ratios: Tensor) -> Tensor:
        """(batch, k) true where the pulse at that ratio shows in a map."""
        return torch.ones_like(ratios, dtype=torch.bool)


def members_of_pairs(count: int, per_map: int) -> Tensor:
    """(count, per_map) the negatives in each pair, from left to right."""
    return (torch.arange(count)[:, None] + torch.arange(per_map)) % count
