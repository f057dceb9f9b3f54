"""What the 3D-CNN baselines share. Their features are (batch, channels, height, width, time)."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import torch
from torch import Tensor

from ..nn.signals import normalise_gain, running_mean, standardise, without_autocast
from ..prediction.processor import ClipProcessor
from ..signal.filters import GAIN_SAMPLES
from ..video.views.settings import CropSettings
from .base import MethodModel
from .settings import MethodSettings, flag, require

SMALL_SCHEDULE = {"lr_scheduler_type": "cosine", "warmup_steps": 0.1, "weight_decay": 0.01}
PAPER_SCHEDULE = {"lr_scheduler_type": "constant", "max_grad_norm": 0.0}
RGB_TO_YUV = [[0.299, 0.587, 0.114], [-0.147, -0.289, 0.436], [0.615, -0.515, -0.100]]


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
