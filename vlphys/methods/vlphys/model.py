"""The part of VL-phys that predicts: maps, the vision encoder and a head."""

from typing import Any

from torch import Tensor, nn

from ...backbones.loading import new_tower
from ...backbones.towers import Encoded
from ...modeling.base import MethodModel, PulseOutput
from ...modeling.settings import require
from ...prediction.processor import ClipProcessor
from ...video.views.face import REGION_GRID
from ..mixer.head import TokenMixingHead
from .config import VLPhysConfig, VLPhysSettings
from .heads import ColumnHead, PooledHead, TokenHead, ZeroShotHead
from .views import view_of


def map_maker(settings: VLPhysSettings, patch_size: int) -> Any:
    """That of the settings' view, checked against the encoder's patches."""
    maker, rows = view_of(settings).map_maker(patch_size), REGION_GRID**2
    require(maker.height >= rows, f"--map_height {maker.height}: the {rows} ROIs need at least {rows}")
    for name, side in zip(("map_height", "clip_frames"), maker.image_size(settings.clip_frames), strict=True):
        require(side % patch_size == 0, f"--{name} {side}: this backbone needs a multiple of {patch_size}")
    return maker


class VLPhysModel(MethodModel):
    config_class = VLPhysConfig
    _supports_sdpa = True

    def __init__(self, config: VLPhysConfig) -> None:
        super().__init__(config)
        self.vision = new_tower(config.vision_spec)
        if self.settings.vision_blocks:
            self.vision.keep_blocks(self.settings.vision_blocks)
        if config.visual_prompts:
            self.vision.add_prompts(config.visual_prompts)
        if config.bottleneck_width:
            self.vision.add_bottlenecks(config.bottleneck_width)
        self.view, self.map_maker = view_of(self.settings), map_maker(self.settings, self.vision.patch_size)
        height, width = self.map_maker.image_size(self.settings.clip_frames)
        self.grid = (height // self.vision.patch_size, width // self.vision.patch_size)
        self.pulse_head: Any = self._new_head(config)
        self.post_init()

    def _new_head(self, config: VLPhysConfig) -> nn.Module:
        settings, vision = self.settings, self.vision
        if settings.zero_shot:
            return ZeroShotHead(vision.pooled_width, config.joint_width, settings.vtc_temperature)
        if settings.head == "tokens":
            return TokenHead(vision.width, self.grid, settings.clip_frames)
        if settings.head == "mixing":
            return TokenMixingHead(vision.width, self.grid[0], settings.head_width, settings.spectral_gate)
        if settings.head == "column":
            return ColumnHead(vision.width, self.grid[1], settings.clip_frames)
        return PooledHead(settings.head, vision.pooled_width, vision.width, settings.clip_frames)

    @property
    def processor(self) -> ClipProcessor:
        return self.view.processor(self.vision.patch_size)

    def encode_maps(self, maps: Tensor, hidden_states: list[Tensor] | None = None) -> tuple[Encoded, Tensor]:
        """(batch, rows, columns, channels, time) maps to the encoder's output and the head's."""
        pictures = self.map_maker.pixel_values(maps)
        # A plugin's tower may have a `forward` of its own, without this argument.
        encoded = self.vision(pictures) if hidden_states is None else self.vision(pictures, hidden_states=hidden_states)
        inputs = (encoded.tokens, maps) if self.settings.head == "mixing" and not self.settings.zero_shot else encoded
        return encoded, self.pulse_head(*inputs)

    def read_maps(self, maps: Tensor) -> Tensor:
        return self.encode_maps(maps)[1]

    def forward(self, clips: Tensor, output_hidden_states: bool = False) -> PulseOutput:
        """Read (batch, clip_frames, *crop.shape) clips from `self.processor`."""
        hidden_states: list[Tensor] | None = [] if output_hidden_states else None
        _, output = self.encode_maps(self.map_maker.maps(clips), hidden_states)
        states = None if hidden_states is None else tuple(hidden_states)
        if self.settings.zero_shot:
            return PulseOutput(rate_bpm=output, hidden_states=states)
        return PulseOutput(waveform=output, hidden_states=states)

    def get_image_features(self, clips: Tensor) -> Tensor:
        """(batch, width) the mean of the patch tokens of each clip's map, after the encoder's last norm."""
        return self.vision(self.map_maker.pixel_values(self.map_maker.maps(clips))).tokens.mean(1)
