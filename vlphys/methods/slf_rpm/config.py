"""Settings of SLF-RPM."""

from dataclasses import dataclass
from typing import ClassVar, Literal

from ...modeling.base import MethodConfig
from ...modeling.cnn3d import PAPER_SCHEDULE, SMALL_SCHEDULE, ClipNetworkSettings
from ...modeling.settings import Flags, flag, require

STRIDES = (1, 2, 3, 4, 5)
VIEW_FRAMES = 30
STAGES = ["pretrain", "linear", "finetune"]


@dataclass
class SLFRPMSettings(ClipNetworkSettings):
    labelled_fraction: float = flag(1.0, "Share of the training subjects whose labels the later stages read.")
    stage: Literal["all", "pretrain", "linear", "finetune"] = flag("all", "Run one stage alone.")
    tuned_for: Literal["ubfc", "mahnob", "vipl_v2"] = flag("ubfc", "Whose settings the preset `paper` takes.")
    crop_size: int = flag(16, "Side of the face crop that the regions are cut from, in pixels.")
    input_size: int = flag(8, "Side of the network's input.")
    clip_frames: int = flag(150, "Samples in a clip, at 30 Hz.")
    projection_width: int = flag(64, "Outputs of the projection head.")
    temperature: float = flag(0.1, "The paper's tau.")
    max_speed: float = flag(1.4, "Labelled clips play up to this much faster or slower, and their rates with them.")
    regions: list[int] = flag([1, 2, 3, 4, 5, 6, 7], "The regions that views show; 1 is the whole face (table 4).")
    spatial: Literal["none", "crop", "flip", "jitter", "grey", "blur", "all"] = flag(
        "none", "A usual image augmentation of each view (table 4)."
    )
    strides: list[int] = flag(list(STRIDES), "The strides of the views (table 5).")
    temporal: Literal["sparsity", "interval", "permutation", "periodic", "warp"] = flag(
        "sparsity", "How a view's frames are chosen (table 5)."
    )
    contrastive_weight: float = flag(1.0, "Draws two views of a clip together.")
    region_weight: float = flag(1.0, "Telling which region a view shows.")
    stride_weight: float = flag(1.0, "Telling which stride it has.")

    not_inherited = (*ClipNetworkSettings.not_inherited, "stage")
    MIN_CLIP_FRAMES = VIEW_FRAMES * STRIDES[-1]
    presets: ClassVar[dict[str, Flags]] = {
        "small": SMALL_SCHEDULE,
        "paper": {
            **PAPER_SCHEDULE,
            "crop_size": 128,
            "input_size": 64,
            "width": 64,
            "inputs": "pixels",
            "projection_width": 2048,
            "epoch_hop_frames": 150,
            "max_speed": 1.0,
        },
        "small+pretrain": {"max_steps": 200, "learning_rate": 1e-3, "per_device_train_batch_size": 16},
        "small+linear": {"max_steps": 100, "learning_rate": 5e-3, "per_device_train_batch_size": 16},
        "small+finetune": {"max_steps": 500, "learning_rate": 3e-3, "per_device_train_batch_size": 16},
        # Appendix C of the paper.
        "paper+pretrain": {"num_train_epochs": 50, "learning_rate": 1e-4, "total_batch_size": 128},
        "paper+linear": {"num_train_epochs": 50, "learning_rate": 5e-3, "total_batch_size": 128},
        "paper+finetune": {"num_train_epochs": 200, "learning_rate": 5e-3, "total_batch_size": 64},
        "paper+mahnob": {"temperature": 1.0},
        "paper+mahnob+pretrain": {"num_train_epochs": 150},
        "paper+mahnob+finetune": {"num_train_epochs": 100, "learning_rate": 1e-4},
        "paper+vipl_v2": {"temperature": 1.0, "projection_width": 512},
        "paper+vipl_v2+pretrain": {"num_train_epochs": 200, "learning_rate": 1e-5},
        "paper+vipl_v2+linear": {"num_train_epochs": 100},
        "paper+vipl_v2+finetune": {"num_train_epochs": 100, "learning_rate": 5e-5},
    }

    @classmethod
    def selected_presets(cls, flags: Flags) -> dict[str, str]:
        named = {flags[name]: f"--{name} {flags[name]}" for name in ("stage", "tuned_for") if name in flags}
        return super().selected_presets(flags) | named

    @property
    def stages(self) -> list[str]:
        return STAGES if self.stage == "all" else []

    @property
    def loss_weights(self) -> dict[str, float]:
        return super().loss_weights if self.stage == "pretrain" else {"rate": 1.0}

    @property
    def trains_with_labels(self) -> bool:
        return self.stage != "pretrain"

    @property
    def learns_polarity(self) -> bool:
        return False

    @property
    def only_labelled(self) -> bool:
        return self.stage in ("linear", "finetune")

    @property
    def reads_pulse(self) -> bool:
        return self.stage != "pretrain"

    def check(self) -> None:
        super().check()
        require(
            self.labelled_fraction or self.stage == "pretrain",
            "--labelled_fraction 0: only --stage pretrain needs no labels",
        )
        require(self.regions and set(self.regions) <= set(range(1, 8)), f"--regions {self.regions}: choose from 1 to 7")
        require(
            self.strides and min(self.strides) >= 1 and max(self.strides) * (VIEW_FRAMES - 1) < self.clip_frames,
            f"--strides {self.strides}: {VIEW_FRAMES} frames at each must fit in --clip_frames {self.clip_frames}",
        )
        require(
            self.input_size > 0 and self.max_speed >= 1, "give a positive --input_size and a --max_speed of 1 or more"
        )


class SLFRPMConfig(MethodConfig):
    model_type = "vlphys_slf_rpm"
    title = "SLF-RPM"
    settings_class = SLFRPMSettings
