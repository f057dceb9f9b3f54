"""Settings of Gideon and Stent's method."""

from dataclasses import dataclass
from typing import ClassVar, Literal

from ...modeling.base import MethodConfig
from ...modeling.cnn3d import PAPER_SCHEDULE, SMALL_SCHEDULE, ClipNetworkSettings
from ...modeling.settings import Flags, flag, require
from ...video.views.settings import CropSettings

BUFFERED_ZOOM, BUFFERED_ASPECT = 1.25, 1.5


@dataclass
class GideonStentSettings(ClipNetworkSettings):
    clip_frames: int = flag(180, "Samples in a clip, at 30 Hz (the paper's W).")
    framing: Literal["aligned", "buffered"] = flag("aligned", "`buffered` is the paper's tall, rarely moving crop.")
    views: int = flag(4, "Windows taken from each waveform (the paper's V_N).")
    view_frames: int = flag(100, "Samples in each (the paper's V_L).")
    max_stretch: float = flag(2.0, "Clips are first slowed down by a factor from 1 to this.")
    specialists: int = flag(1, "Networks, each for one cluster of background brightness.")
    choose_by_mcc: bool = flag(False, "Keep the checkpoint that best matches the validation subjects' labels.")
    confidence: bool = flag(False, "Then train the confidence model of `reproduce`, which needs labels.")
    median_rate: bool = flag(False, "In `reproduce`, give each segment the median of its rates, as the paper does.")
    stage: Literal["all", "pulse", "confidence"] = flag("all", "Run one stage alone; `confidence` needs --init_from.")
    triplet_weight: float = flag(1.0, "The multi-view triplet loss.")

    not_inherited = (*ClipNetworkSettings.not_inherited, "stage", "choose_by_mcc")
    presets: ClassVar[dict[str, Flags]] = {
        "small": {**SMALL_SCHEDULE, "max_steps": 600, "learning_rate": 2e-3, "per_device_train_batch_size": 6},
        "paper": {
            **PAPER_SCHEDULE,
            "crop_size": 128,
            "clip_frames": 300,
            "view_frames": 150,
            "width": 32,
            "inputs": "yuv",
            "framing": "buffered",
            "max_stretch": 1.5,
            "learning_rate": 1e-5,
            "weight_decay": 0.01,
            "max_steps": 5000,  # 100 epochs of 200 clips
            "total_batch_size": 4,
        },
        "confidence": {"labelled_fraction": 1.0},
        "confidence_stage": {"confidence": True, "labelled_fraction": 1.0, "learning_rate": 1e-3, "max_steps": 300},
        "choose_by_mcc": {
            "eval_strategy": "steps",
            "eval_steps": 0.1,
            "save_steps": 0.1,
            "load_best_model_at_end": True,
            "metric_for_best_model": "mcc",
            "greater_is_better": True,
        },
    }
    switches = ("confidence", "confidence_stage", "choose_by_mcc")

    @classmethod
    def selected_presets(cls, flags: Flags) -> dict[str, str]:
        if flags.get("stage") == "confidence":
            return super().selected_presets(flags) | {"confidence_stage": "--stage confidence"}
        names = ["choose_by_mcc"] if flags.get("stage") == "pulse" else ["choose_by_mcc", "confidence"]
        return super().selected_presets(flags) | {name: f"--{name}" for name in names if flags.get(name)}

    @property
    def crop(self) -> CropSettings:
        if self.framing == "buffered":
            return CropSettings(self.crop_size, BUFFERED_ZOOM, "buffered", BUFFERED_ASPECT)
        return super().crop

    @property
    def stages(self) -> list[str]:
        return ["pulse", "confidence"] if self.confidence and self.stage == "all" else []

    @property
    def loss_weights(self) -> dict[str, float]:
        return {"rate": 1.0} if self.stage == "confidence" else super().loss_weights

    @property
    def trains_with_labels(self) -> bool:
        return self.confidence and self.stage != "pulse"

    @property
    def learns_polarity(self) -> bool:
        return False

    @property
    def only_labelled(self) -> bool:
        return self.stage == "confidence"

    @property
    def validates_with_labels(self) -> bool:
        return self.choose_by_mcc or super().validates_with_labels

    def check(self) -> None:
        super().check()
        require(
            32 <= self.view_frames <= 0.66 * self.clip_frames,
            f"--view_frames {self.view_frames}: give 32 to 0.66 of --clip_frames, the length of the shortest negative",
        )
        require(
            min(self.views, self.specialists, self.max_stretch) >= 1,
            "--views, --specialists, --max_stretch: give 1 or more",
        )
        require(
            self.confidence or not self.labelled_fraction, "--labelled_fraction: only --confidence trains on labels"
        )
        require(
            self.labelled_fraction or not self.trains_with_labels, "--confidence needs a --labelled_fraction above 0"
        )


class GideonStentConfig(MethodConfig):
    model_type = "vlphys_gideon_stent"
    title = "Gideon and Stent's PhysNet"
    settings_class = GideonStentSettings
