"""Settings of the mixer."""

from dataclasses import dataclass
from typing import ClassVar

from ...modeling.base import MethodConfig
from ...modeling.self_training import SelfTrainingSettings
from ...modeling.settings import Flags, flag, require


@dataclass
class MixerSettings(SelfTrainingSettings):
    head_width: int = flag(32, "Width of the network that chooses the weights.")
    clip_frames: int = flag(224, "Samples in a clip, at 30 Hz.")
    max_speed: float = flag(2.0, "Each clip first plays up to this much faster or slower; 1 turns that off.")
    nuisance_chance: float = flag(1.0, "Share of the augmented views that get random light, motion and cover.")

    self_training_weight: float = flag(4.0, "1 - r against a pseudo-label, read from the whole recording.")
    agreement_weight: float = flag(1.0, "The waveform must stay the same under the augmentations.")
    equivariance_weight: float = flag(1.0, "Resampling the input must do the same to the waveform.")
    band_weight: float = flag(1.0, "The share of power outside the pulse band.")

    presets: ClassVar[dict[str, Flags]] = {
        "default": {"max_steps": 600, "learning_rate": 3e-3, "lr_scheduler_type": "cosine", "warmup_steps": 0.1}
    }

    def check(self) -> None:
        super().check()
        require(self.head_width > 0, f"--head_width {self.head_width}: give 1 or more")
        require(self.clip_frames >= 64, f"--clip_frames {self.clip_frames}: a frequency needs at least 64")
        require(1 <= self.max_speed <= 2, f"--max_speed {self.max_speed}: give 1 to 2")
        require(0 <= self.nuisance_chance <= 1, f"--nuisance_chance {self.nuisance_chance}: give 0 to 1")


class MixerConfig(MethodConfig):
    model_type = "vlphys_mixer"
    title = "Mixer"
    settings_class = MixerSettings
