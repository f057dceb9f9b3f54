"""What the supervised baselines share: labels that may lag, and clips that play at other speeds."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..nn.augmentation import resample, time_positions
from ..nn.signals import sample_at
from .base import Objective
from .cnn3d import ClipNetworkSettings
from .settings import flag, require

PLAIN_LABELS = {"max_lag_s": 0.0, "max_speed": 1.0}  # as in the papers


@dataclass
class SupervisedSettings(ClipNetworkSettings):
    labelled_fraction: float = flag(1.0, "Share of the training subjects whose labels are read; only they are used.")
    max_lag_s: float = flag(0.4, "Each clip's label may shift by this many seconds to match the waveform.")
    max_speed: float = flag(1.5, "Clips and their labels play up to this much faster or slower.")

    legacy_values = PLAIN_LABELS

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
