"""Settings of PhysNet."""

from dataclasses import dataclass
from typing import ClassVar

from ...modeling.base import MethodConfig
from ...modeling.cnn3d import PAPER_SCHEDULE, SMALL_SCHEDULE
from ...modeling.settings import Flags, flag, require
from ...modeling.supervised import PLAIN_LABELS, SupervisedSettings


@dataclass
class PhysNetSettings(SupervisedSettings):
    clip_frames: int = flag(128, "Samples in a clip, at 30 Hz: a multiple of 4.")
    width: int = flag(4, "Channels of the first layer; the others have two and four times as many.")
    pearson_weight: float = flag(1.0, "1 - r against the contact pulse.")

    presets: ClassVar[dict[str, Flags]] = {
        "small": {**SMALL_SCHEDULE, "max_steps": 400, "learning_rate": 5e-3, "per_device_train_batch_size": 8},
        "paper": {
            **PAPER_SCHEDULE,
            **PLAIN_LABELS,
            "crop_size": 128,
            "width": 16,
            "inputs": "standardised",
            "learning_rate": 1e-4,
            "num_train_epochs": 15,
            "epoch_hop_frames": 128,
            "total_batch_size": 4,
        },
    }

    def check(self) -> None:
        super().check()
        require(self.clip_frames % 4 == 0, f"--clip_frames {self.clip_frames}: give a multiple of 4")


class PhysNetConfig(MethodConfig):
    model_type = "vlphys_physnet"
    title = "PhysNet"
    settings_class = PhysNetSettings
