"""Settings of LSTC-rPPG."""

from dataclasses import dataclass
from typing import ClassVar, Literal

from ...modeling.base import MethodConfig
from ...modeling.cnn3d import PAPER_SCHEDULE, SMALL_SCHEDULE
from ...modeling.settings import Flags, flag, require
from ...modeling.supervised import PLAIN_LABELS, SupervisedSettings
from ...video.views.settings import CropSettings

HALVINGS = 5
FIXED_ZOOM = 1.9  # 1.6 detection boxes, in widths of the face square


@dataclass
class LSTCSettings(SupervisedSettings):
    framing: Literal["aligned", "fixed"] = flag("aligned", "`fixed` is the paper's wide crop from the first frame.")
    skips: Literal["tarm", "plain", "both"] = flag("both", "What a skip adds: TARM's output, the features, or both.")
    time_weight: float = flag(1.0, "Mean squared error against the contact pulse (the paper's alpha).")
    frequency_weight: float = flag(0.5, "Scale-invariant error of the log spectrum (the paper's beta).")

    MIN_CLIP_FRAMES = 2 * 2**HALVINGS
    presets: ClassVar[dict[str, Flags]] = {
        "small": {**SMALL_SCHEDULE, "max_steps": 600, "learning_rate": 5e-3, "per_device_train_batch_size": 8},
        "paper": {
            **PAPER_SCHEDULE,
            **PLAIN_LABELS,
            "crop_size": 128,
            "width": 16,
            "inputs": "pixels",
            "framing": "fixed",
            "skips": "tarm",
            "learning_rate": 5e-5,
            "max_steps": 20_000,  # the paper gives neither the length of training nor the batch size
            "total_batch_size": 4,
        },
    }

    @property
    def crop(self) -> CropSettings:
        return CropSettings(self.crop_size, FIXED_ZOOM, "fixed") if self.framing == "fixed" else super().crop

    def check(self) -> None:
        super().check()
        require(self.clip_frames % 2**HALVINGS == 0, f"--clip_frames {self.clip_frames}: give a multiple of 32")


class LSTCConfig(MethodConfig):
    model_type = "vlphys_lstc"
    title = "LSTC-rPPG"
    settings_class = LSTCSettings
