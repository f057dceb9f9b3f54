"""TS-CAN (Liu, Fromm, Patel and McDuff, 2020): 2D convolutions with temporal shifts and attention.

`paper` has the layers of rPPG-Toolbox's version at 36 pixels (0.53 M). There is no breathing head here.
"""

from dataclasses import dataclass
from typing import ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..modeling.base import MethodConfig, PulseOutput
from ..modeling.losses import mean_where, shifted_to_match, usable_labels
from ..modeling.registry import register_method
from ..modeling.settings import Flags, flag, require
from ..modeling.signals import EPSILON, high_pass, standardise
from .cnn3d import PAPER_SCHEDULE, PLAIN_LABELS, SMALL_SCHEDULE, ClipNetwork, SupervisedSettings, VariedSpeedObjective

SMALLEST_UNPADDED = 20  # a smaller crop would shrink to nothing, so all its convolutions are padded
DRIFT_HZ = 0.5


@dataclass
class TSCANSettings(SupervisedSettings):
    clip_frames: int = flag(120, "Samples in a clip, at 30 Hz: a multiple of --shift_frames.")
    shift_frames: int = flag(30, "Features are shifted in time within windows of this many frames.")
    dropout: float = flag(0.0, "After each pooling; twice as much after the dense layer.")
    derivative_weight: float = flag(1.0, "Mean squared error against the contact pulse's change between frames.")

    presets: ClassVar[dict[str, Flags]] = {
        "small": {**SMALL_SCHEDULE, "max_steps": 400, "learning_rate": 3e-3, "per_device_train_batch_size": 8},
        "paper": {
            **PAPER_SCHEDULE,
            **PLAIN_LABELS,
            "crop_size": 36,
            "width": 32,
            "inputs": "pixels",
            "shift_frames": 10,
            "dropout": 0.25,
            "learning_rate": 1e-3,  # of AdamW; the paper's Adadelta is not among the Trainer's optimisers
            "max_steps": 3000,
            "total_batch_size": 4,
        },
    }

    def check(self) -> None:
        super().check()
        require(
            self.shift_frames > 1 and self.clip_frames % self.shift_frames == 0,
            f"--shift_frames {self.shift_frames}: give a divisor of --clip_frames above 1",
        )
        require(self.crop_size >= 4 and 0 <= self.dropout < 0.5, "give a --crop_size of 4 or more, --dropout under 0.5")


class TSCANConfig(MethodConfig):
    model_type = "vlphys_tscan"
    title = "TS-CAN"
    settings_class = TSCANSettings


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


def derivative_loss(changes: Tensor, ppg: Tensor, max_lag_s: float = 0.0) -> Tensor:
    """The mean squared error of (batch, time) changes against the label's, at unit spread. The last has no label."""
    target = shifted_to_match(standardise(ppg.diff()), changes[:, :-1], max_lag_s).nan_to_num()
    return mean_where((changes[:, :-1] - target).square().mean(-1), usable_labels(ppg))


class TSCANObjective(VariedSpeedObjective):
    config_class = TSCANConfig

    def __init__(self, config: TSCANConfig) -> None:
        super().__init__(config)
        self.network = TSCANModel(config)
        self.post_init()

    def losses(self, clips: Tensor, ppg: Tensor) -> dict[str, Tensor]:
        clips, ppg = self.at_random_speeds(clips, ppg)
        return {"derivative": derivative_loss(self.network.derivative(clips), ppg, self.settings.max_lag_s)}


register_method("tscan", TSCANModel, TSCANObjective)
