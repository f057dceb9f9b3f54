"""The maps and the heads of the presets `paper`, `face` and `mixing`. The default's are in `maps.py` and `model.py`."""

import math
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..modeling.signals import normalise_gain, standardise, without_autocast
from ..prediction.estimators import ClipProcessor
from ..signal.filters import SAMPLE_RATE_HZ
from ..video.views import context
from ..video.views.face import REGION_GRID
from ..video.views.settings import CropSettings
from .checks import HEADS_IN_TIME
from .maps import CONTRAST, HOPS_PER_CLIP, RAW, MapMaker, context_maps, in_channels
from .mixing_head import TokenMixingHead
from .prompts import ZERO_SHOT_HZ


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


def other_head(settings: Any, vision: Any, grid: tuple[int, int], joint_width: int) -> nn.Module:
    """The one that `--head` or `--zero_shot` names."""
    if settings.zero_shot:
        return ZeroShotHead(vision.pooled_width, joint_width, settings.vtc_temperature)
    if settings.head == "mixing":
        return TokenMixingHead(vision.width, grid[0], settings.head_width, settings.spectral_gate)
    if settings.head == "column":
        return ColumnHead(vision.width, grid[1], settings.clip_frames)
    return PooledHead(settings.head, vision.pooled_width, vision.width, settings.clip_frames)


class ColumnHead(nn.Module):
    """The mean token of each column of patches gives the samples under it. It starts from random weights."""

    def __init__(self, width: int, columns: int, frames: int) -> None:
        super().__init__()
        self.columns = columns
        self.to_samples = nn.Linear(width, frames // columns)

    def forward(self, pooled: Tensor, patches: Tensor) -> Tensor:
        return self.to_samples(patches.unflatten(1, (-1, self.columns)).mean(1)).flatten(1)


class PooledHead(nn.Module):
    """The paper's linear head, on the summary ("g"), the mean patch ("l") or both ("g+l")."""

    def __init__(self, kind: str, pooled_width: int, width: int, frames: int) -> None:
        super().__init__()
        self.parts = kind.split("+")
        self.to_samples = nn.Linear(sum({"g": pooled_width, "l": width}[part] for part in self.parts), frames)

    def forward(self, pooled: Tensor, patches: Tensor) -> Tensor:
        return self.to_samples(torch.cat([pooled if part == "g" else patches.mean(1) for part in self.parts], dim=1))


class ZeroShotHead(nn.Module):
    """The mean of five frequencies, weighted by the picture's likeness to a prompt for each, in bpm."""

    prompts: Tensor

    def __init__(self, pooled_width: int, joint_width: int, temperature: float) -> None:
        super().__init__()
        self.to_joint, self.temperature = nn.Linear(pooled_width, joint_width), temperature
        self.register_buffer("prompts", torch.zeros(len(ZERO_SHOT_HZ), joint_width))

    def forward(self, pooled: Tensor, patches: Tensor) -> Tensor:
        likeness = F.cosine_similarity(self.to_joint(pooled)[:, None], self.prompts, dim=-1)
        return 60 * F.softmax(likeness / self.temperature, dim=1) @ likeness.new_tensor(ZERO_SHOT_HZ)


class WaveformRankHead(nn.Module):
    """The paper's layer for L_fr, which reads the samples of all of a clip's waveforms at once."""

    def __init__(self, waveforms: int, frames: int) -> None:
        super().__init__()
        self.to_scores = nn.Linear(waveforms * frames, waveforms)

    def forward(self, positives: Tensor, negatives: Tensor) -> Tensor:
        return self.to_scores(torch.cat([positives, negatives], dim=1).flatten(1))
