"""TS-CAN: a branch for the change between frames, weighted by a branch for the face's appearance."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...modeling.base import PulseOutput
from ...modeling.cnn3d import ClipNetwork
from ...nn.signals import EPSILON, high_pass, standardise
from .config import TSCANConfig

SMALLEST_UNPADDED = 20  # a smaller crop would shrink to nothing, so all its convolutions are padded
DRIFT_HZ = 0.5


def shift_in_time(features: Tensor) -> Tensor:
    """Of (windows, frames, channels, ...), a third come from the next frame and a third from the last."""
    third, nothing = features.shape[2] // 3, torch.zeros_like(features[:, :1])
    following, preceding = torch.cat([features[:, 1:], nothing], 1), torch.cat([nothing, features[:, :-1]], 1)
    return torch.cat([following[:, :, :third], preceding[:, :, third : 2 * third], features[:, :, 2 * third :]], 2)


class Stage(nn.Module):
    """Two convolutions in each branch, an attention mask, and pooling."""

    def __init__(self, inputs: int, outputs: int, padding: int, dropout: float) -> None:
        super().__init__()
        self.motion, self.appearance = (
            nn.ModuleList([nn.Conv2d(inputs, outputs, 3, padding=1), nn.Conv2d(outputs, outputs, 3, padding=padding)])
            for _ in range(2)
        )
        self.to_mask, self.pool = nn.Conv2d(outputs, 1, 1), nn.Sequential(nn.AvgPool2d(2), nn.Dropout(dropout))

    def forward(self, motion: Tensor, appearance: Tensor) -> tuple[Tensor, Tensor]:
        """For (windows, frames, channels, height, width) and (windows, channels, height, width)."""
        windows = motion.shape[:2]
        for of_motion, of_appearance in zip(self.motion, self.appearance, strict=True):
            motion = of_motion(shift_in_time(motion).flatten(0, 1)).tanh().unflatten(0, windows)
            appearance = of_appearance(appearance).tanh()
        mask = self.to_mask(appearance).sigmoid()
        weighted = motion * (mask / (2 * mask.mean((2, 3), keepdim=True)))[:, None]
        return self.pool(weighted.flatten(0, 1)).unflatten(0, windows), self.pool(appearance)


class TSCANModel(ClipNetwork):
    config_class = TSCANConfig

    def __init__(self, config: TSCANConfig) -> None:
        super().__init__(config)
        width, side, dropout = self.settings.width, self.settings.crop_size, self.settings.dropout
        padding = int(side < SMALLEST_UNPADDED)
        self.stages = nn.ModuleList([Stage(3, width, padding, dropout), Stage(width, 2 * width, padding, dropout)])
        for _ in self.stages:
            side = (side - 2 + 2 * padding) // 2
        self.dense = nn.Sequential(
            nn.Linear(2 * width * side**2, 4 * width), nn.Tanh(), nn.Dropout(2 * dropout), nn.Linear(4 * width, 1)
        )
        self.post_init()

    def derivative(self, clips: Tensor) -> Tensor:
        """(batch, time) change of the pulse from each frame to the next."""
        values = self.volumes(clips).transpose(1, 4).float()
        changes = values[:, 1:] - values[:, :-1]
        if self.settings.inputs == "pixels":
            changes = changes / (values[:, 1:] + values[:, :-1] + EPSILON)
        changes = standardise(changes.flatten(1)).view(changes.shape).clamp(-3, 3)
        looks = standardise(clips.flatten(1)).view(clips.shape)
        motion, appearance = (
            x.movedim(-1, 2).unflatten(1, (-1, self.settings.shift_frames)).flatten(0, 1).to(self.dtype)
            for x in (F.pad(changes, (0, 0, 0, 0, 0, 0, 0, 1)), looks)
        )
        appearance = appearance.mean(1)
        for stage in self.stages:
            motion, appearance = stage(motion, appearance)
        return self.dense(motion.flatten(2)).reshape(clips.shape[:2])

    def forward(self, clips: Tensor) -> PulseOutput:
        changes = self.derivative(clips).float()
        changes = changes - changes.mean(-1, keepdim=True)
        return PulseOutput(waveform=high_pass(changes.cumsum(-1) - changes, DRIFT_HZ))
