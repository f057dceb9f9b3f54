"""Settings of PhysFormer."""

from dataclasses import dataclass
from typing import ClassVar

from ...modeling.base import MethodConfig
from ...modeling.cnn3d import PAPER_SCHEDULE, SMALL_SCHEDULE
from ...modeling.settings import Flags, flag, require
from ...modeling.supervised import PLAIN_LABELS, SupervisedSettings

HEADS, TUBE_FRAMES = 4, 4


@dataclass
class PhysFormerSettings(SupervisedSettings):
    clip_frames: int = flag(128, "Samples in a clip, at 30 Hz: a multiple of 4.")
    width: int = flag(6, "Channels of the first layer; tokens have four times as many.")
    blocks: int = flag(2, "Transformer blocks.")
    tube_size: int = flag(1, "Side of a token's tube, after the stem has halved the crop up to three times.")
    difference_share: float = flag(0.7, "How much of the temporal difference the queries and keys take (theta).")
    attention_temperature: float = flag(2.0, "Divides the attention's logits (the paper's tau).")
    dropout: float = flag(0.0, "In the transformer.")
    pearson_weight: float = flag(1.0, "1 - r against the contact pulse (the paper's alpha).")
    frequency_weight: float = flag(1.0, "Cross-entropy and divergence of the spectrum from the true rate (beta).")

    presets: ClassVar[dict[str, Flags]] = {
        "small": {**SMALL_SCHEDULE, "max_steps": 400, "learning_rate": 3e-3, "per_device_train_batch_size": 8},
        "paper": {
            **PAPER_SCHEDULE,
            **PLAIN_LABELS,
            "crop_size": 128,
            "clip_frames": 160,
            "width": 24,
            "blocks": 12,
            "tube_size": 4,
            "dropout": 0.1,
            "inputs": "standardised",
            "max_speed": 1.5,
            "pearson_weight": 0.1,
            "frequency_weight": 2.5,  # the mean of the paper's, which grows from 1 to 5
            "learning_rate": 1e-4,
            "weight_decay": 5e-5,
            "num_train_epochs": 25,
            "epoch_hop_frames": 160,
            "total_batch_size": 4,
        },
    }

    def check(self) -> None:
        super().check()
        require(self.clip_frames % TUBE_FRAMES == 0, f"--clip_frames {self.clip_frames}: give a multiple of 4")
        require(1 <= self.tube_size <= max(self.crop_size // 8, 2), f"--tube_size {self.tube_size}: too large or small")
        require(self.blocks > 0 and self.attention_temperature > 0, "give positive --blocks, --attention_temperature")


class PhysFormerConfig(MethodConfig):
    model_type = "vlphys_physformer"
    title = "PhysFormer"
    settings_class = PhysFormerSettings
