"""SLF-RPM: a 3D ResNet-18 pretrained by contrast, then taught a heart rate with labels.

Departures: the regions are fixed boxes in a crop that is aligned on five landmarks, and fine-tuning starts from the
linear head. In `small` the contrastive loss stays near chance, as gain-normalised input hides who is in the picture.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, Literal, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torchvision.transforms import v2

from ..modeling.augmentation import resample, time_positions
from ..modeling.base import MethodConfig, Objective, PulseOutput
from ..modeling.blocks import resnet_block
from ..modeling.losses import mean_where, usable_labels
from ..modeling.registry import register_method
from ..modeling.settings import Flags, flag, require
from ..modeling.signals import dominant_hz, dot_products, sample_at
from .cnn3d import PAPER_SCHEDULE, SMALL_SCHEDULE, ClipNetwork, ClipNetworkSettings

STRIDES = (1, 2, 3, 4, 5)
VIEW_FRAMES = 30
STAGES = ["pretrain", "linear", "finetune"]
SMALL_STAGES: dict[str, Flags] = {
    "pretrain": {"max_steps": 200, "learning_rate": 1e-3, "per_device_train_batch_size": 16},
    "linear": {"max_steps": 100, "learning_rate": 5e-3, "per_device_train_batch_size": 16},
    "finetune": {"max_steps": 500, "learning_rate": 3e-3, "per_device_train_batch_size": 16},
}
# Appendix C of the paper, and what it changes for each dataset.
PAPER_STAGES: dict[str, Flags] = {
    "pretrain": {"num_train_epochs": 50, "learning_rate": 1e-4, "total_batch_size": 128},
    "linear": {"num_train_epochs": 50, "learning_rate": 5e-3, "total_batch_size": 128},
    "finetune": {"num_train_epochs": 200, "learning_rate": 5e-3, "total_batch_size": 64},
}
TUNED_FOR: dict[str, dict[str, Flags]] = {
    "ubfc": {},
    "mahnob": {
        "every stage": {"temperature": 1.0},
        "pretrain": {"num_train_epochs": 150},
        "finetune": {"num_train_epochs": 100, "learning_rate": 1e-4},
    },
    "vipl_v2": {
        "every stage": {"temperature": 1.0, "projection_width": 512},
        "pretrain": {"num_train_epochs": 200, "learning_rate": 1e-5},
        "linear": {"num_train_epochs": 100},
        "finetune": {"num_train_epochs": 100, "learning_rate": 5e-5},
    },
}

MAX_SKIPPED = 5  # frames, in a warped view

# Top, bottom, left and right, as shares of the crop. The crop is aligned on the landmarks, so these follow them.
REGIONS = {
    "face": (0.0, 1.0, 0.0, 1.0),
    "forehead": (0.0, 0.19, 0.19, 0.81),
    "left top cheek": (0.37, 0.57, 0.12, 0.38),
    "right top cheek": (0.37, 0.57, 0.62, 0.88),
    "left bottom cheek": (0.57, 0.76, 0.12, 0.32),
    "right bottom cheek": (0.57, 0.76, 0.68, 0.88),
    "chin": (0.87, 1.0, 0.31, 0.69),
}
RATE_STRIDE = 2
MIDDLE_BPM, SPREAD_BPM = 90.0, 30.0  # so that the linear layer works with numbers near 1


@dataclass
class SLFRPMSettings(ClipNetworkSettings):
    labelled_fraction: float = flag(1.0, "Share of the training subjects whose labels the later stages read.")
    stage: Literal["all", "pretrain", "linear", "finetune"] = flag("all", "Run one stage alone.")
    tuned_for: Literal["ubfc", "mahnob", "vipl_v2"] = flag("ubfc", "Whose settings the preset `paper` takes.")
    crop_size: int = flag(16, "Side of the face crop that the regions are cut from, in pixels.")
    input_size: int = flag(8, "Side of the network's input.")
    clip_frames: int = flag(150, "Samples in a clip, at 30 Hz.")
    projection_width: int = flag(64, "Outputs of the projection head.")
    temperature: float = flag(0.1, "The paper's tau.")
    max_speed: float = flag(1.4, "Labelled clips play up to this much faster or slower, and their rates with them.")
    regions: list[int] = flag([1, 2, 3, 4, 5, 6, 7], "The regions that views show; 1 is the whole face (table 4).")
    spatial: Literal["none", "crop", "flip", "jitter", "grey", "blur", "all"] = flag(
        "none", "A usual image augmentation of each view (table 4)."
    )
    strides: list[int] = flag(list(STRIDES), "The strides of the views (table 5).")
    temporal: Literal["sparsity", "interval", "permutation", "periodic", "warp"] = flag(
        "sparsity", "How a view's frames are chosen (table 5)."
    )
    contrastive_weight: float = flag(1.0, "Draws two views of a clip together.")
    region_weight: float = flag(1.0, "Telling which region a view shows.")
    stride_weight: float = flag(1.0, "Telling which stride it has.")

    not_inherited = (*ClipNetworkSettings.not_inherited, "stage")
    MIN_CLIP_FRAMES = VIEW_FRAMES * STRIDES[-1]
    presets: ClassVar[dict[str, Flags]] = {
        "small": SMALL_SCHEDULE,
        "paper": {
            **PAPER_SCHEDULE,
            "crop_size": 128,
            "input_size": 64,
            "width": 64,
            "inputs": "pixels",
            "projection_width": 2048,
            "epoch_hop_frames": 150,
            "max_speed": 1.0,
        },
    }

    @classmethod
    def preset_flags(cls, chosen: Flags) -> Flags:
        values, stage = super().preset_flags(chosen), chosen.get("stage", cls.stage)
        if chosen.get("preset") != "paper":
            return values | SMALL_STAGES.get(stage, {})
        tuned = TUNED_FOR[chosen.get("tuned_for", cls.tuned_for)]
        return values | PAPER_STAGES.get(stage, {}) | tuned.get("every stage", {}) | tuned.get(stage, {})

    @property
    def idle(self) -> dict[str, str]:
        return {"tuned_for": "--preset small"} if self.preset == "small" else {}

    @property
    def stages(self) -> list[str]:
        return STAGES if self.stage == "all" else []

    @property
    def loss_weights(self) -> dict[str, float]:
        return super().loss_weights if self.stage == "pretrain" else {"rate": 1.0}

    @property
    def trains_with_labels(self) -> bool:
        return self.stage != "pretrain"

    @property
    def learns_polarity(self) -> bool:
        return False

    @property
    def only_labelled(self) -> bool:
        return self.stage in ("linear", "finetune")

    @property
    def reads_pulse(self) -> bool:
        return self.stage != "pretrain"

    def check(self) -> None:
        super().check()
        require(
            self.labelled_fraction or self.stage == "pretrain",
            "--labelled_fraction 0: only --stage pretrain needs no labels",
        )
        require(self.regions and set(self.regions) <= set(range(1, 8)), f"--regions {self.regions}: choose from 1 to 7")
        require(
            self.strides and min(self.strides) >= 1 and max(self.strides) * (VIEW_FRAMES - 1) < self.clip_frames,
            f"--strides {self.strides}: {VIEW_FRAMES} frames at each must fit in --clip_frames {self.clip_frames}",
        )
        require(
            self.input_size > 0 and self.max_speed >= 1, "give a positive --input_size and a --max_speed of 1 or more"
        )


class SLFRPMConfig(MethodConfig):
    model_type = "vlphys_slf_rpm"
    title = "SLF-RPM"
    settings_class = SLFRPMSettings


def augmented_picture(clip: Tensor, kind: str) -> Tensor:
    """All frames of a (time, size, size, 3) clip get the same change."""
    if kind == "none":
        return clip
    size = clip.shape[1]
    changes = {
        "crop": v2.RandomResizedCrop(size, (0.2, 1)),
        "flip": v2.RandomHorizontalFlip(),
        "jitter": v2.RandomApply([v2.ColorJitter(0.4, 0.4, 0.4, 0.1)], 0.8),
        "grey": v2.RandomGrayscale(0.2),
        "blur": v2.RandomApply([v2.GaussianBlur(size // 20 * 2 + 3)]),
    }
    change = v2.Compose(list(changes.values())) if kind == "all" else changes[kind]
    return change(clip.movedim(-1, 1)).movedim(1, -1)


def chosen_frames(length: int, stride: int, kind: str) -> Tensor:
    """(30,) indices into a clip of `length` frames. Only "sparsity" uses the stride."""
    steps = torch.arange(VIEW_FRAMES)
    if kind == "sparsity":
        steps = stride * steps
    elif kind == "permutation":
        steps = torch.randperm(VIEW_FRAMES)
    elif kind == "periodic":  # forwards, then backwards
        steps = (steps - torch.randint(2, VIEW_FRAMES - 2, ())).abs()
        steps = steps.max() - steps
    elif kind == "warp":
        steps = torch.randint(1, MAX_SKIPPED + 1, (VIEW_FRAMES,)).cumsum(0) - 1
    return steps + torch.randint(length - int(steps.max()), ())


class SLFRPMModel(ClipNetwork):
    """The 3D ResNet-18 of the paper's table 1."""

    config_class = SLFRPMConfig

    def __init__(self, config: SLFRPMConfig) -> None:
        super().__init__(config)
        width = self.settings.width
        stem = nn.Conv3d(3, width, 7, (2, 2, 1), 3, bias=False)
        self.encoder = nn.Sequential(nn.Sequential(stem, nn.BatchNorm3d(width), nn.ReLU()), nn.MaxPool3d(3, 2, 1))
        for inputs, outputs, stride in ((1, 1, 1), (1, 2, 2), (2, 4, 2), (4, 8, 2)):
            first = resnet_block(inputs * width, outputs * width, stride)
            self.encoder.append(nn.Sequential(first, resnet_block(outputs * width, outputs * width)))
        self.feature_width = 8 * width
        self.to_rate = nn.Linear(self.feature_width, 1)
        self.post_init()

    def region_volumes(self, clips: Tensor, region: str) -> Tensor:
        """One region of (batch, time, size, size, 3) clips, as (batch, 3, input_size, input_size, time) input."""
        top, bottom, left, right = (round(share * clips.shape[2]) for share in REGIONS[region])
        cut = clips[:, :, min(top, bottom - 1) : bottom, left : max(right, left + 1)]
        frames = F.interpolate(
            cut.flatten(0, 1).movedim(-1, 1), (self.settings.input_size,) * 2, mode="bilinear", antialias=True
        )
        return self.volumes(frames.movedim(1, -1).unflatten(0, clips.shape[:2]))

    def features(self, volumes: Tensor) -> Tensor:
        return self.encoder(volumes).mean((2, 3, 4))

    def forward(self, clips: Tensor) -> PulseOutput:
        features = self.features(self.region_volumes(clips, "face")[..., ::RATE_STRIDE])
        return PulseOutput(rate_bpm=MIDDLE_BPM + SPREAD_BPM * self.to_rate(features)[:, 0].float())


