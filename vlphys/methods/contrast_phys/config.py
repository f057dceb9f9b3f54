"""Settings of Contrast-Phys."""

from dataclasses import dataclass
from typing import ClassVar, Literal

from ...modeling.base import MethodConfig
from ...modeling.cnn3d import PAPER_SCHEDULE, SMALL_SCHEDULE, ClipNetworkSettings
from ...modeling.settings import Flags, flag, require
from ...video.views.settings import CropSettings

# In widths of the face square: 1.1 times a detection box, and 1.5 times the face with its forehead.
ZOOMS = {"fixed": 1.4, "following": 1.8}


@dataclass
class ContrastPhysSettings(ClipNetworkSettings):
    labelled_fraction: float = flag(0.0, "Share of the training subjects whose labels are read: Contrast-Phys+.")
    clip_frames: int = flag(180, "Samples in a clip, at 30 Hz (the paper's T).")
    framing: Literal["aligned", "following", "fixed"] = flag(
        "aligned", "`following` is the upright box that the authors train on, and `fixed` that of their demo."
    )
    parts: int = flag(2, "The face gives this many waveforms across and down (the paper's S).")
    with_mean: bool = flag(False, "The loss also samples the mean of those waveforms, as in the authors' code.")
    views: int = flag(4, "Windows taken from each waveform (the paper's K).")
    view_frames: int = flag(100, "Samples in each.")
    max_speed: float = flag(1.5, "Clips play up to this much faster or slower, so that a few people give many rates.")
    contrastive_weight: float = flag(1.0, "Draws the spectra of one video together and those of two apart.")

    presets: ClassVar[dict[str, Flags]] = {
        "small": {**SMALL_SCHEDULE, "max_steps": 400, "learning_rate": 2e-3, "per_device_train_batch_size": 8},
        "paper": {
            **PAPER_SCHEDULE,
            "max_speed": 1.0,
            "crop_size": 128,
            "clip_frames": 300,
            "view_frames": 150,
            "width": 32,
            "inputs": "standardised",
            "framing": "following",
            "with_mean": True,
            "learning_rate": 1e-5,
            "weight_decay": 0.01,
            "num_train_epochs": 30,
            "epoch_hop_frames": 300,
            "total_batch_size": 2,
        },
    }

    @property
    def crop(self) -> CropSettings:
        return (
            CropSettings(self.crop_size, ZOOMS[self.framing], self.framing) if self.framing in ZOOMS else super().crop
        )

    @property
    def learns_polarity(self) -> bool:
        return False

    def check(self) -> None:
        super().check()
        require(1 <= self.max_speed <= 2, f"--max_speed {self.max_speed}: give 1 to 2")
        require(1 <= self.parts <= self.crop_size, f"--parts {self.parts}: give 1 to --crop_size")
        require(self.views * self.parts**2 > 1, "--views and --parts must give more than one sample of a clip")
        require(
            32 <= self.view_frames <= self.clip_frames, f"--view_frames {self.view_frames}: give 32 to --clip_frames"
        )


class ContrastPhysConfig(MethodConfig):
    model_type = "vlphys_contrast_phys"
    title = "Contrast-Phys"
    settings_class = ContrastPhysSettings
