"""Gideon and Stent (2021): PhysNet trained without labels, by resampling clips in time.

The paper's rate is instantaneous: 10 s windows every second, blended by a Hamming window. `vlphys reproduce` scores
that rate, and the flags that choose it bear on nothing else. It also gives `--train_on_test`, as the paper does.
Specialists train side by side here, so one checkpoint is chosen for all of them.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar, Literal, Self

import numpy as np
import torch
from scipy.cluster.vq import kmeans2
from torch import Tensor, nn

from ..modeling.augmentation import resample, time_positions
from ..modeling.base import MethodConfig, Objective, PulseOutput
from ..modeling.losses import mean_where, spectrum_distance, usable_labels
from ..modeling.registry import register_method
from ..modeling.settings import Flags, flag, require
from ..modeling.signals import FFT_SIZE, in_band, sample_at, standardise
from ..signal.filters import SAMPLE_RATE_HZ
from ..video.views.settings import CropSettings
from ..vitals.waveform import RateSeries, Waveform, instantaneous_rates_bpm
from .cnn3d import PAPER_SCHEDULE, SMALL_SCHEDULE, ClipNetwork, ClipNetworkSettings, InterpolatingPhysNet

BUFFERED_ZOOM, BUFFERED_ASPECT = 1.25, 1.5
KEEPS_BEST_MCC = {
    "eval_strategy": "steps",
    "eval_steps": 0.1,
    "save_steps": 0.1,
    "load_best_model_at_end": True,
    "metric_for_best_model": "mcc",
    "greater_is_better": True,
}

STFT_SAMPLES = 64
CONFIDENCE_LAYERS, CONFIDENCE_WIDTH = 8, 64

RESAMPLING = (0.66, 0.8)  # a negative's length, as a share of the anchor's
CLIPS_IN_A_SEQUENCE = 3  # that the confidence model takes its median over


@dataclass
class GideonStentSettings(ClipNetworkSettings):
    clip_frames: int = flag(180, "Samples in a clip, at 30 Hz (the paper's W).")
    framing: Literal["aligned", "buffered"] = flag("aligned", "`buffered` is the paper's tall, rarely moving crop.")
    views: int = flag(4, "Windows taken from each waveform (the paper's V_N).")
    view_frames: int = flag(100, "Samples in each (the paper's V_L).")
    max_stretch: float = flag(2.0, "Clips are first slowed down by a factor from 1 to this.")
    specialists: int = flag(1, "Networks, each for one cluster of background brightness.")
    choose_by_mcc: bool = flag(False, "Keep the checkpoint that best matches the validation subjects' labels.")
    confidence: bool = flag(False, "Then train the confidence model of `reproduce`, which needs labels.")
    median_rate: bool = flag(False, "In `reproduce`, give each segment the median of its rates, as the paper does.")
    stage: Literal["all", "pulse", "confidence"] = flag("all", "Run one stage alone; `confidence` needs --init_from.")
    triplet_weight: float = flag(1.0, "The multi-view triplet loss.")

    not_inherited = (*ClipNetworkSettings.not_inherited, "stage", "choose_by_mcc")
    presets: ClassVar[dict[str, Flags]] = {
        "small": {**SMALL_SCHEDULE, "max_steps": 600, "learning_rate": 2e-3, "per_device_train_batch_size": 6},
        "paper": {
            **PAPER_SCHEDULE,
            "crop_size": 128,
            "clip_frames": 300,
            "view_frames": 150,
            "width": 32,
            "inputs": "yuv",
            "framing": "buffered",
            "max_stretch": 1.5,
            "learning_rate": 1e-5,
            "weight_decay": 0.01,
            "max_steps": 5000,  # 100 epochs of 200 clips
            "total_batch_size": 4,
        },
    }

    @classmethod
    def preset_flags(cls, chosen: Flags) -> Flags:
        values, stage = super().preset_flags(chosen), chosen.get("stage")
        if stage == "confidence":
            return values | {"confidence": True, "labelled_fraction": 1.0, "learning_rate": 1e-3, "max_steps": 300}
        if chosen.get("confidence") and stage != "pulse":
            values = values | {"labelled_fraction": 1.0}
        if chosen.get("choose_by_mcc"):
            values = values | KEEPS_BEST_MCC
        return values

    @classmethod
    def final_flags(cls, flags: Flags) -> Flags:
        """The run that the stage `confidence` continues may have had none."""
        return {"confidence": True} if flags.get("stage") == "confidence" else {}

    @property
    def crop(self) -> CropSettings:
        if self.framing == "buffered":
            return CropSettings(self.crop_size, BUFFERED_ZOOM, "buffered", BUFFERED_ASPECT)
        return super().crop

    @property
    def stages(self) -> list[str]:
        return ["pulse", "confidence"] if self.confidence and self.stage == "all" else []

    @property
    def loss_weights(self) -> dict[str, float]:
        return {"rate": 1.0} if self.stage == "confidence" else super().loss_weights

    @property
    def trains_with_labels(self) -> bool:
        return self.confidence and self.stage != "pulse"

    @property
    def learns_polarity(self) -> bool:
        return False

    @property
    def only_labelled(self) -> bool:
        return self.stage == "confidence"

    @property
    def validates_with_labels(self) -> bool:
        return self.choose_by_mcc or super().validates_with_labels

    def check(self) -> None:
        super().check()
        require(
            32 <= self.view_frames <= 0.66 * self.clip_frames,
            f"--view_frames {self.view_frames}: give 32 to 0.66 of --clip_frames, the length of the shortest negative",
        )
        require(
            min(self.views, self.specialists, self.max_stretch) >= 1,
            "--views, --specialists, --max_stretch: give 1 or more",
        )
        require(
            self.confidence or not self.labelled_fraction, "--labelled_fraction: only --confidence trains on labels"
        )
        require(
            self.labelled_fraction or not self.trains_with_labels, "--confidence needs a --labelled_fraction above 0"
        )


class GideonStentConfig(MethodConfig):
    model_type = "vlphys_gideon_stent"
    title = "Gideon and Stent's PhysNet"
    settings_class = GideonStentSettings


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


def multi_view_triplet_loss(anchors: Tensor, positives: Tensor, negatives: Tensor) -> Tensor:
    """The mean spectral distance of anchor to positive views, less that to negative ones; each (batch, views, time)."""
    near, far = (spectrum_distance(anchors[:, :, None], other[:, None], "mean") for other in (positives, negatives))
    return (near - far).mean()


def max_cross_correlation(waveforms: Tensor, ppg: Tensor) -> Tensor:
    """(batch,) the highest in-band correlation over all lags, so that a sensor's delay costs nothing."""
    size = max(FFT_SIZE, 2 * ppg.shape[-1])
    inside = in_band(torch.fft.rfftfreq(size, 1 / SAMPLE_RATE_HZ, device=ppg.device))
    first, second = (torch.fft.rfft(standardise(x.float()), size) for x in (waveforms, ppg))
    return torch.fft.irfft(first * second.conj() * inside, size).amax(-1) / ppg.shape[-1]