def contrastive_loss(projections: Tensor, temperature: float) -> Tensor:
    """Equation 5, for (2 * clips, width) projections in which neighbours 2n and 2n + 1 come from one clip."""
    unit, places = F.normalize(projections.float(), dim=-1), torch.arange(len(projections), device=projections.device)
    logits = (dot_products(unit, unit) / temperature).masked_fill(places[:, None] == places, -torch.inf)
    return F.cross_entropy(logits, places ^ 1)


class SLFRPMObjective(Objective):
    config_class = SLFRPMConfig

    def __init__(self, config: SLFRPMConfig) -> None:
        super().__init__(config)
        self.network = SLFRPMModel(config)
        width, stage = self.network.feature_width, self.settings.stage
        if stage == "pretrain":
            self.projection = nn.Sequential(
                nn.Linear(width, width), nn.ReLU(), nn.Linear(width, self.settings.projection_width)
            )
            self.to_region, self.to_stride = (
                nn.Linear(width, len(choices)) for choices in (self.settings.regions, self.settings.strides)
            )
        self.post_init()
        self.network.to_rate.requires_grad_(stage != "pretrain")
        self.network.encoder.requires_grad_(stage != "linear")

    @property
    def span_frames(self) -> int:
        return math.ceil(
            self.settings.clip_frames * (1 if self.settings.stage == "pretrain" else self.settings.max_speed)
        )

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        self.network.encoder.train(mode and self.settings.stage != "linear")  # frozen means its statistics too
        return self

    def losses(self, clips: Tensor, ppg: Tensor) -> dict[str, Tensor]:
        return self._pretraining_losses(clips) if self.settings.stage == "pretrain" else self._rate_loss(clips, ppg)

    def draw_views(self, clips: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Two views of each clip, side by side in the batch, with the index of each one's region and stride."""
        settings, views = self.settings, []
        regions, strides = (torch.randint(len(of), (2 * len(clips),)) for of in (settings.regions, settings.strides))
        for number, (region, stride) in enumerate(zip(regions.tolist(), strides.tolist(), strict=True)):
            clip = augmented_picture(clips[number // 2], settings.spatial)
            volume = self.network.region_volumes(clip[None], list(REGIONS)[settings.regions[region] - 1])
            views.append(volume[..., chosen_frames(clips.shape[1], settings.strides[stride], settings.temporal)])
        return torch.cat(views), regions.to(clips.device), strides.to(clips.device)

    def _pretraining_losses(self, clips: Tensor) -> dict[str, Tensor]:
        views, regions, strides = self.draw_views(clips)
        features = self.network.features(views)
        return {
            "contrastive": contrastive_loss(self.projection(features), self.settings.temperature),
            "region": F.cross_entropy(self.to_region(features), regions),
            "stride": F.cross_entropy(self.to_stride(features), strides),
        }

    def _rate_loss(self, clips: Tensor, ppg: Tensor) -> dict[str, Tensor]:
        """The L1 error, in bpm, against the dominant frequency of the clip's label."""
        speeds = (
            self.settings.max_speed ** (2 * torch.rand(len(clips)) - 1) if self.training else torch.ones(len(clips))
        )
        positions = time_positions(speeds.to(clips.device), self.settings.clip_frames)
        label = sample_at(ppg, positions)
        true_bpm = 60 * dominant_hz(
            label.nan_to_num(), (0.66 / self.settings.max_speed, 3 * self.settings.max_speed), 32
        )
        errors = (self.network(resample(clips, positions[:, None])[:, 0]).rate_bpm - true_bpm).abs()
        return {"rate": mean_where(errors, usable_labels(label))}


register_method("slf_rpm", SLFRPMModel, SLFRPMObjective)
