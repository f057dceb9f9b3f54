"""SiNC (Speth, Vance, Flynn and Czajka, 2023): learning without labels and without contrast.

`paper` has the layers of the authors' code (1.39 M). The variance loss does not follow each clip's speed here.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torchvision.transforms import v2

from ..modeling.augmentation import resample, time_positions
from ..modeling.base import MethodConfig, Objective, PulseOutput
from ..modeling.blocks import convolution_layer, halve_by_max
from ..modeling.registry import register_method
from ..modeling.settings import Flags, flag, require
from ..modeling.signals import EPSILON, in_band, spectrum
from .cnn3d import PAPER_SCHEDULE, SMALL_SCHEDULE, ClipNetwork, ClipNetworkSettings

PAPER_CROP = 64

LAYERS, HALVED_AFTER, DROPPED_AFTER = 9, (0, 2, 4, 6), (1, 3, 5, 7)

BAND_HZ, PEAK_HZ, FFT_SIZE = (2 / 3, 3.0), 0.1, 5400
LIGHT_SPREAD, NOISE_SPREAD = 10 / 255, 2 / 255  # the noise is that of a pixel of the published crop


@dataclass
class SiNCSettings(ClipNetworkSettings):
    clip_frames: int = flag(120, "Samples in a clip, at 30 Hz.")
    dropout: float = flag(0.0, "Share of the channels that are dropped in four of the layers.")
    speed_range: float = flag(0.4, "Clips play at 1 less this to 1 plus this times their speed.")
    bandwidth_weight: float = flag(1.0, "The share of power outside the pulse band.")
    sparsity_weight: float = flag(1.0, "The share of the band's power that lies away from its peak.")
    variance_weight: float = flag(1.0, "How far the batch's summed spectrum is from an even one.")

    presets: ClassVar[dict[str, Flags]] = {
        "small": {**SMALL_SCHEDULE, "max_steps": 300, "learning_rate": 2e-3, "per_device_train_batch_size": 12},
        "paper": {
            **PAPER_SCHEDULE,
            "crop_size": PAPER_CROP,
            "width": 32,
            "inputs": "pixels",
            "dropout": 0.5,
            "learning_rate": 1e-4,
            "weight_decay": 0.01,
            "num_train_epochs": 200,
            "epoch_hop_frames": 60,
            "total_batch_size": 20,
        },
    }

    def check(self) -> None:
        super().check()
        require(0 <= self.dropout < 1 and 0 <= self.speed_range < 0.8, "give a --dropout and a --speed_range under 0.8")
        require(not self.labelled_fraction, "--labelled_fraction: sinc is trained without labels")


class SiNCConfig(MethodConfig):
    model_type = "vlphys_sinc"
    title = "SiNC"
    settings_class = SiNCSettings


class SiNCModel(ClipNetwork):
    """A 3D CNN that never shortens time."""

    config_class = SiNCConfig

    def __init__(self, config: SiNCConfig) -> None:
        super().__init__(config)
        width = self.settings.width
        shapes = [(3, width, (5, 5, 1)), *((width * min(n, 2), 2 * width, (3, 3, 5)) for n in range(1, LAYERS))]
        # Zeros at the ends would tell the network where it is in the clip, from which it could make up a rhythm.
        self.layers = nn.ModuleList(convolution_layer(*shape, nn.ReLU, padding_mode="replicate") for shape in shapes)
        self.to_waveform = nn.Conv1d(2 * width, 1, 1)
        self.post_init()

    def forward(self, clips: Tensor) -> PulseOutput:
        features = self.volumes(clips)
        for number, layer in enumerate(self.layers):
            features = layer(features)
            if number in HALVED_AFTER:
                features = halve_by_max(features)
            if number in DROPPED_AFTER and self.settings.dropout:
                features = F.dropout3d(features, self.settings.dropout, self.training)
        return PulseOutput(waveform=self.to_waveform(features.mean((2, 3)))[:, 0])


def spectral_losses(hertz: Tensor, power: Tensor, speeds: Tensor) -> dict[str, Tensor]:
    """For (bins,) frequencies and the (batch, bins) power, summing to 1, of clips played at (batch,) speeds."""
    inside = power * in_band(hertz / speeds[:, None], BAND_HZ)
    at_peak = (hertz - hertz[inside.argmax(-1), None]).abs() <= PEAK_HZ + 1e-6
    usual = in_band(hertz, BAND_HZ)
    shares = power * usual / ((power * usual).sum(-1, keepdim=True) + EPSILON)
    unevenness = (shares.mean(0) - usual / usual.sum()).cumsum(0)
    return {
        "bandwidth": (1 - inside.sum(-1)).mean(),
        "sparsity": (1 - (inside * at_peak).sum(-1) / (inside.sum(-1) + EPSILON)).mean(),
        "variance": (unevenness.square() * usual).sum() / usual.sum(),
    }


class SiNCObjective(Objective):
    config_class = SiNCConfig

    def __init__(self, config: SiNCConfig) -> None:
        super().__init__(config)
        self.network = SiNCModel(config)
        self.post_init()

    @property
    def span_frames(self) -> int:
        return math.ceil(self.settings.clip_frames * (1 + self.settings.speed_range))

    def losses(self, clips: Tensor, ppg: Tensor) -> dict[str, Tensor]:
        speeds = 1 + self.settings.speed_range * (2 * torch.rand(len(clips), 1).to(clips.device) - 1)
        played = resample(clips, time_positions(speeds, self.settings.clip_frames))[:, 0]
        waveforms = self.network(torch.stack([self._augmented(clip) for clip in played])).waveform
        return spectral_losses(*spectrum(waveforms, None, FFT_SIZE), speeds[:, 0])

    def _augmented(self, clip: Tensor) -> Tensor:
        """A (time, size, size, 3) clip, cropped, perhaps mirrored or reversed, with other light and noise."""
        size = clip.shape[1]
        framing = v2.Compose(
            [v2.RandomResizedCrop(size, (0.25, 1), (1, 1), antialias=False), v2.RandomHorizontalFlip()]
        )
        clip = framing(clip.movedim(-1, 1)).movedim(1, -1)
        clip = clip.flip(0) if torch.rand(()) < 0.5 else clip
        return clip + LIGHT_SPREAD * torch.randn(()).item() + NOISE_SPREAD * size / PAPER_CROP * torch.randn_like(clip)


register_method("sinc", SiNCModel, SiNCObjective)
