"""A whole method in one file: it learns one mix of the face's colours from labels.

pip install examples/tiny_method
vlphys train colour_mix --data DIR
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

import vlphys


@dataclass
class ColourMixSettings(vlphys.MethodSettings):
    """Each field is a flag. `NAME_weight` is the weight of the loss `NAME`."""

    labelled_fraction: float = 1.0
    clip_frames: int = 150
    pearson_weight: float = 1.0

    @classmethod
    def preset_flags(cls, chosen: dict[str, Any]) -> dict[str, Any]:
        return {"max_steps": 100, "learning_rate": 0.05}


class ColourMixConfig(vlphys.MethodConfig):
    model_type = "colour_mix"
    title = "A learned mix of colours"
    settings_class = ColourMixSettings


class ColourMixModel(vlphys.MethodModel):
    config_class = ColourMixConfig

    def __init__(self, config: ColourMixConfig) -> None:
        super().__init__(config)
        self.mix = nn.Linear(3, 1, bias=False)
        self.post_init()

    @property
    def processor(self) -> vlphys.ClipProcessor:
        return vlphys.ClipProcessor(vlphys.CropSettings(), self.settings.clip_frames, hop_frames=30, high_pass_hz=0.6)

    def forward(self, clips: Tensor) -> vlphys.PulseOutput:
        """From (batch, time, 5, 5, 3) changes of colour to a (batch, time) waveform."""
        return vlphys.PulseOutput(waveform=self.mix(clips.mean((2, 3)))[..., 0])


class ColourMixObjective(vlphys.Objective):
    config_class = ColourMixConfig

    def __init__(self, config: ColourMixConfig) -> None:
        super().__init__(config)
        self.network = ColourMixModel(config)
        self.post_init()

    def losses(self, clips: Tensor, ppg: Tensor) -> dict[str, Tensor]:
        label = (ppg - ppg.nanmean(-1, keepdim=True)).nan_to_num()
        return {"pearson": 1 - torch.cosine_similarity(self.network(clips).waveform, label).mean()}


vlphys.register_method("colour_mix", ColourMixModel, ColourMixObjective)
