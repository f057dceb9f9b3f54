"""Contrast-Phys (Sun and Li, 2022), and with some labels Contrast-Phys+ (2024).

Two clips of one video in a batch count as different videos here. `paper` has the shapes of the published weights
(0.86 M). Those keep the authors' input when converted, but the box comes from our detector and not from MTCNN.
"""

import re
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import ClassVar, Literal

import torch
from torch import Tensor

from .. import __version__
from ..backbones.research_files import ResearchFile
from ..modeling.base import MethodConfig, PulseOutput
from ..modeling.losses import mean_where, usable_labels
from ..modeling.registry import register_method
from ..modeling.settings import Flags, flag, require
from ..modeling.signals import dot_products, spectrum
from ..prediction.estimators import ClipProcessor
from ..utils.errors import VlphysError
from ..utils.files import staged
from ..utils.weights import name_some
from ..video.views.settings import CropSettings
from .cnn3d import (
    PAPER_SCHEDULE,
    SMALL_SCHEDULE,
    ClipNetwork,
    ClipNetworkSettings,
    InterpolatingPhysNet,
    VariedSpeedObjective,
)

# In widths of the face square: 1.1 times a detection box, and 1.5 times the face with its forehead.
ZOOMS = {"fixed": 1.4, "following": 1.8}

LARGE_CROP_OVERLAP = 30  # samples; at the published size, each clip takes seconds on a CPU

BAND_HZ = (40 / 60, 250 / 60)

BLOCKS = {"start": "stem", "decoder1": "decoder.0", "decoder2": "decoder.1"}
ENCODERS = ("loop1", "encoder1", "encoder2", "loop4")
ENCODER_LAYERS = {"1": "0.0", "2": "0.1", "4": "1.0", "5": "1.1"}
RECORD = {
    "base_model": "the published weights of Contrast-Phys (Sun and Li, ECCV 2022; MIT licence)",
    "data": "UBFC-rPPG, by its authors",
    "terms": "UBFC-rPPG is for research use.",
    "steps": "the authors'",
}


@dataclass
class ContrastPhysSettings(ClipNetworkSettings):
    labelled_fraction: float = flag(0.0, "Share of the training subjects whose labels are read: Contrast-Phys+.")
    clip_frames: int = flag(180, "Samples in a clip, at 30 Hz (the paper's T).")
    framing: Literal["aligned", "following", "fixed"] = flag(
        "aligned", "`following` is the upright box that the authors train on, and `fixed` that of their demo."
    )
    parts: int = flag(2, "The face gives this many waveforms across and down (the paper's S).")
    with_mean: bool = flag(False, "The loss also samples the mean of those waveforms, as in the authors' code.")
    views: int = flag(4, "Windows taken from each waveform (the paper's K).")
    view_frames: int = flag(100, "Samples in each.")
    max_speed: float = flag(1.5, "Clips play up to this much faster or slower, so that a few people give many rates.")
    contrastive_weight: float = flag(1.0, "Draws the spectra of one video together and those of two apart.")

    presets: ClassVar[dict[str, Flags]] = {
        "small": {**SMALL_SCHEDULE, "max_steps": 400, "learning_rate": 2e-3, "per_device_train_batch_size": 8},
        "paper": {
            **PAPER_SCHEDULE,
            "max_speed": 1.0,
            "crop_size": 128,
            "clip_frames": 300,
            "view_frames": 150,
            "width": 32,
            "inputs": "standardised",
            "framing": "following",
            "with_mean": True,
            "learning_rate": 1e-5,
            "weight_decay": 0.01,
            "num_train_epochs": 30,
            "epoch_hop_frames": 300,
            "total_batch_size": 2,
        },
    }

    @property
    def crop(self) -> CropSettings:
        return (
            CropSettings(self.crop_size, ZOOMS[self.framing], self.framing) if self.framing in ZOOMS else super().crop
        )

    @property
    def learns_polarity(self) -> bool:
        return False

    def check(self) -> None:
        super().check()
        require(1 <= self.max_speed <= 2, f"--max_speed {self.max_speed}: give 1 to 2")
        require(1 <= self.parts <= self.crop_size, f"--parts {self.parts}: give 1 to --crop_size")
        require(self.views * self.parts**2 > 1, "--views and --parts must give more than one sample of a clip")
        require(
            32 <= self.view_frames <= self.clip_frames, f"--view_frames {self.view_frames}: give 32 to --clip_frames"
        )


class ContrastPhysConfig(MethodConfig):
    model_type = "vlphys_contrast_phys"
    title = "Contrast-Phys"
    settings_class = ContrastPhysSettings


