"""PhysNet (Yu, Li and Zhao, 2019): a supervised 3D CNN with an encoder and a decoder in time.

`paper` has 0.77 M parameters, as in table 3 of the LSTC-rPPG paper.
"""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor, nn

from ..modeling.base import MethodConfig, PulseOutput
from ..modeling.blocks import convolution_layer, halve_by_max
from ..modeling.losses import pearson_loss, shifted_to_match
from ..modeling.registry import register_method
from ..modeling.settings import Flags, flag, require
from .cnn3d import PAPER_SCHEDULE, PLAIN_LABELS, SMALL_SCHEDULE, ClipNetwork, SupervisedSettings, VariedSpeedObjective

HALVES_TIME = (False, True, True, False)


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


class PhysNetModel(ClipNetwork):
    config_class = PhysNetConfig

    def __init__(self, config: PhysNetConfig) -> None:
        super().__init__(config)
        width, wide = self.settings.width, 4 * self.settings.width
        self.stem = convolution_layer(3, width, (5, 5, 1), nn.ReLU)
        self.encoder = nn.ModuleList(
            nn.Sequential(convolution_layer(a, b, activation=nn.ReLU), convolution_layer(b, wide, activation=nn.ReLU))
            for a, b in [(width, 2 * width), *[(wide, wide)] * 3]
        )
        self.decoder = nn.Sequential()
        for _ in range(2):
            lengthen = nn.ConvTranspose3d(wide, wide, (1, 1, 4), (1, 1, 2), (0, 0, 1))
            self.decoder.append(nn.Sequential(lengthen, nn.BatchNorm3d(wide), nn.ELU()))
        self.to_waveform = nn.Conv1d(wide, 1, 1)
        self.post_init()

    def forward(self, clips: Tensor) -> PulseOutput:
        features = self.stem(self.volumes(clips))
        for block, in_time in zip(self.encoder, HALVES_TIME, strict=True):
            features = block(halve_by_max(features, in_time, min_side=2))
        return PulseOutput(waveform=self.to_waveform(self.decoder(features).mean((2, 3)))[:, 0])


class PhysNetObjective(VariedSpeedObjective):
    config_class = PhysNetConfig

    def __init__(self, config: PhysNetConfig) -> None:
        super().__init__(config)
        self.network = PhysNetModel(config)
        self.post_init()

    def losses(self, clips: Tensor, ppg: Tensor) -> dict[str, Tensor]:
        clips, ppg = self.at_random_speeds(clips, ppg)
        waveforms = self.network(clips).waveform
        return {"pearson": pearson_loss(waveforms, shifted_to_match(ppg, waveforms, self.settings.max_lag_s))}


register_method("physnet", PhysNetModel, PhysNetObjective)
