"""Settings of SiNC."""

from dataclasses import dataclass
from typing import ClassVar

from ...modeling.base import MethodConfig
from ...modeling.cnn3d import PAPER_SCHEDULE, SMALL_SCHEDULE, ClipNetworkSettings
from ...modeling.settings import Flags, flag, require

PAPER_CROP = 64


@dataclass
class SiNCSettings(ClipNetworkSettings):
    clip_frames: int = flag(120, "Samples in a clip, at 30 Hz.")
    dropout: float = flag(0.0, "Share of the channels that are dropped in four of the layers.")
    speed_range: float = flag(0.4, "Clips play at 1 less this to 1 plus this times their speed.")
    bandwidth_weight: float = flag(1.0, "The share of power outside the pulse band.")
    sparsity_weight: float = flag(1.0, "The share of the band's power that lies away from its peak.")
    variance_weight: float = flag(1.0, "How far the batch's summed spectrum is from an even one.")

    presets: ClassVar[dict[str, Flags]] = {
        "small": {**SMALL_SCHEDULE, "max_steps": 300, "learning_rate": 2e-3, "per_device_train_batch_size": 12},
        "paper": {
            **PAPER_SCHEDULE,
            "crop_size": PAPER_CROP,
            "width": 32,
            "inputs": "pixels",
            "dropout": 0.5,
            "learning_rate": 1e-4,
            "weight_decay": 0.01,
            "num_train_epochs": 200,
            "epoch_hop_frames": 60,
            "total_batch_size": 20,
        },
    }

    def check(self) -> None:
        super().check()
        require(0 <= self.dropout < 1 and 0 <= self.speed_range < 0.8, "give a --dropout and a --speed_range under 0.8")
        require(not self.labelled_fraction, "--labelled_fraction: sinc is trained without labels")


class SiNCConfig(MethodConfig):
    model_type = "vlphys_sinc"
    title = "SiNC"
    settings_class = SiNCSettings
