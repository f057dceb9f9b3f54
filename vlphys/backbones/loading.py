"""From a `--backbone` name to pretrained towers, and from a saved spec to empty ones."""

import importlib
from pathlib import Path
from typing import Any

from safetensors.torch import load_file

from ..utils.errors import VlphysError
from ..utils.files import check_format, read_json
from ..utils.hub import local_folder
from .towers import Backbone, Spec, TextTower, linear
from .transformers_loading import LOADERS, load_bert

DEFAULT_VISION = "google/vit-base-patch16-224-in21k"
DEFAULT_TEXT = "google-bert/bert-base-uncased"
PAIR_FORMAT = 1  # of a folder with vision/, text/ and, from `vlphys convert`, backbone.json and projections
HINT = "give a folder, or use `--backbone tiny`, which needs no download"

# By module and class name, so that timm and open_clip are imported only when a tower needs them.
FAMILIES = {
    "vit": "transformers_towers.ViTTower",
    "beit": "transformers_towers.BeitTower",
    "clip": "transformers_towers.ClipTower",
    "siglip": "transformers_towers.SiglipTower",
    "blip": "transformers_towers.BlipTower",
    "blip2": "transformers_towers.Blip2Tower",
    "timm": "timm_towers.TimmTower",
    "timm_eva": "timm_towers.TimmEvaTower",
    "timm_beit": "timm_towers.TimmBeitTower",
    "open_clip": "open_clip_towers.OpenClipTower",
    "bert": "transformers_towers.BertTower",
    "clip_text": "transformers_towers.ClipTextTower",
    "siglip_text": "transformers_towers.SiglipTextTower",
    "blip_text": "transformers_towers.BlipTextTower",
    "blip2_text": "transformers_towers.Blip2TextTower",
    "open_clip_text": "open_clip_towers.OpenClipTextTower",
}


def new_tower(spec: Spec) -> Any:
    """The tower that `spec` describes, with random weights."""
    if spec["family"] not in FAMILIES:
        raise VlphysError(f"the backbone family {spec['family']!r} is unknown to this release; upgrade vlphys")
    module, name = FAMILIES[spec["family"]].split(".")
    tower = getattr(importlib.import_module(f".{module}", __package__), name)
    return tower(spec, tower.new_encoder(spec))


def load_backbone(name: str) -> Backbone:
    """The towers in a folder or Hub repository. A vision encoder alone gives a backbone with no text tower."""
    return _load_folder(local_folder(name, HINT), repo_id=name.partition("@")[0])


def load_text_tower(name: str) -> TextTower:
    return load_bert(local_folder(name, HINT))


def _load_folder(folder: Path, repo_id: str) -> Backbone:
    if (folder / "vision").is_dir():
        return _load_pair(folder)
    config = read_json(folder / "config.json") if (folder / "config.json").is_file() else {}
    if config.get("model_type") in LOADERS:
        return LOADERS[config["model_type"]](folder)
    if any(folder.glob("open_clip*")):
        from .open_clip_towers import load_open_clip

        return load_open_clip(folder, repo_id)
    if "architecture" in config:
        from .timm_towers import load_timm

        return load_timm(folder)
    found = f"a {config.get('model_type')!r} model" if config else "no config.json"
    raise VlphysError(
        f"{repo_id}: holds {found}; --backbone takes {', '.join(LOADERS)}, timm, open_clip, "
        "or a folder with vision/ and text/ (a run's folder goes to --init_from)"
    )


def _load_pair(folder: Path) -> Backbone:
    if (folder / "backbone.json").is_file():
        check_format(folder, read_json(folder / "backbone.json")["format_version"], PAIR_FORMAT)
    backbone = _load_folder(folder / "vision", str(folder / "vision"))
    if (folder / "text").is_dir():
        backbone = Backbone(backbone.vision, load_bert(folder / "text"))
    if (folder / "projections.safetensors").is_file():
        weights = load_file(folder / "projections.safetensors")
        backbone.vision_projection = linear(weights["vision.weight"], weights["vision.bias"])
        backbone.text_projection = linear(weights["text.weight"], weights["text.bias"])
    return backbone
