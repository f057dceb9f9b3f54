"""SiNC's three losses on the spectrum, and its augmentations."""

import math

import torch
from torch import Tensor
from torchvision.transforms import v2

from ...modeling.base import Objective
from ...nn.augmentation import resample, time_positions
from ...nn.signals import EPSILON, in_band, spectrum
from .config import PAPER_CROP, SiNCConfig
from .model import SiNCModel

BAND_HZ, PEAK_HZ, FFT_SIZE = (2 / 3, 3.0), 0.1, 5400
LIGHT_SPREAD, NOISE_SPREAD = 10 / 255, 2 / 255  # the noise is that of a pixel of the published crop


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
