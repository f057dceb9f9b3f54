"""Settings of TS-CAN."""

from dataclasses import dataclass
from typing import ClassVar

from ...modeling.base import MethodConfig
from ...modeling.cnn3d import PAPER_SCHEDULE, SMALL_SCHEDULE
from ...modeling.settings import Flags, flag, require
from ...modeling.supervised import PLAIN_LABELS, SupervisedSettings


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
