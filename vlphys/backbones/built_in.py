"""The kinds of backbone that come with vlphys. timm and open_clip are imported only when a tower needs them."""

from functools import partial
from pathlib import Path

from safetensors.torch import load_file

from ..utils.files import check_format, read_json
from .loading import PAIR_FORMAT, config_in, load_folder, register_backbone
from .towers import Backbone, linear
from .transformers_loading import LOADERS, load_bert

TRANSFORMERS_TOWERS = {
    "vit": {"vit": "ViTTower", "bert": "BertTower"},
    "dinov2": {"dinov2": "Dinov2Tower"},
    "beit": {"beit": "BeitTower"},
    "clip": {"clip": "ClipTower", "clip_text": "ClipTextTower"},
    "siglip": {"siglip": "SiglipTower", "siglip_text": "SiglipTextTower"},
    "blip": {"blip": "BlipTower", "blip_text": "BlipTextTower"},
    "blip-2": {"blip2": "Blip2Tower", "blip2_text": "Blip2TextTower"},
}


def _load_pair(folder: Path, name: str) -> Backbone | None:
    if not (folder / "vision").is_dir():
        return None
    if (folder / "backbone.json").is_file():
        check_format(folder, read_json(folder / "backbone.json")["format_version"], PAIR_FORMAT)
    backbone = load_folder(folder / "vision", str(folder / "vision"))
    if (folder / "text").is_dir():
        backbone = Backbone(backbone.vision, load_bert(folder / "text"))
    if (folder / "projections.safetensors").is_file():
        weights = load_file(folder / "projections.safetensors")
        backbone.vision_projection = linear(weights["vision.weight"], weights["vision.bias"])
        backbone.text_projection = linear(weights["text.weight"], weights["text.bias"])
    return backbone


def _load_transformers(model_type: str, folder: Path, name: str) -> Backbone | None:
    return LOADERS[model_type](folder) if config_in(folder).get("model_type") == model_type else None


def _load_open_clip(folder: Path, name: str) -> Backbone | None:
    if not any(folder.glob("open_clip*")):
        return None
    from .open_clip_towers import load_open_clip

    return load_open_clip(folder, name)


def _load_timm(folder: Path, name: str) -> Backbone | None:
    if "architecture" not in config_in(folder):
        return None
    from .timm_towers import load_timm

    return load_timm(folder)


def _in(module: str, **towers: str) -> dict[str, str]:
    return {family: f"{__package__}.{module}:{name}" for family, name in towers.items()}


register_backbone("vision-and-text-folders", _load_pair, _in("stored_prompts", stored_prompts="StoredPromptTower"))
for _type, _towers in TRANSFORMERS_TOWERS.items():
    register_backbone(_type, partial(_load_transformers, _type), _in("transformers_towers", **_towers))
register_backbone(
    "open_clip", _load_open_clip, _in("open_clip_towers", open_clip="OpenClipTower", open_clip_text="OpenClipTextTower")
)
register_backbone(
    "timm", _load_timm, _in("timm_towers", timm="TimmTower", timm_eva="TimmEvaTower", timm_beit="TimmBeitTower")
)
