"""LSTC-rPPG: a supervised temporal hourglass.

The paper's table 3 states 0.91 M parameters and 28.62 GMACs, while the layers of its table 1, as built here, have 1.02
M and 28.25: the encoders and decoder 6 leave 0.09 M for decoders that have 0.20 M. Decoder 4 has 32 channels here and
not 64, as it is summed with a skip of 32. The spectrum has a floor, or its empty bins would rule the logarithm.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar, Literal

import torch
from torch import Tensor, nn

from ..modeling.base import MethodConfig, PulseOutput
from ..modeling.blocks import halve, pool_to
from ..modeling.losses import mean_where, shifted_to_match, usable_labels
from ..modeling.registry import register_method
from ..modeling.settings import Flags, flag, require
from ..modeling.signals import standardise
from ..video.views.settings import CropSettings
from .cnn3d import PAPER_SCHEDULE, PLAIN_LABELS, SMALL_SCHEDULE, ClipNetwork, SupervisedSettings, VariedSpeedObjective

HALVINGS = 5
FIXED_ZOOM = 1.9  # 1.6 detection boxes, in widths of the face square

MIN_SIDE = 2

SCALE_FORGIVEN = 0.2  # the paper's lambda
POWER_FLOOR = 1e-2  # of a unit-variance signal's mean power; without it, empty bins would rule the logarithm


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


def convolutions(*channels: int) -> nn.Sequential:
    """3 x 3 x 3 convolutions through these numbers of channels, each followed by ELU and batch norm."""
    layers = [(nn.Conv3d(a, b, 3, padding=1), nn.ELU(), nn.BatchNorm3d(b)) for a, b in pairwise(channels)]
    return nn.Sequential(*(layer for group in layers for layer in group))


def refine_in_time(encoded: Tensor, decoded: Tensor) -> Tensor:
    """TARM (equation 4), channel by channel, for features of one shape (batch, channels, height, width, time)."""
    queries, keys = (features.flatten(2, 3).transpose(2, 3) for features in (encoded, decoded))
    return (torch.softmax(queries @ keys.transpose(2, 3), dim=-1) @ queries).transpose(2, 3).reshape(encoded.shape)


class LSTCModel(ClipNetwork):
    """The hourglass of the paper's table 1."""

    config_class = LSTCConfig

    def __init__(self, config: LSTCConfig) -> None:
        super().__init__(config)
        widths = [3, *(self.settings.width * factor for factor in (1, 1, 2, 2, 4, 4))]
        deepest, shortest = widths[-1], self.settings.clip_frames // 2**HALVINGS
        self.encoders = nn.ModuleList(convolutions(a, b, b) for a, b in pairwise(widths))
        waist = nn.Conv3d(deepest, deepest, (3, 3, shortest), padding=(1, 1, 0))
        self.waist = nn.Sequential(waist, nn.ELU(), nn.BatchNorm3d(deepest))

        # Decoder n lengthens its input, adds encoder n's features, and narrows to encoder n - 1's width.
        self.lengtheners = nn.ModuleList([nn.ConvTranspose3d(deepest, deepest, (1, 1, shortest))])
        self.decoders = nn.ModuleList([convolutions(deepest, deepest)])
        for width, narrower in pairwise(reversed(widths[:-1])):
            self.lengtheners.append(nn.ConvTranspose3d(width, width, (1, 1, 4), (1, 1, 2), (0, 0, 1)))
            self.decoders.append(convolutions(width, narrower, narrower))
        corner = torch.zeros(1, 1, self.settings.crop_size, self.settings.crop_size, 1, device="cpu")
        for _ in range(HALVINGS):
            corner = halve(corner, in_time=False, min_side=MIN_SIDE)
        self.predictor = nn.Conv3d(3, 1, (corner.shape[2], corner.shape[3], 1))
        self.post_init()

    def forward(self, clips: Tensor) -> PulseOutput:
        encoded = [self.encoders[0](self.volumes(clips))]
        for encoder in self.encoders[1:]:
            encoded.append(encoder(halve(encoded[-1], in_time=True, min_side=MIN_SIDE)))
        features = self.waist(encoded[-1])
        for lengthen, decode in zip(self.lengtheners, self.decoders, strict=True):
            features = lengthen(features)
            features = decode(features + self._skip(pool_to(encoded.pop(), features.shape[2:]), features))
        return PulseOutput(waveform=self.predictor(features).flatten(1))

    def _skip(self, encoded: Tensor, decoded: Tensor) -> Tensor:
        if self.settings.skips == "plain":
            return encoded
        refined = refine_in_time(encoded, decoded)
        return refined + encoded if self.settings.skips == "both" else refined


def scale_invariant_error(waveforms: Tensor, ppg: Tensor) -> Tensor:
    """Equations 7 and 8, for each of (batch, time) waveforms."""
    spectra = (torch.view_as_real(torch.fft.rfft(x.float(), norm="ortho")).square().sum(-1) for x in (waveforms, ppg))
    estimated, true = ((power + POWER_FLOOR).log() for power in spectra)
    return (estimated - true).square().mean(-1) - SCALE_FORGIVEN * (estimated - true).mean(-1).square()


class LSTCObjective(VariedSpeedObjective):
    config_class = LSTCConfig

    def __init__(self, config: LSTCConfig) -> None:
        super().__init__(config)
        self.network = LSTCModel(config)
        self.post_init()

    def losses(self, clips: Tensor, ppg: Tensor) -> dict[str, Tensor]:
        clips, ppg = self.at_random_speeds(clips, ppg)
        waveforms, usable = self.network(clips).waveform, usable_labels(ppg)
        target = standardise(shifted_to_match(ppg, waveforms, self.settings.max_lag_s).nan_to_num())
        return {
            "time": mean_where((waveforms - target).square().mean(-1), usable),
            "frequency": mean_where(scale_invariant_error(waveforms, target), usable),
        }


register_method("lstc", LSTCModel, LSTCObjective)
