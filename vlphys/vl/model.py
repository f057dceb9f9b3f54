"""The part of VL-phys that predicts. A clip becomes a map, the vision encoder reads it, and a head gives the pulse."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..backbones.loading import new_tower
from ..backbones.towers import Encoded
from ..modeling.base import MethodModel, PulseOutput
from ..modeling.settings import require
from ..modeling.signals import WIDE_BAND_HZ, spectrum
from ..prediction.estimators import ClipProcessor
from ..video.views.face import REGION_GRID
from .config import VLPhysConfig, VLPhysSettings
from .maps import MapMaker
from .other_models import FaceMapMaker, RawMapMaker, other_head


class Seen(NamedTuple):
    """What the network makes of some copies of each clip. Every field starts with the axes (batch, copies).

    Attributes:
        maps: (..., rows, columns, channels, time).
        pooled: (..., width) the class token.
        tokens: (..., patches, width).
        waveforms: (..., time).
    """

    maps: Tensor
    pooled: Tensor
    tokens: Tensor
    waveforms: Tensor

    def split(self, copies: dict[str, Tensor]) -> dict[str, "Seen"]:
        """By name, for (batch, copies, ...) tensors that were joined in this order."""
        counts = [tensor.shape[1] for tensor in copies.values()]
        parts = zip(*(field.split(counts, dim=1) for field in self), strict=True)
        return {name: Seen(*fields) for name, fields in zip(copies, parts, strict=True)}


class VLPhysModel(MethodModel):
    config_class = VLPhysConfig
    _supports_sdpa = True

    def __init__(self, config: VLPhysConfig) -> None:
        super().__init__(config)
        settings = self.settings
        self.vision = new_tower(config.vision_spec)
        if settings.vision_blocks:
            self.vision.keep_blocks(settings.vision_blocks)
        if config.visual_prompts:
            self.vision.add_prompts(config.visual_prompts)
        if config.bottleneck_width:
            self.vision.add_bottlenecks(config.bottleneck_width)
        self.map_maker = new_map_maker(settings, self.vision.patch_size)
        height, width = self.map_maker.image_size
        self.grid = (height // self.vision.patch_size, width // self.vision.patch_size)
        if settings.head == "tokens" and not settings.zero_shot:
            self.pulse_head: Any = TokenHead(self.vision.width, self.grid, settings.clip_frames)
        else:
            self.pulse_head = other_head(settings, self.vision, self.grid, config.joint_width)
        self.post_init()

    @property
    def processor(self) -> ClipProcessor:
        return self.map_maker.processor

    def forward(self, clips: Tensor, output_hidden_states: bool = False) -> PulseOutput:
        """Read (batch, clip_frames, *crop.shape) clips from `self.processor`."""
        hidden_states: list[Tensor] | None = [] if output_hidden_states else None
        _, output = self.encode_maps(self.map_maker.maps(clips), hidden_states)
        states = None if hidden_states is None else tuple(hidden_states)
        if self.settings.zero_shot:
            return PulseOutput(rate_bpm=output, hidden_states=states)
        return PulseOutput(waveform=output, hidden_states=states)

    def encode_maps(self, maps: Tensor, hidden_states: list[Tensor] | None = None) -> tuple[Encoded, Tensor]:
        """(batch, rows, columns, channels, time) maps to the encoder's output and the head's."""
        pictures = self.map_maker.pixel_values(maps)
        # A plugin's tower may have a `forward` of its own, without this argument.
        encoded = self.vision(pictures) if hidden_states is None else self.vision(pictures, hidden_states=hidden_states)
        if self.settings.head == "mixing" and not self.settings.zero_shot:  # it weighs the map's own traces
            return encoded, self.pulse_head(encoded.tokens, maps)
        return encoded, self.pulse_head(encoded.pooled, encoded.tokens)

    def see(self, maps: Tensor) -> Seen:
        """Read (batch, copies, rows, columns, channels, time) maps in one pass."""
        encoded, waveforms = self.encode_maps(maps.flatten(0, 1))
        return Seen(maps, *(part.unflatten(0, maps.shape[:2]) for part in (encoded.pooled, encoded.tokens, waveforms)))

    def get_image_features(self, clips: Tensor) -> Tensor:
        """(batch, width) the mean of the patch tokens of each clip's map, after the encoder's last norm."""
        return self.vision(self.map_maker.pixel_values(self.map_maker.maps(clips))).tokens.mean(1)


class TokenHead(nn.Module):
    """One linear layer from the joined, standardised tokens of a column of patches to the samples under it."""

    RIDGE = 0.01  # for each column that it is fitted to

    mean: Tensor
    spread: Tensor
    is_fitted: Tensor

    def __init__(self, width: int, grid: tuple[int, int], frames: int) -> None:
        super().__init__()
        self.grid = grid
        self.to_samples = nn.Linear(grid[0] * width, frames // grid[1], bias=False)
        self.register_buffer("mean", torch.zeros(grid[0] * width))
        self.register_buffer("spread", torch.ones(grid[0] * width))
        self.register_buffer("is_fitted", torch.zeros(1))

    def forward(self, pooled: Tensor, patches: Tensor) -> Tensor:
        """(batch, patches, width) to (batch, time)."""
        standardised = (self._columns(patches) - self.mean) / self.spread
        return self.to_samples(standardised.to(self.to_samples.weight.dtype)).flatten(1)

    @property
    def clips_needed(self) -> int:
        """For `fit`: enough to give it three and a half columns for each of the layer's inputs."""
        return max(64, math.ceil(3.5 * len(self.mean) / self.grid[1]))

    @torch.no_grad()
    def fit(self, patches: Tensor, waveforms: Tensor) -> None:
        """Set the layer by ridge regression of (clips, time) waveforms on (clips, patches, width) tokens.

        This is linear probing before fine-tuning (Kumar et al., 2022). From random weights, the layer would take
        thousands of clips to find the pixels in the tokens, and its first gradients would spoil the encoder.
        """
        columns = self._columns(patches).flatten(0, 1).cpu().double()
        mean, spread = columns.mean(0), columns.std(0)
        spread = spread + 0.01 * spread.mean() + 1e-6
        columns, samples = (columns - mean) / spread, waveforms.cpu().double().reshape(len(columns), -1)
        gram = columns.T @ columns + self.RIDGE * len(columns) * torch.eye(columns.shape[1])
        self.to_samples.weight.copy_(torch.linalg.solve(gram, columns.T @ samples).T)
        self.mean.copy_(mean)
        self.spread.copy_(spread)
        self.is_fitted.fill_(1)

    def _columns(self, patches: Tensor) -> Tensor:
        return patches.unflatten(1, self.grid).transpose(1, 2).flatten(2)


