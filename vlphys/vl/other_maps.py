"""The maps of the other presets: the paper's, of 25 ROIs, and the context view as it was recorded."""

import math
from typing import ClassVar

import torch.nn.functional as F
from torch import Tensor

from ..modeling.signals import normalise_gain, standardise, without_autocast
from ..prediction.processor import ClipProcessor
from ..signal.filters import SAMPLE_RATE_HZ
from ..video.views import context
from ..video.views.face import REGION_GRID
from ..video.views.settings import CropSettings
from .config import HEADS_IN_TIME
from .maps import CONTRAST, HOPS_PER_CLIP, RAW, MapMaker, context_maps, in_channels


class FaceMapMaker(MapMaker):
    """The paper's STMap, (..., 5, 5, 3, time): one standardised trace for each ROI and channel.

    With `--maps video`, a map keeps a patch of pixels for each frame.
    """

    parts: ClassVar[dict[str, int]] = {"regions": REGION_GRID**2}

    @property
    def image_size(self) -> tuple[int, int]:
        if self.settings.maps == "video":
            return self.patch_size, self.settings.clip_frames * self.patch_size
        return super().image_size

    @property
    def processor(self) -> ClipProcessor:
        settings, frames = self.settings, self.settings.clip_frames
        crop = CropSettings(self.patch_size if settings.maps == "video" else settings.crop_size)
        has_phase = settings.head in HEADS_IN_TIME or settings.trains_with_labels or settings.equivariance_weight
        return ClipProcessor(crop, frames, frames // 8, settings.high_pass_hz, settings.gain_window_s, not has_phase)

    def maps(self, clips: Tensor) -> Tensor:
        """(..., time, size, size, 3) colour variation to maps."""
        with without_autocast(clips):
            traces = clips.float().movedim(-4, -1)
            if self.settings.maps != "video":
                traces = traces.unflatten(-4, (REGION_GRID, -1)).unflatten(-3, (REGION_GRID, -1)).mean((-5, -3))
            traces = in_channels(traces, self.settings.maps)
            if self.settings.gain_window_s:
                traces = normalise_gain(traces, round(self.settings.gain_window_s * SAMPLE_RATE_HZ))
            return standardise(traces)

    def pixel_values(self, maps: Tensor) -> Tensor:
        """(batch, side, side, 3, time) maps to (batch, 3, height, width), with time running left to right."""
        if self.settings.maps == "video":
            return 0.5 + CONTRAST * maps.permute(0, 3, 1, 4, 2).flatten(3)
        rows = maps.flatten(1, 2).transpose(1, 2)
        return 0.5 + CONTRAST * F.interpolate(rows, (self.height, rows.shape[-1]), mode="nearest-exact")


class RawMapMaker(MapMaker):
    """A picture of the context view's 32 rows as they were recorded, for the heads `mixing` and `column`."""

    parts: ClassVar[dict[str, int]] = {"skin": context.SKIN_ROWS, "surroundings": context.SURROUNDING_ROWS, "pose": 2}

    def rows_of_patches(self) -> int:
        return max(round(context.ROWS / self.patch_size), math.ceil((context.SKIN_ROWS + 1) / self.patch_size))

    @property
    def hop_frames(self) -> int:
        return self.settings.clip_frames // HOPS_PER_CLIP

    def maps(self, clips: Tensor) -> Tensor:
        return context_maps(clips, self.settings.high_pass_hz, self.settings.gain_window_s, with_pose=False)

    def picture_rows(self, rows: Tensor) -> Tensor:
        return self.shown(rows, RAW)