class ContrastPhysModel(ClipNetwork):
    config_class = ContrastPhysConfig

    def __init__(self, config: ContrastPhysConfig) -> None:
        super().__init__(config)
        self.physnet = InterpolatingPhysNet(self.settings.width, "nearest", self.settings.parts)
        self.post_init()

    @property
    def processor(self) -> ClipProcessor:
        usual = super().processor
        is_large = self.settings.framing != "aligned"
        return replace(usual, hop_frames=usual.clip_frames - LARGE_CROP_OVERLAP) if is_large else usual

    def forward(self, clips: Tensor) -> PulseOutput:
        return PulseOutput(waveform=self.physnet(self.volumes(clips)))


def contrast(spectra: Tensor, others: Tensor, counted: Tensor, same_samples: bool) -> Tensor:
    """The mean squared distance of (clips, samples, bins) spectra to `others` of their clip, less that to the rest.

    Args:
        counted: (clips,) true for the clips of `others` that take part.
        same_samples: Whether `others` are the spectra themselves, so that each sample's distance to itself is left out.
    """
    means = [x.mean(1) for x in (spectra, others)]
    squares = [x.square().sum(-1).mean(1) for x in (spectra, others)]
    distances = (squares[0][:, None] + squares[1] - 2 * dot_products(*means)) / spectra.shape[-1]
    own, samples = torch.eye(len(spectra), dtype=torch.bool, device=spectra.device), spectra.shape[1]
    near = mean_where(distances, own & counted) * (samples / (samples - 1) if same_samples else 1)
    return near - mean_where(distances, ~own & counted)


class ContrastPhysObjective(VariedSpeedObjective):
    config_class = ContrastPhysConfig

    def __init__(self, config: ContrastPhysConfig) -> None:
        super().__init__(config)
        self.network = ContrastPhysModel(config)
        self.post_init()

    def losses(self, clips: Tensor, ppg: Tensor) -> dict[str, Tensor]:
        clips, ppg = self.at_random_speeds(clips, ppg)
        parts = self.network.physnet.parts(self.network.volumes(clips))
        spectra = self._sampled_spectra(
            torch.cat([parts, parts.mean(1, True)], 1) if self.settings.with_mean else parts
        )
        labelled = usable_labels(ppg)
        loss = contrast(spectra, spectra, torch.ones_like(labelled), same_samples=True)
        if self.settings.trains_with_labels:
            true = self._sampled_spectra(ppg.nan_to_num()[:, None])
            loss = loss + contrast(spectra, true, labelled, same_samples=False)
        return {"contrastive": loss}

    def _sampled_spectra(self, waveforms: Tensor) -> Tensor:
        """(batch, parts, time) to (batch, parts * views, bins), from windows at random times."""
        windows = waveforms.unfold(-1, self.settings.view_frames, 1)
        starts = torch.randint(windows.shape[2], (*windows.shape[:2], self.settings.views, 1))
        chosen = windows.take_along_dim(starts.to(windows.device), dim=2).flatten(1, 2)
        return spectrum(chosen, BAND_HZ, size=self.settings.view_frames)[1]


def convert_published(checkpoint: Path, output: Path) -> None:
    """Write a folder that `--model` takes. Every weight of the file must fit, and none may be missing."""
    if output.exists() and any(output.iterdir()):
        raise VlphysError(f"{output}: is not empty; choose a new folder")
    paper = ContrastPhysSettings.presets["paper"] | {"preset": "paper", "framing": "fixed"}
    settings = {field.name: paper.get(field.name, field.default) for field in fields(ContrastPhysSettings)}
    model = ContrastPhysModel(ContrastPhysConfig(settings=settings, record=RECORD | {"version": __version__}))
    own, given = model.physnet.state_dict(), {}
    for key, weight in ResearchFile(checkpoint, None).weights.items():
        name = _own_name(key)
        weight = weight.movedim(2, -1) if weight.ndim == 5 else weight  # their time axis comes first
        given[name] = weight.flatten(2) if name == "to_waveform.weight" else weight
    faults = {
        "missing": own.keys() - given.keys(),
        "unexpected": given.keys() - own.keys(),
        "misshapen": {key for key in own.keys() & given.keys() if own[key].shape != given[key].shape},
    }
    if problems := [f"{kind} weights: {name_some(keys, 3)}" for kind, keys in faults.items() if keys]:
        raise VlphysError(f"{checkpoint}: is not a checkpoint of Contrast-Phys; {'; '.join(problems)}")
    model.physnet.load_state_dict(given)
    with staged(output) as scratch:
        model.save_pretrained(scratch)


def _own_name(key: str) -> str:
    if not (match := re.fullmatch(r"(\w+)\.(\d)\.(\w+)", key)):
        return key
    block, layer, kind = match.groups()
    if block in ENCODERS and layer in ENCODER_LAYERS:
        return f"encoder.{ENCODERS.index(block)}.{ENCODER_LAYERS[layer]}.{kind}"
    if block in BLOCKS:
        return f"{BLOCKS[block]}.{layer}.{kind}"
    return f"to_waveform.{kind}" if (block, layer) == ("end", "1") else key


register_method("contrast_phys", ContrastPhysModel, ContrastPhysObjective)
