"""From maps of the context view to the pictures that a vision encoder takes."""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from ...nn.context_maps import CORRECTED, RAW, VISIBLE, context_maps
from ...nn.signals import filter_bank, running_mean, without_autocast
from ...video.views import context
from .maps import CONTRAST, PULSE_PLANES, pulse_channels

BANDS, BANDS_HZ = 14, (0.6, 3.6)
BAND_GAIN, BAND_LEVEL_SAMPLES = 2.0, 91
SKIN_GAIN, SURROUNDINGS_GAIN = 2.0, 1.5  # a mean of rows varies less than one row does


@dataclass(frozen=True)
class ContextMapMaker:
    """A picture of the 32 rows as they were recorded, for the heads `mixing` and `column`.

    `kind` is the `--maps` setting, which changes only the encoder's picture; `height` is in pixels.
    """

    kind: str
    height: int
    gain_window_s: float
    high_pass_hz: float

    @staticmethod
    def usual_height(patch_size: int) -> int:
        return patch_size * max(round(context.ROWS / patch_size), math.ceil((context.SKIN_ROWS + 1) / patch_size))

    def image_size(self, frames: int) -> tuple[int, int]:
        return self.height, frames

    def maps(self, clips: Tensor) -> Tensor:
        """(..., time, 8, 4, 4) clips from the processor to (..., 8, 4, 9, time) maps."""
        return context_maps(clips, self.high_pass_hz, self.gain_window_s, with_pose=False)

    def pixel_values(self, maps: Tensor) -> Tensor:
        """(batch, 8, 4, 9, time) maps to (batch, 3, height, time) pictures. What is covered or missing is flat grey."""
        with without_autocast(maps):
            image = self._rows(maps.flatten(1, 2)).transpose(1, 2)
        mode = "nearest-exact" if self.height >= image.shape[2] else "bilinear"
        return 0.5 + CONTRAST * F.interpolate(image, (self.height, image.shape[-1]), mode=mode)

    @property
    def parts(self) -> dict[str, int]:
        """What the picture shows from top to bottom, and in how many rows before it is stretched."""
        return {"skin": context.SKIN_ROWS, "surroundings": context.SURROUNDING_ROWS, "pose": 2}

    def _rows(self, rows: Tensor) -> Tensor:
        return self._shown(rows, RAW)

    def _shown(self, rows: Tensor, colours: slice) -> Tensor:
        """(batch, rows, 9, time) to (batch, rows, 3, time)."""
        traces = rows[:, :, colours]
        if self.kind in PULSE_PLANES:
            traces = pulse_channels(traces, *PULSE_PLANES[self.kind])
        return traces * rows[:, :, VISIBLE, None]


class CorrectedMapMaker(ContextMapMaker):
    """The picture for the head `tokens`: the corrected skin, its references, and the skin's mean in 14 bands.

    A patch is half a second wide, which is too little to tell a steady rhythm from noise. In the bands it can.
    """

    @staticmethod
    def usual_height(patch_size: int) -> int:
        return patch_size * math.ceil((context.SKIN_ROWS + 4 + BANDS) / patch_size)

    def maps(self, clips: Tensor) -> Tensor:
        return context_maps(clips, self.high_pass_hz, self.gain_window_s, with_pose=True)

    @property
    def parts(self) -> dict[str, int]:
        return {"corrected skin": context.SKIN_ROWS, "references": 4, "bands": BANDS}

    def _rows(self, rows: Tensor) -> Tensor:
        skin, raw = rows[:, context.SKIN], self._shown(rows, RAW)
        means = [
            SKIN_GAIN * raw[:, context.SKIN].mean(1, keepdim=True),
            SURROUNDINGS_GAIN * raw[:, context.SURROUNDINGS].mean(1, keepdim=True),
        ]
        return torch.cat([self._shown(skin, CORRECTED), *means, raw[:, context.PLACE :], _bands(skin)], dim=1)


def _bands(skin: Tensor) -> Tensor:
    """(batch, 24, 9, time) to (batch, 14, 3, time): green against red and blue, green, and what green lost."""
    mean = (skin * skin[:, :, VISIBLE, None]).mean(1)
    (red, green, blue), raw_green = mean[:, CORRECTED].unbind(1), mean[:, RAW][:, 1]
    traces = torch.stack([green - (red + blue) / 2, green, raw_green - green], dim=1)
    chroma_power, power, removed_power = (running_mean(traces.square(), BAND_LEVEL_SAMPLES) + 1e-4).unbind(1)
    levels = torch.stack([chroma_power, power, power + removed_power], dim=1).sqrt()
    return BAND_GAIN * filter_bank(traces / levels, BANDS_HZ, BANDS).transpose(1, 2)
