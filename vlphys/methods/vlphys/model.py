"""The part of VL-phys that predicts: maps, the vision encoder and a head."""

import math

from torch import Tensor, nn

from ...backbones.loading import new_tower
from ...inference.processor import ClipProcessor
from ...modeling.base import MethodModel, PulseOutput
from ...modeling.settings import require
from ...video.crops import CropSettings
from ...video.regions import REGION_GRID
from .config import VLPhysConfig, VLPhysSettings
from .heads import ColumnHead, PooledHead, ZeroShotHead
from .maps import MapMaker

HOPS_PER_CLIP = 8


def map_maker(settings: VLPhysSettings, patch_size: int) -> MapMaker:
    rows = REGION_GRID**2
    height = settings.map_height or patch_size * math.ceil(rows / patch_size)
    maker = MapMaker(settings.maps, height, patch_size, settings.gain_window_s)
    require(height >= rows, f"--map_height {height}: the {rows} regions need at least {rows}")
    for name, side in zip(("map_height", "clip_frames"), maker.image_size(settings.clip_frames), strict=True):
        require(side % patch_size == 0, f"--{name} {side}: this backbone needs a multiple of {patch_size}")
    return maker


class VLPhysModel(MethodModel):
    config_class = VLPhysConfig
    _supports_sdpa = True

    def __init__(self, config: VLPhysConfig) -> None:
        super().__init__(config)
        self.vision = new_tower(config.vision_spec)
        if config.visual_prompts:
            self.vision.add_prompts(config.visual_prompts)
        if config.bottleneck_width:
            self.vision.add_bottlenecks(config.bottleneck_width)
        self.map_maker = map_maker(self.settings, self.vision.patch_size)
        height, width = self.map_maker.image_size(self.settings.clip_frames)
        self.grid = (height // self.vision.patch_size, width // self.vision.patch_size)
        self.pulse_head = self._new_head(config)
        self.post_init()

    def _new_head(self, config: VLPhysConfig) -> nn.Module:
        settings, vision = self.settings, self.vision
        if settings.zero_shot:
            return ZeroShotHead(vision.pooled_width, config.joint_width, settings.vtc_temperature)
        if settings.head == "column":
            return ColumnHead(vision.width, self.grid[1], settings.clip_frames)
        return PooledHead(settings.head, vision.pooled_width, vision.width, settings.clip_frames)

    @property
    def processor(self) -> ClipProcessor:
        settings = self.settings
        crop = CropSettings(self.vision.patch_size if settings.maps == "video" else settings.crop_size)
        hop_frames = settings.clip_frames // HOPS_PER_CLIP
        return ClipProcessor(crop, settings.clip_frames, hop_frames, settings.high_pass_hz, settings.gain_window_s)

    def read_maps(self, maps: Tensor) -> Tensor:
        """(batch, side, side, 3, time) maps to the head's output."""
        return self.pulse_head(*self.vision(self.map_maker.pixel_values(maps)))

    def forward(self, clips: Tensor) -> PulseOutput:
        """Read (batch, clip_frames, size, size, 3) clips from `self.processor`."""
        output = self.read_maps(self.map_maker.maps(clips))
        return PulseOutput(rate_bpm=output) if self.settings.zero_shot else PulseOutput(waveform=output)
