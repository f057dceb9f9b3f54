"""The modified PhysNet, its specialists and the confidence model."""

import numpy as np
import torch
from torch import Tensor, nn

from ...modeling.base import PulseOutput
from ...modeling.cnn3d import ClipNetwork
from ...nn.physnet import InterpolatingPhysNet
from ...nn.signals import standardise
from ...vitals.waveform import RateSeries, Waveform, instantaneous_rates_bpm
from .config import GideonStentConfig

STFT_SAMPLES = 64
CONFIDENCE_LAYERS, CONFIDENCE_WIDTH = 8, 64


class ConfidenceModel(nn.Module):
    """Says, frame by frame, how far to trust the instantaneous rate over the median rate (equation 1)."""

    def __init__(self) -> None:
        super().__init__()
        widths = [STFT_SAMPLES // 2 + 1, *[CONFIDENCE_WIDTH] * (CONFIDENCE_LAYERS - 1), 1]
        layers = [nn.Conv1d(widths[n], widths[n + 1], 5, padding=2) for n in range(CONFIDENCE_LAYERS)]
        self.layers = nn.Sequential(
            *(part for conv in layers[:-1] for part in (conv, nn.ELU())), layers[-1], nn.Sigmoid()
        )

    def forward(self, waveforms: Tensor, instant_bpm: Tensor) -> Tensor:
        """(batch, time) waveforms and rates to the blended rates."""
        window = torch.ones(STFT_SAMPLES, device=waveforms.device)
        spectra = torch.stft(
            standardise(waveforms.float()), STFT_SAMPLES, 1, window=window, normalized=True, return_complex=True
        )
        confidence = self.layers(spectra.abs()[..., :-1])[:, 0]
        return confidence * instant_bpm + (1 - confidence) * instant_bpm.median(-1, keepdim=True).values


def background_brightness(clips: Tensor) -> Tensor:
    """(batch,) the mean of the four corners of (batch, time, height, width, 3) clips."""
    side = max(clips.shape[3] // 8, 1)
    edge = [*range(side), *range(-side, 0)]
    return clips[:, :, edge][:, :, :, edge].float().mean((1, 2, 3, 4))


class GideonStentModel(ClipNetwork):
    config_class = GideonStentConfig
    cluster_brightness: Tensor

    def __init__(self, config: GideonStentConfig) -> None:
        super().__init__(config)
        self.specialists = nn.ModuleList(
            InterpolatingPhysNet(self.settings.width) for _ in range(self.settings.specialists)
        )
        self.register_buffer("cluster_brightness", torch.zeros(self.settings.specialists))
        has_confidence = self.settings.confidence and self.settings.stage != "pulse"
        self.confidence_model = ConfidenceModel() if has_confidence else None
        self.post_init()

    def forward(self, clips: Tensor) -> PulseOutput:
        """Each clip goes to the specialist whose lighting is nearest."""
        nearest = (background_brightness(clips)[:, None] - self.cluster_brightness).abs().argmin(1)
        volumes, waveforms = self.volumes(clips), clips.new_zeros(clips.shape[:2], dtype=torch.float32)
        if torch.compiler.is_exporting():  # a graph cannot branch on its input, so there every specialist runs
            for index, specialist in enumerate(self.specialists):
                waveforms = torch.where(nearest[:, None] == index, specialist(volumes), waveforms)
            return PulseOutput(waveform=waveforms)
        for index in nearest.unique().tolist():
            waveforms[nearest == index] = self.specialists[index](volumes[nearest == index]).float()
        return PulseOutput(waveform=waveforms)

    @torch.no_grad()
    def own_rates(self, waveform: Waveform) -> RateSeries:
        """The instantaneous rate of each frame, pulled to the median where the confidence model doubts it."""
        rates = np.nan_to_num(instantaneous_rates_bpm(waveform.ppg))
        if self.confidence_model is not None:
            inputs = (torch.from_numpy(x)[None].float().to(self.device) for x in (waveform.ppg, rates))
            rates = self.confidence_model(*inputs)[0].cpu().numpy()
        if self.settings.median_rate and rates.any():
            rates = np.full_like(rates, np.median(rates[rates > 0]))
        return RateSeries(waveform.time_s[rates > 0], rates[rates > 0])
