"""Yue et al. (2023): LFA trained jointly with a network of local rPPG experts, without labels.

Departures: the paper gives no channel counts. Our `paper` preset has 64 throughout and 16 in LFA, where the authors'
code has 64, 128, 128 and 64, and 64 in LFA. The ratio loss trains the network, where their code detaches it. Negatives
are not flipped or rotated. The reconstruction loss is the edit's size against each pixel's own variation. `small`
starts from the bundled LFA, keeps its frequency hint and its pretraining loss, and sums over padded spectra.
"""

import math
from dataclasses import dataclass
from itertools import combinations
from typing import Any, ClassVar, Literal, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torchvision.transforms import v2

from .. import compat
from ..modeling.augmentation import (
    INVERSE_SYMMETRY,
    SYMMETRIES,
    draw_distinct,
    flip_or_rotate,
    resample,
    time_positions,
)
from ..modeling.base import MethodConfig, Objective, PulseOutput
from ..modeling.blocks import ResidualBlock, pool_to, resnet_block
from ..modeling.losses import frequency_ratio_loss, spectrum_distance
from ..modeling.registry import register_method
from ..modeling.settings import Flags, flag, require
from ..modeling.signals import FFT_SIZE, running_mean
from ..signal.filters import GAIN_SAMPLES, SAMPLE_RATE_HZ
from ..vl.face_lfa import FrequencyAugmenter, moved_pulse_loss
from ..vl.lfa_training import BUNDLED_LFA, LFAModel
from ..vl.losses import frequency_contrastive_loss
from .cnn3d import PAPER_SCHEDULE, SMALL_SCHEDULE, ClipNetwork, ClipNetworkSettings

RATIO_RANGES = ((0.3, 0.8), (1.2, 1.7))
SOBEL = [[1.0, 0.0, -1.0], [2.0, 0.0, -2.0], [1.0, 0.0, -1.0]]
SKIN_HUE_SPREAD = 0.04


