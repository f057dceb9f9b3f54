"""What the 3D-CNN baselines share. Their features are (batch, channels, height, width, time)."""

import math
from dataclasses import dataclass
from typing import ClassVar, Literal

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .. import compat
from ..modeling.augmentation import resample, time_positions
from ..modeling.base import MethodModel, Objective
from ..modeling.blocks import convolution_layer, halve, pool_to
from ..modeling.settings import MethodSettings, flag, require
from ..modeling.signals import normalise_gain, running_mean, sample_at, standardise, without_autocast
from ..prediction.estimators import ClipProcessor
from ..signal.filters import GAIN_SAMPLES
from ..video.views.settings import CropSettings

SMALL_SCHEDULE = {"lr_scheduler_type": "cosine", "warmup_steps": 0.1, "weight_decay": 0.01}
PAPER_SCHEDULE = {"lr_scheduler_type": "constant", "max_grad_norm": 0.0}
RGB_TO_YUV = [[0.299, 0.587, 0.114], [-0.147, -0.289, 0.436], [0.615, -0.515, -0.100]]

PLAIN_LABELS = {"max_lag_s": 0.0, "max_speed": 1.0}  # as in the papers


@dataclass
class ClipNetworkSettings(MethodSettings):
    """The fields' defaults are those of the preset `small`."""

    preset: Literal["small", "paper"] = flag("small", "`paper` has the published sizes; `small` learns on two cores.")
    crop_size: int = flag(8, "Width of the face crop, in pixels.")
    clip_frames: int = flag(160, "Samples in a clip, at 30 Hz.")
    width: int = flag(8, "Channels of the first layer; the others follow from it.")
    inputs: Literal["pixels", "standardised", "yuv", "levelled"] = flag(
        "levelled", "Pixels, colours standardised over the clip, YUV standardised over time, or gain-normalised change."
    )

    MIN_CLIP_FRAMES: ClassVar[int] = 64

    @property
    def crop(self) -> CropSettings:
        return CropSettings(self.crop_size)

    def check(self) -> None:
        super().check()
        require(self.width > 0 and self.crop_size >= 3, "give a positive --width and a --crop_size of 3 or more")
        require(
            self.clip_frames >= self.MIN_CLIP_FRAMES,
            f"--clip_frames {self.clip_frames}: this network needs clips of at least {self.MIN_CLIP_FRAMES} frames",
        )


class ClipNetwork(MethodModel):
    """A model that reads clips of plain pixels."""

    @property
    def processor(self) -> ClipProcessor:
        return ClipProcessor(self.settings.crop, self.settings.clip_frames, self.settings.clip_frames // 4)

    def volumes(self, clips: Tensor) -> Tensor:
        """(batch, time, height, width, 3) pixels from 0 to 1 to the network's input, as `--inputs` says."""
        with without_autocast(clips):
            pixels = clips.float().transpose(1, 4)
            if self.settings.inputs == "yuv":
                pixels = standardise(255 * torch.einsum("dc,bchwt->bdhwt", pixels.new_tensor(RGB_TO_YUV), pixels))
            elif self.settings.inputs == "standardised":
                pixels = standardise(pixels.flatten(2)).view(pixels.shape)
            elif self.settings.inputs == "levelled":
                pixels = normalise_gain(255 * (pixels - running_mean(pixels, GAIN_SAMPLES)), GAIN_SAMPLES)
        return pixels.to(self.dtype).contiguous(memory_format=torch.channels_last_3d)


@dataclass
class SupervisedSettings(ClipNetworkSettings):
    labelled_fraction: float = flag(1.0, "Share of the training subjects whose labels are read; only they are used.")
    max_lag_s: float = flag(0.4, "Each clip's label may shift by this many seconds to match the waveform.")
    max_speed: float = flag(1.5, "Clips and their labels play up to this much faster or slower.")

    legacy_values = compat.SUPERVISED_FORMAT_1

    @property
    def only_labelled(self) -> bool:
        return True

    @property
    def learns_polarity(self) -> bool:
        return not self.max_lag_s

    def check(self) -> None:
        super().check()
        require(self.labelled_fraction, "--labelled_fraction 0: this method is supervised and needs labels")
        require(0 <= self.max_lag_s <= 1, f"--max_lag_s {self.max_lag_s}: give 0 to 1")
        require(1 <= self.max_speed <= 2, f"--max_speed {self.max_speed}: give 1 to 2")


class VariedSpeedObjective(Objective):
    @property
    def span_frames(self) -> int:
        return math.ceil(self.settings.clip_frames * self.settings.max_speed)

    def at_random_speeds(self, clips: Tensor, ppg: Tensor) -> tuple[Tensor, Tensor]:
        """(batch, span_frames, ...) clips and labels to (batch, clip_frames, ...)."""
        if self.settings.max_speed == 1:
            return clips, ppg
        speeds = self.settings.max_speed ** (2 * torch.rand(len(clips)) - 1)
        positions = time_positions(speeds.to(clips.device), self.settings.clip_frames)
        return resample(clips, positions[:, None])[:, 0], sample_at(ppg, positions)


class InterpolatingPhysNet(nn.Module):
    """Interpolation, not transposed convolution, brings back the length.

    Args:
        side: It gives a waveform for each of `side` x `side` parts of the picture.
    """

    HALVES_TIME = (False, True, True, False)

    def __init__(self, width: int, interpolation: str = "trilinear", side: int = 1) -> None:
        super().__init__()
        self.interpolation, self.side, wide = interpolation, side, 2 * width
        self.stem = convolution_layer(3, width, (5, 5, 1))
        self.encoder = nn.ModuleList(
            nn.Sequential(convolution_layer(inputs, wide), convolution_layer(wide, wide))
            for inputs in (width, wide, wide, wide)
        )
        self.decoder = nn.ModuleList(convolution_layer(wide, wide, (1, 1, 3)) for _ in range(2))
        self.to_waveform = nn.Conv1d(wide, 1, 1)

    def forward(self, volumes: Tensor) -> Tensor:
        """(batch, 3, height, width, time) to (batch, time), the mean over the parts."""
        return self.parts(volumes).mean(1)

    def parts(self, volumes: Tensor) -> Tensor:
        """(batch, side * side, time)."""
        features, frames = self.stem(volumes), volumes.shape[-1]
        for block, in_time in zip(self.encoder, self.HALVES_TIME, strict=True):
            features = block(halve(features, in_time, self.side))
        for block, length in zip(self.decoder, (frames // 2, frames), strict=True):
            features = block(F.interpolate(features, (*features.shape[2:4], length), mode=self.interpolation))
        pooled = pool_to(features, (self.side, self.side, frames))
        return self.to_waveform(pooled.flatten(2)).unflatten(2, (-1, frames))[:, 0]
