"""What the four 3D-CNN baselines share. Their features are (batch, channels, height, width, time)."""

import math
from dataclasses import dataclass
from typing import ClassVar, Literal

import torch
from torch import Tensor, nn
from torchvision.models.video.resnet import BasicBlock, Conv3DSimple

from ..inference.processor import ClipProcessor
from ..video.crops import CropSettings
from ..vitals.filters import LEVEL_SAMPLES
from .base import MethodModel
from .blocks import pool_to
from .settings import Flags, MethodSettings, flag, require
from .signals import level_gain, running_mean, standardise

SMALL_SCHEDULE = {"lr_scheduler_type": "cosine", "warmup_steps": 0.1, "weight_decay": 0.01}
PAPER_SCHEDULE = {"lr_scheduler_type": "constant", "max_grad_norm": 0.0}
RGB_TO_YUV = [[0.299, 0.587, 0.114], [-0.147, -0.289, 0.436], [0.615, -0.515, -0.100]]


@dataclass
class ClipNetworkSettings(MethodSettings):
    """A subclass's defaults are its `small` preset, and `PAPER` holds what the published set-up changes."""

    preset: Literal["small", "paper"] = flag("small", "`paper` has the published sizes; `small` learns on two cores.")
    crop_size: int = flag(8, "Width of the face crop, in pixels.")
    clip_frames: int = flag(160, "Samples in a clip, at 30 Hz.")
    width: int = flag(8, "Channels of the first layer; the others follow from it.")
    inputs: Literal["pixels", "yuv", "levelled"] = flag(
        "levelled", "Plain pixels, YUV standardised over time, or each pixel's changes at unit running amplitude."
    )

    PAPER: ClassVar[Flags]
    SMALL: ClassVar[Flags]
    MIN_CLIP_FRAMES: ClassVar[int] = 64

    @classmethod
    def preset_flags(cls, chosen: Flags) -> Flags:
        return PAPER_SCHEDULE | cls.PAPER if chosen.get("preset") == "paper" else SMALL_SCHEDULE | cls.SMALL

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
        with torch.autocast(clips.device.type, enabled=False):
            pixels = clips.float().transpose(1, 4)
            if self.settings.inputs == "yuv":
                pixels = standardise(255 * torch.einsum("dc,bchwt->bdhwt", pixels.new_tensor(RGB_TO_YUV), pixels))
            elif self.settings.inputs == "levelled":
                pixels = level_gain(255 * (pixels - running_mean(pixels, LEVEL_SAMPLES)), LEVEL_SAMPLES)
        return pixels.to(self.dtype).contiguous(memory_format=torch.channels_last_3d)


def halve(features: Tensor, in_time: bool, min_side: int = 1) -> Tensor:
    """Average pooling by two that takes any size, and stops shrinking the picture at `min_side`."""
    height, width, time = features.shape[2:]
    height, width = (side if side < 2 * min_side else math.ceil(side / 2) for side in (height, width))
    return pool_to(features, (height, width, math.ceil(time / 2) if in_time else time))


def resnet_block(inputs: int, outputs: int, stride: int = 1) -> nn.Module:
    """The basic block of a 3D ResNet."""
    changes_shape = stride != 1 or inputs != outputs
    shortcut = nn.Sequential(nn.Conv3d(inputs, outputs, 1, stride, bias=False), nn.BatchNorm3d(outputs))
    return BasicBlock(inputs, outputs, Conv3DSimple, stride, shortcut if changes_shape else None)