@dataclass
class LFAREASettings(ClipNetworkSettings):
    crop_size: int = flag(6, "Side of the face crop, in pixels.")
    clip_frames: int = flag(150, "Samples in a clip, at 30 Hz (the paper's T).")
    shrink: int = flag(1, "How many times smaller than the crop the encoder's feature map is.")
    experts: int = flag(9, "Face regions, a square number (the paper's L).")
    num_negatives: int = flag(2, "Negative clips for each clip (the paper's k).")
    neighbours: int = flag(1, "Clips next to it in time (the paper's J).")
    temperature: float = flag(0.08, "The paper's tau.")
    distance: Literal["sum", "mean"] = flag("sum", "How the spectra's squared differences are pooled.")
    padded_spectra: bool = flag(True, "Pad the waveforms to 1,024 samples before their spectra are compared.")
    lfa_width: int = flag(8, "Channels of LFA's 3D convolutions.")
    lfa_hidden: int = flag(32, "Cells in each direction of LFA's LSTMs.")
    frequency_hint: bool = flag(True, "Give LFA the target frequency as well as the ratio.")
    warm_lfa: bool = flag(True, "Start LFA from the bundled one; it trains on either way.")
    negatives: Literal["lfa", "shrink", "stretch"] = flag("lfa", "LFA, or resampling in time (table IV).")
    lfa_block: Literal["bilstm", "linear", "no_residual", "no_recurrence", "lstm", "gru", "bigru"] = flag(
        "bilstm", "The frequency modulation block (table IV)."
    )
    lfa_scales: int = flag(3, "Scales of LFA's pyramid, 1 to 4 (table V).")
    attention: Literal["region", "none", "skin"] = flag("region", "What weighs the places in a region (table VII).")
    gate: Literal["spatiotemporal", "spatial", "mean", "global"] = flag(
        "spatiotemporal", "How the experts are joined; `global` has none, and reads the whole face (table VII)."
    )
    num_positives: int = flag(2, "Augmented views of each clip, 1 to 6 (the paper's p; table X).")
    augmentation: Literal["geometric", "colour_jitter", "sobel"] = flag("geometric", "How they are made (table X).")
    modulation_weight: float = flag(0.0, "Keeps LFA's multipliers near 1 (L_mr; table IV).")
    fc_weight: float = flag(1.0, "The frequency contrastive loss.")
    ratio_weight: float = flag(1.0, "The frequency ratio consistency loss.")
    agreement_weight: float = flag(1.0, "The cross-video frequency agreement loss.")
    reconstruction_weight: float = flag(1.0, "The video reconstruction loss.")
    target_power_weight: float = flag(1.0, "LFA's pretraining loss, which keeps it from drifting with the experts.")

    presets: ClassVar[dict[str, Flags]] = {
        "small": {**SMALL_SCHEDULE, "max_steps": 400, "learning_rate": 1e-3, "per_device_train_batch_size": 2},
        "paper": {
            **PAPER_SCHEDULE,
            "crop_size": 64,
            "shrink": 4,
            "width": 64,
            "inputs": "pixels",
            "num_negatives": 4,
            "neighbours": 3,
            "distance": "mean",
            "padded_spectra": False,
            "lfa_width": 16,
            "frequency_hint": False,
            "warm_lfa": False,
            "target_power_weight": 0.0,
            "learning_rate": 1e-5,
            "halve_learning_rate_at": 0.5,
            "num_train_epochs": 100,
            "total_batch_size": 4,
        },
    }

    @classmethod
    def as_stored(cls, values: Flags) -> Self:
        return super().as_stored(compat.stored_lfa_rea_settings(values))

    @property
    def unused(self) -> dict[str, str]:
        if self.negatives != "lfa":
            names = ("warm_lfa", "reconstruction_weight", "target_power_weight", "modulation_weight")
            return dict.fromkeys(names, f"--negatives {self.negatives}")
        is_like_bundled = (self.lfa_block, self.lfa_scales) == ("bilstm", 3)
        return {} if is_like_bundled else {"warm_lfa": f"--lfa_block {self.lfa_block} --lfa_scales {self.lfa_scales}"}

    @property
    def all_ratios(self) -> list[float]:
        return [limit for limits in RATIO_RANGES for limit in limits]

    def check(self) -> None:
        super().check()
        side = math.isqrt(max(self.experts, 1))
        require(side**2 == self.experts, f"--experts {self.experts}: give a square number")
        require(1 <= self.shrink <= self.crop_size // side, f"--shrink {self.shrink}: leaves a region no pixel")
        require(min(self.num_negatives, self.neighbours) >= 1, "--num_negatives and --neighbours: give 1 or more")
        require(
            self.lfa_width >= 4 and self.lfa_hidden % 2 == 0,
            "give an --lfa_width of 4 or more and an even --lfa_hidden",
        )
        require(
            1 <= self.lfa_scales <= 4 and 1 <= self.num_positives <= 6,
            "give --lfa_scales 1 to 4, --num_positives 1 to 6",
        )
        require(not self.labelled_fraction, "--labelled_fraction: lfa_rea is trained without labels")


class LFAREAConfig(MethodConfig):
    model_type = "vlphys_lfa_rea"
    title = "LFA with REA"
    settings_class = LFAREASettings


def positive_views(clips: Tensor, count: int, kind: str) -> tuple[Tensor, Tensor]:
    """(batch, time, size, size, 3) clips to (batch, views, ...), with the (batch, views) symmetry of each.

    A single augmented view is paired with the clip itself.
    """
    if kind != "geometric":
        other = _edges(clips) if kind == "sobel" else torch.stack([_jittered(clip) for clip in clips])
        return torch.stack([clips, other], dim=1), torch.zeros(len(clips), 2, dtype=torch.long)
    symmetries = draw_distinct(SYMMETRIES, len(clips), count)
    symmetries = F.pad(symmetries, (1, 0)) if count == 1 else symmetries
    return torch.stack([flip_or_rotate(clips, column, dim=2) for column in symmetries.T], dim=1), symmetries


def _jittered(clip: Tensor) -> Tensor:
    """Each frame by itself."""
    jitter = v2.ColorJitter(0.4, 0.4, 0.4)
    return torch.stack([jitter(frame) for frame in clip.movedim(-1, 1)]).movedim(1, -1)


def _edges(clips: Tensor) -> Tensor:
    planes, kernel = clips.movedim(-1, 2), clips.new_tensor(SOBEL) / 4
    padded = F.pad(planes.flatten(0, 2)[:, None], (1, 1, 1, 1), mode="replicate")
    slopes = F.conv2d(padded, torch.stack([kernel, kernel.T])[:, None])
    return slopes.norm(dim=1).view(planes.shape).movedim(2, -1)


class RegionAttention(nn.Module):
    """Weighs each place of a region by one map for the whole clip."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.mix = nn.Conv3d(width, width, 3, padding=1)
        narrow = max(width // 4, 4)
        self.to_map = nn.Sequential(
            nn.Conv2d(width, narrow, 3, padding=1), nn.ReLU(), nn.Conv2d(narrow, 1, 3, padding=1)
        )

    def forward(self, features: Tensor) -> Tensor:
        return features + features * self.to_map(self.mix(features).mean(-1)).sigmoid()[..., None]


class Expert(nn.Module):
    """One region's features to its (batch, time) waveform."""

    def __init__(self, width: int, attends: bool) -> None:
        super().__init__()
        first = ResidualBlock(nn.Conv3d, width)
        middle = RegionAttention(width) if attends else ResidualBlock(nn.Conv3d, width)
        self.body = nn.Sequential(first, middle, ResidualBlock(nn.Conv3d, width))
        self.to_waveform = nn.Conv1d(width, 1, 1)

    def forward(self, features: Tensor) -> Tensor:
        return self.to_waveform(self.body(features).mean((2, 3)))[:, 0]


class Gate(nn.Module):
    """Gives (batch, experts, time) weights that sum to 1 at each moment."""

    def __init__(self, width: int, side: int, in_time: bool) -> None:
        super().__init__()
        self.side, self.in_time = side, in_time
        self.body = nn.Sequential(
            nn.Conv3d(width, width, 3, padding=1), nn.ReLU(), nn.Conv3d(width, width, 3, padding=1)
        )
        self.to_logits = nn.Conv1d(width * side**2, side**2, 1)

    def forward(self, features: Tensor) -> Tensor:
        regions = pool_to(self.body(features), (self.side, self.side, features.shape[-1]))
        regions = regions if self.in_time else regions.mean(-1, keepdim=True)
        return self.to_logits(regions.flatten(1, 3)).softmax(1)


def skin_likeness(clips: Tensor) -> Tensor:
    """(batch, 1, height, width, 1) from 0 to 1: how near each pixel's hue is to that of the whole crop."""
    picture = clips.mean(1) + 1e-3
    hue = picture / picture.sum(-1, keepdim=True)
    distance = (hue - hue.mean((1, 2), keepdim=True)).square().sum(-1)
    return torch.exp(-distance / (2 * SKIN_HUE_SPREAD**2))[:, None, :, :, None]


class LFAREAModel(ClipNetwork):
    """Local rPPG expert aggregation (REA; section 3.3)."""

    config_class = LFAREAConfig

    def __init__(self, config: LFAREAConfig) -> None:
        super().__init__(config)
        width, self.side = self.settings.width, math.isqrt(self.settings.experts)
        stride = min(self.settings.shrink, 2)
        # ResNet-10, a stem and four basic blocks, that never shortens time.
        stem = nn.Conv3d(
            3, width, (2 * stride + 1, 2 * stride + 1, 3), (stride, stride, 1), (stride, stride, 1), bias=False
        )
        self.stem = nn.Sequential(stem, nn.BatchNorm3d(width), nn.ReLU())
        self.encoder = nn.Sequential(*(resnet_block(width, width) for _ in range(4)))
        kind, attends = self.settings.gate, self.settings.attention == "region"
        self.experts = nn.ModuleList(
            Expert(width, attends) for _ in range(0 if kind == "global" else self.settings.experts)
        )
        self.gate = Gate(width, self.side, kind == "spatiotemporal") if kind.startswith("spati") else None
        self.to_waveform = nn.Conv1d(width, 1, 1) if kind == "global" else None
        self.post_init()

    def forward(self, clips: Tensor, symmetries: Tensor | None = None) -> PulseOutput:
        """`symmetries`, (batch,), says how each clip was flipped or rotated, so that each expert keeps its region."""
        size = self.settings.crop_size // self.settings.shrink // self.side * self.side
        features = self.encoder(pool_to(self.stem(self.volumes(clips)), (size, size, clips.shape[1])))
        if self.settings.attention == "skin":
            features = features * pool_to(skin_likeness(clips), (size, size, 1))
        if self.to_waveform is not None:
            return PulseOutput(waveform=self.to_waveform(features.mean((2, 3)))[:, 0])
        if symmetries is not None:
            features = flip_or_rotate(features, torch.tensor(INVERSE_SYMMETRY)[symmetries], dim=2).contiguous(
                memory_format=torch.channels_last_3d
            )
        regions = [region for row in features.chunk(self.side, dim=2) for region in row.chunk(self.side, dim=3)]
        opinions = torch.stack([expert(region) for expert, region in zip(self.experts, regions, strict=True)], dim=1)
        return PulseOutput(waveform=opinions.mean(1) if self.gate is None else (opinions * self.gate(features)).sum(1))


def neighbour_agreement_loss(positives: Tensor, neighbours: Tensor, reduction: str, size: int = FFT_SIZE) -> Tensor:
    """Equation 5: the mean spectral distance of (batch, 2, time) waveforms to (batch, neighbours, time) ones."""
    return spectrum_distance(positives[:, :, None], neighbours[:, None], reduction, size).mean()


class LFAREAObjective(Objective):
    """Trains LFA and REA together (section 3.4)."""

    config_class = LFAREAConfig

    def __init__(self, config: LFAREAConfig) -> None:
        super().__init__(config)
        self.network = LFAREAModel(config)
        settings = self.settings
        self.lfa = FrequencyAugmenter(
            settings.lfa_width, settings.lfa_hidden, settings.frequency_hint, settings.lfa_scales, settings.lfa_block
        )
        self.post_init()
        self.lfa.requires_grad_(settings.negatives == "lfa")

    @classmethod
    def build(cls, settings: LFAREASettings) -> Self:
        model = super().build(settings)
        if settings.uses("warm_lfa"):
            bundled = LFAModel.from_pretrained(BUNDLED_LFA).augmenter
            require(
                bundled.sizes == model.lfa.sizes,
                f"--warm_lfa needs the bundled sizes, {bundled.sizes}; add --no_warm_lfa",
            )
            model.lfa.load_state_dict(bundled.state_dict())
        return model

    @property
    def needed_frames(self) -> int:
        return self.settings.clip_frames * (1 + self.settings.neighbours)

    def pictures(self, clips: Tensor) -> dict[str, Any]:
        if (self.settings.attention, self.settings.gate) != ("region", "spatiotemporal"):
            return {}
        return {"attention": attention_figure(self.network, clips[:, : self.settings.clip_frames])}

    def losses(self, clips: Tensor, ppg: Tensor) -> dict[str, Tensor]:
        settings, count = self.settings, len(clips)
        pieces = clips.unflatten(1, (-1, settings.clip_frames))
        pieces = pieces[:, torch.randperm(pieces.shape[1])]
        positives, symmetries = positive_views(pieces[:, 0], settings.num_positives, settings.augmentation)
        negatives, ratios, lfa_losses = self._negatives(pieces[:, 0], clips)
        views = torch.cat([positives, negatives, pieces[:, 1:]], dim=1)
        ends = [positives.shape[1], positives.shape[1] + settings.num_negatives]
        symmetries = torch.nn.functional.pad(symmetries, (0, views.shape[1] - ends[0]))
        waveforms = self.network(views.flatten(0, 1), symmetries.flatten()).waveform.unflatten(0, (count, -1))
        positive, negative, neighbour = waveforms.tensor_split(ends, dim=1)

        reduction, size = settings.distance, FFT_SIZE if settings.padded_spectra else settings.clip_frames
        contrasts = [
            frequency_contrastive_loss(positive[:, list(pair)], negative, settings.temperature, reduction, size)
            for pair in combinations(range(ends[0]), 2)
        ]
        return lfa_losses | {
            "fc": torch.stack(contrasts).mean(),
            "ratio": frequency_ratio_loss(positive, negative, ratios),
            "agreement": neighbour_agreement_loss(positive, neighbour, reduction, size),
        }

    def _negatives(self, main: Tensor, whole: Tensor) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        """(batch, negatives, time, ...) clips, their (batch, negatives) ratios, and LFA's own losses."""
        settings, shape = self.settings, (len(main), self.settings.num_negatives)
        faster = (
            torch.randint(2, shape)
            if settings.negatives == "lfa"
            else torch.full(shape, settings.negatives == "shrink")
        )
        low, high = torch.tensor(RATIO_RANGES)[faster.long()].unbind(-1)
        ratios = torch.lerp(low, high, torch.rand_like(low)).to(main.device)
        if settings.negatives != "lfa":
            return resample(whole, time_positions(ratios, settings.clip_frames)), ratios, {}
        main = 255 * main
        augmented = self.lfa(main, ratios)
        losses = {"reconstruction": augmented.edit_size.mean(), "modulation": augmented.modulation_size.mean()}
        if settings.target_power_weight:
            trend = running_mean(main.movedim(1, -1), GAIN_SAMPLES).movedim(-1, 1)
            losses["target_power"] = moved_pulse_loss(main - trend, augmented.clips - trend[:, None], ratios)
        return augmented.clips / 255, ratios, losses


def attention_figure(network: Any, clips: Tensor) -> Any:
    """Each expert's map of its region, and the gate's weights over time."""
    from matplotlib.figure import Figure  # slow to import

    outputs: list[Tensor] = []
    watched = [*(expert.body[1].to_map for expert in network.experts), network.gate]
    hooks = [
        module.register_forward_hook(lambda _, inputs, output: outputs.append(output[0].cpu())) for module in watched
    ]
    try:
        network(clips)
    finally:
        for hook in hooks:
            hook.remove()
    *maps, gate = outputs
    bands = [torch.cat(maps[first : first + network.side], dim=-1) for first in range(0, len(maps), network.side)]
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[1, 1.6])
    figure.colorbar(left.imshow(torch.cat(bands, dim=-2)[0].sigmoid(), cmap="Oranges"))
    left.set(title="Region attention, over the face", xticks=[], yticks=[])
    extent = (0, gate.shape[1] / SAMPLE_RATE_HZ, len(gate) + 0.5, 0.5)
    figure.colorbar(right.imshow(gate, aspect="auto", cmap="Oranges", extent=extent, interpolation="nearest"))
    right.set(title="The gate's weights", xlabel="Time, s", ylabel="Expert, row by row")
    return figure


register_method("lfa_rea", LFAREAModel, LFAREAObjective)
