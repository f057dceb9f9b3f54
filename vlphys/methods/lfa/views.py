"""One object for each view that LFA edits: its network, its input and its losses."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ...nn.augmentation import draw_ratios
from ...nn.context_augmentation import PulseClips
from ...nn.losses import frequency_ratio_loss
from ...prediction.processor import ClipProcessor
from ...video.views.settings import CONTEXT_VIEW, CropSettings
from .config import LFASettings
from .context_network import ContextAugmenter
from .estimators import normalised_green
from .losses import moved_pulse_loss
from .network import Augmented, FrequencyAugmenter

RATIOS_PER_CLIP = 3


@dataclass(frozen=True)
class FaceEditing:
    """The published network, on a crop of the face."""

    settings: LFASettings
    network_class = FrequencyAugmenter
    clips_per_item = 1

    @property
    def processor(self) -> ClipProcessor:
        frames = self.settings.clip_frames
        return ClipProcessor(CropSettings(self.settings.crop_size), frames, frames, high_pass_hz=0.6)

    def edited(self, augmenter: Any, clips: Tensor, ratios: Tensor) -> Augmented:
        return augmenter(clips, ratios)

    def losses(self, augmenter: Any, clips: Tensor, ppg: Tensor, pseudo_label: Tensor | None) -> dict[str, Tensor]:
        choices = self.settings.ratios
        ratios = draw_ratios(choices, len(clips), min(RATIOS_PER_CLIP, len(choices))).to(clips.device)
        augmented = augmenter(clips, ratios)
        return {
            "reconstruction": augmented.edit_size.mean(),
            "ratio": frequency_ratio_loss(normalised_green(clips)[:, None], normalised_green(augmented.clips), ratios),
            "target_power": moved_pulse_loss(clips, augmented.clips, ratios),
        }


@dataclass(frozen=True)
class ContextEditing:
    """The small network that finds the pulse's pattern in the context view. Each clip is checked on the next one."""

    settings: LFASettings
    network_class = ContextAugmenter
    clips_per_item = 2

    @property
    def processor(self) -> ClipProcessor:
        return ClipProcessor(CONTEXT_VIEW, self.settings.clip_frames, self.settings.clip_frames)

    def edited(self, augmenter: Any, clips: Tensor, ratios: Tensor) -> Tensor:
        """(batch, ratios, samples, 8, 4, 4). They are shorter by the largest ratio, which uses up the beats sooner."""
        frames = int(clips.shape[1] / max(1.0, float(ratios.max())))
        return augmenter(PulseClips.of(clips), ratios, frames).clips.unflatten(0, ratios.shape)

    def losses(self, augmenter: Any, clips: Tensor, ppg: Tensor, pseudo_label: Tensor | None) -> dict[str, Tensor]:
        span, frames = PulseClips.of(clips, ppg, pseudo_label), self.settings.clip_frames
        first, second = span.cut(0, frames), span.cut(frames, 2 * frames)
        seen, unseen = PulseClips.joined([first, second]), PulseClips.joined([second, first])
        return {"cancellation": augmenter.left_over(seen, unseen)}


VIEWS: dict[str, Any] = {"face": FaceEditing, "context": ContextEditing}
