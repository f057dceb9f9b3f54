"""The authors' published weights, as a checkpoint."""

import re
from dataclasses import asdict
from pathlib import Path

from ... import __version__
from ...backbones.research_files import ResearchFile
from ...utils.errors import VlphysError
from ...utils.files import staged
from ...utils.weights import name_some
from .config import ContrastPhysConfig, ContrastPhysSettings
from .model import ContrastPhysModel

BLOCKS = {"start": "stem", "decoder1": "decoder.0", "decoder2": "decoder.1"}
ENCODERS = ("loop1", "encoder1", "encoder2", "loop4")
ENCODER_LAYERS = {"1": "0.0", "2": "0.1", "4": "1.0", "5": "1.1"}
RECORD = {
    "base_model": "the published weights of Contrast-Phys (Sun and Li, ECCV 2022; MIT licence)",
    "data": "UBFC-rPPG, by its authors",
    "terms": "UBFC-rPPG is for research use.",
    "steps": "the authors'",
}


def convert_published(checkpoint: Path, output: Path) -> None:
    """Write a folder that `--model` takes. Every weight of the file must fit, and none may be missing."""
    if output.exists() and any(output.iterdir()):
        raise VlphysError(f"{output}: is not empty; choose a new folder")
    settings = asdict(ContrastPhysSettings(preset="paper", framing="fixed"))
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