class GideonStentObjective(Objective):
    config_class = GideonStentConfig
    may_be_new = ("confidence_model.",)

    def __init__(self, config: GideonStentConfig) -> None:
        super().__init__(config)
        self.network = GideonStentModel(config)
        self.post_init()
        self.network.specialists.requires_grad_(self.settings.stage != "confidence")

    @property
    def span_frames(self) -> int:
        return self.settings.clip_frames * (CLIPS_IN_A_SEQUENCE if self.settings.stage == "confidence" else 1)

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        self.network.specialists.train(mode and self.settings.stage != "confidence")
        return self

    def before_training(self, clips: Iterable[Tensor]) -> None:
        """Cluster the recordings by the brightness of their background."""
        count = self.settings.specialists
        if count > 1 and not self.network.cluster_brightness.any():
            levels = np.array([background_brightness(clip[None]).item() for clip in clips])
            require(len(set(levels)) >= count, f"--specialists {count}: more than there are differently lit recordings")
            centres, _ = kmeans2(levels, np.quantile(levels, (np.arange(count) + 0.5) / count), minit="matrix")
            self.network.cluster_brightness.copy_(torch.from_numpy(centres))

    def losses(self, clips: Tensor, ppg: Tensor) -> dict[str, Tensor]:
        if self.settings.stage == "confidence":
            return {"rate": self._rate_loss(clips, ppg)}
        frames, device = self.settings.clip_frames, clips.device
        stretches = 1 + (self.settings.max_stretch - 1) * torch.rand(len(clips), 1)
        anchors = resample(clips, time_positions(1 / stretches, frames).to(device))[:, 0]
        share = torch.empty(()).uniform_(*RESAMPLING).item()  # one for the batch, which must share a length
        speeds, shorter = torch.full((len(clips), 1), 1 / share, device=device), int(share * (frames - 1)) + 1
        anchor = self.network(anchors).waveform
        negative = self.network(resample(anchors, time_positions(speeds, shorter))[:, 0]).waveform
        positive = sample_at(negative, time_positions(1 / speeds[:, 0], frames).clamp_max(shorter - 1))
        losses = {"triplet": multi_view_triplet_loss(*map(self._views, (anchor, positive, negative)))}
        if not self.training and self.settings.choose_by_mcc:
            matches = max_cross_correlation(self.network(clips).waveform, ppg.nan_to_num())
            losses["mcc"] = mean_where(matches, usable_labels(ppg))
        return losses

    def _views(self, waveforms: Tensor) -> Tensor:
        windows = waveforms.unfold(-1, self.settings.view_frames, 1)
        return windows[:, torch.randint(windows.shape[1], (self.settings.views,))]

    def _rate_loss(self, clips: Tensor, ppg: Tensor) -> Tensor:
        """The L1 error, in bpm, of the blended rate against the label's instantaneous rate."""
        waveforms = self.network(clips).waveform
        instant, true = (
            torch.from_numpy(np.stack([instantaneous_rates_bpm(row) for row in x.nan_to_num().cpu().numpy()])).to(
                waveforms
            )
            for x in (waveforms, ppg)
        )
        errors = (self.network.confidence_model(waveforms, instant.nan_to_num()) - true.nan_to_num()).abs()
        return mean_where(errors, usable_labels(ppg)[:, None] & instant.isfinite() & true.isfinite())


register_method("gideon_stent", GideonStentModel, GideonStentObjective)
