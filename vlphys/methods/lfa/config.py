"""Settings of LFA's pretraining."""

from dataclasses import dataclass
from typing import ClassVar, Literal

from ...modeling.base import MethodConfig
from ...modeling.settings import Flags, MethodSettings, flag, require
from ...nn.augmentation import PAPER_RATIOS


@dataclass
class LFASettings(MethodSettings):
    view: Literal["face", "context"] = flag("face", "The view to edit. The face view has the published network.")
    width: int = flag(8, "Channels of the convolutions.")
    hidden: int = flag(32, "Cells in each direction of the LSTMs.")
    frequency_hint: bool = flag(True, "Give each modulation block the target frequency as well as the ratio.")
    crop_size: int = flag(5, "Side of the face crop, in pixels.")
    clip_frames: int = flag(224, "Samples in a clip, at 30 Hz.")
    ratios: list[float] = flag(PAPER_RATIOS, "Frequency ratios to learn.")
    reconstruction_weight: float = flag(2.0, "L_vr: keeps the clip as it was.")
    ratio_weight: float = flag(0.3, "The frequency ratio consistency loss.")
    target_power_weight: float = flag(1.0, "Draws the new clip's power to the target frequency.")
    cancellation_weight: float = flag(0.0, "In the context view: the pattern of one clip cancels the next one's pulse.")

    presets: ClassVar[dict[str, Flags]] = {
        "default": {"max_steps": 1200, "learning_rate": 3e-3, "lr_scheduler_type": "cosine", "warmup_steps": 0.1},
        "context": {
            "width": 16,
            "reconstruction_weight": 0.0,
            "ratio_weight": 0.0,
            "target_power_weight": 0.0,
            "cancellation_weight": 1.0,
            "max_steps": 600,
        },
    }

    @classmethod
    def selected_presets(cls, flags: Flags) -> dict[str, str]:
        return {"default": ""} | ({"context": "--view context"} if flags.get("view") == "context" else {})

    @property
    def needs_pseudo_labels(self) -> bool:
        return self.view == "context"

    @property
    def all_ratios(self) -> list[float]:
        return self.ratios

    @property
    def reads_pulse(self) -> bool:
        return False

    def check(self) -> None:
        super().check()
        require(not self.labelled_fraction, "--labelled_fraction: LFA is trained without labels")
        require(self.width >= 4 and self.crop_size > 0, "give a --width of 4 or more and a positive --crop_size")
        require(self.hidden >= 2 and self.hidden % 2 == 0, f"--hidden {self.hidden}: give an even number")
        require(self.clip_frames >= 64, f"--clip_frames {self.clip_frames}: a frequency needs at least 64")
        require(min(self.ratios) > 0, f"--ratios {self.ratios}: each must be positive")
        require(
            (self.view == "context") == ("cancellation" in self.loss_weights),
            "--view context and --cancellation_weight need each other",
        )
        for name in ("hidden", "frequency_hint", "crop_size"):
            is_used = self.view == "face" or getattr(self, name) == getattr(LFASettings, name)
            require(is_used, f"--view context and --{name} contradict; drop one")
        require(self.view == "face" or len(self.loss_weights) == 1, "--view context has no loss but the cancellation")


class LFAConfig(MethodConfig):
    model_type = "vlphys_lfa"
    title = "LFA"
    settings_class = LFASettings
