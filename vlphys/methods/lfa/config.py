"""Settings of LFA's pretraining."""

from dataclasses import dataclass

from ...modeling.base import MethodConfig
from ...modeling.settings import Flags, MethodSettings, flag, require
from ...nn.augmentation import PAPER_RATIOS


@dataclass
class LFASettings(MethodSettings):
    width: int = flag(8, "Channels of the 3D convolutions.")
    hidden: int = flag(32, "Cells in each direction of the LSTMs.")
    frequency_hint: bool = flag(True, "Give each modulation block the target frequency as well as the ratio.")
    crop_size: int = flag(5, "Side of the face crop, in pixels.")
    clip_frames: int = flag(224, "Samples in a clip, at 30 Hz.")
    ratios: list[float] = flag(PAPER_RATIOS, "Frequency ratios to learn.")
    reconstruction_weight: float = flag(2.0, "L_vr: keeps the clip as it was.")
    ratio_weight: float = flag(0.3, "The frequency ratio consistency loss.")
    target_power_weight: float = flag(1.0, "Draws the new clip's power to the target frequency.")

    @classmethod
    def preset_flags(cls, chosen: Flags) -> Flags:
        return {"max_steps": 1200, "learning_rate": 3e-3, "lr_scheduler_type": "cosine", "warmup_steps": 0.1}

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


class LFAConfig(MethodConfig):
    model_type = "vlphys_lfa"
    title = "LFA"
    settings_class = LFASettings