class RankHead(nn.Module):
    """For L_fr: a linear layer that scores each waveform by its spectrum.

    The paper's reads the samples themselves, but a linear function of samples changes sign with their phase.
    """

    def __init__(self, frames: int) -> None:
        super().__init__()
        hertz, _ = spectrum(torch.zeros(frames, device="cpu"), WIDE_BAND_HZ)
        self.to_scores = nn.Linear(len(hertz), 1, bias=False)
        with torch.no_grad():
            self.to_scores.weight.copy_(4 * hertz.log())

    def forward(self, positives: Tensor, negatives: Tensor) -> Tensor:
        """(batch, 2, time) and (batch, k, time) to (batch, 2 + k)."""
        power = torch.cat([spectrum(waveforms, WIDE_BAND_HZ)[1] for waveforms in (positives, negatives)], dim=1)
        return self.to_scores(power.to(self.to_scores.weight.dtype))[..., 0]


def new_map_maker(settings: VLPhysSettings, patch_size: int) -> MapMaker:
    """That of the settings' view and head, checked against the encoder's patches."""
    if settings.view == "face":
        maker: MapMaker = FaceMapMaker(settings, patch_size)
    elif settings.head == "tokens":
        maker = MapMaker(settings, patch_size)
    else:
        maker = RawMapMaker(settings, patch_size)
    rows = REGION_GRID**2
    require(maker.height >= rows, f"--map_height {maker.height}: the {rows} ROIs need at least {rows}")
    for name, side in zip(("map_height", "clip_frames"), maker.image_size, strict=True):
        require(side % patch_size == 0, f"--{name} {side}: this backbone needs a multiple of {patch_size}")
    return maker
