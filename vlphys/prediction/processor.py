"""What a model takes from a video, and how a clip is made ready for it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..video.views.settings import CropSettings


@dataclass(frozen=True)
class ClipProcessor:
    """Restored from a checkpoint as `model.processor`.

    Attributes:
        crop: The view of the face.
        clip_frames: Samples, at 30 Hz, in one input of the network.
        hop_frames: Samples between the overlapping clips of a prediction.
        high_pass_hz: Slower changes are removed. With None, clips are plain pixels.
        level_s: The waveform is divided by its amplitude over this span, so that no burst rules a window; 0 is off.
        free_phase: The network's waveform has the right rate and any phase, so clips are aligned before they are added.

    Examples:
        >>> processor = vlphys.ClipProcessor(vlphys.CropSettings(size=8), clip_frames=150, hop_frames=30)
        >>> processor(np.full((150, 8, 8, 3), 255)).max().item()
        1.0
    """

    crop: CropSettings
    clip_frames: int
    hop_frames: int
    high_pass_hz: float | None = None
    level_s: float = 0.0
    free_phase: bool = False

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "ClipProcessor":
        return replace(cls(**stored), crop=CropSettings(**stored["crop"]))

    def __call__(self, crops: np.ndarray) -> np.ndarray:
        """Make a clip ready for the network.

        Args:
            crops: (samples, *crop.shape) colours from 0 to 255.

        Returns:
            float32 of the same shape: pixels from 0 to 1 or, with a high-pass or the context view, changes in percent.
        """
        return self.crop.kind.normalised(crops, self.high_pass_hz)
