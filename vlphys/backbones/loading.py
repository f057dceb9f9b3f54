"""From a `--backbone` name to pretrained towers, and from a saved spec to empty ones."""

import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from safetensors.torch import load_file

from ..utils.errors import VlphysError
from ..utils.files import check_format, read_json
from ..utils.hub import local_folder
from ..utils.registry import Registry
from .towers import Backbone, Spec, TextTower, Tower, linear
from .transformers_loading import LOADERS, check_text_encoder, load_bert

PAIR_FORMAT = 1  # of a folder with vision/, text/ and, from `vlphys convert`, backbone.json and projections
HINT = "give a folder, or use `--backbone tiny`, which needs no download"

TRANSFORMERS_TOWERS = {
    "vit": {"vit": "ViTTower", "bert": "BertTower"},
    "dinov2": {"dinov2": "Dinov2Tower"},
    "beit": {"beit": "BeitTower"},
    "clip": {"clip": "ClipTower", "clip_text": "ClipTextTower"},
    "siglip": {"siglip": "SiglipTower", "siglip_text": "SiglipTextTower"},
    "blip": {"blip": "BlipTower", "blip_text": "BlipTextTower"},
    "blip-2": {"blip2": "Blip2Tower", "blip2_text": "Blip2TextTower"},
}


@dataclass(frozen=True)
class BackboneKind:
    """One kind of checkpoint.

    `load` gives the towers in a folder, or None if the folder is not of this kind.
    """

    load: Callable[[Path, str], Backbone | None]
    towers: Mapping[str, type[Tower] | str]


BACKBONES: Registry[BackboneKind] = Registry("backbone", __name__)
_FAMILIES: set[str] = set()


def register_backbone(
    name: str, load: Callable[[Path, str], Backbone | None], towers: Mapping[str, type[Tower] | str] | None = None
) -> None:
    """Make `--backbone` take another kind of checkpoint.

    Args:
        name: Of the kind, for messages.
        load: Given a folder and the name that the user gave, returns a `Backbone`, or None for another kind.
        towers: For each new `family` in its towers' specs, the class that rebuilds it; or `"module:Class"`.

    Examples:
        >>> vlphys.register_backbone("never-found", lambda folder, name: None)
    """
    towers = towers or {}
    if not callable(load):
        raise TypeError("register_backbone: `load` must be a function of a folder and a name")
    if any(not isinstance(t, str) and not (isinstance(t, type) and issubclass(t, Tower)) for t in towers.values()):
        raise TypeError("register_backbone: each tower must be a subclass of vlphys.VisionTower or vlphys.TextTower")
    if taken := _FAMILIES & towers.keys():
        raise ValueError(f"a tower family named {min(taken)!r} is registered already")
    BACKBONES.add(name, BackboneKind(load, towers))
    _FAMILIES.update(towers)


def new_tower(spec: Spec) -> Any:
    """The tower that `spec` describes, with random weights."""
    found = [kind.towers[spec["family"]] for kind in BACKBONES.values() if spec["family"] in kind.towers]
    if not found:
        raise VlphysError(f"the backbone family {spec['family']!r} is unknown; upgrade vlphys, or install its package")
    tower: Any = pkgutil.resolve_name(found[0]) if isinstance(found[0], str) else found[0]
    return tower(spec, tower.new_encoder(spec))


def load_backbone(name: str) -> Backbone:
    """The towers in a folder or Hub repository. A vision encoder alone gives a backbone with no text tower."""
    folder = download_backbone(name)
    return replace(load_folder(folder, name.partition("@")[0]), pinned=_pinned("backbone", name, folder))


def load_text_tower(name: str) -> tuple[TextTower, dict[str, str]]:
    folder = download_text_encoder(name)
    return load_bert(folder), _pinned("text_backbone", name, folder)


def download_backbone(name: str) -> Path:
    return local_folder(name, HINT, check=lambda folder: _check_backbone(folder, name))


def download_text_encoder(name: str) -> Path:
    return local_folder(name, HINT, check=lambda folder: check_text_encoder(folder, name))


def _check_backbone(folder: Path, name: str) -> None:
    """Refuse what its config rules out. A plugin's kind can be told only by loading it."""
    config, has_plugin = config_in(folder), set(BACKBONES) - {"vision-and-text-folders", "open_clip", "timm", *LOADERS}
    if has_plugin or not config or (folder / "vision").is_dir() or any(folder.glob("open_clip*")):
        return
    if "architecture" in config:
        from .timm_towers import check_timm

        check_timm(folder, name)
    elif config.get("model_type") not in LOADERS:
        raise _unknown_kind(folder, name)


def _pinned(setting: str, name: str, folder: Path) -> dict[str, str]:
    return {} if Path(name).expanduser().is_dir() else {setting: f"{name.partition('@')[0]}@{folder.name}"}


def load_folder(folder: Path, name: str) -> Backbone:
    for kind in BACKBONES.values():
        if (backbone := kind.load(folder, name)) is not None:
            return backbone
    raise _unknown_kind(folder, name)


def _unknown_kind(folder: Path, name: str) -> VlphysError:
    config = config_in(folder)
    found = f"a {config.get('model_type')!r} model" if config else "no config.json"
    return VlphysError(
        f"{name}: holds {found}; --backbone takes {', '.join(BACKBONES)} (a run's folder goes to --init_from)"
    )


def config_in(folder: Path) -> dict[str, Any]:
    return read_json(folder / "config.json") if (folder / "config.json").is_file() else {}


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


register_backbone("vision-and-text-folders", _load_pair, _in("prompt_cache", stored_prompts="StoredPromptTower"))

for _type, _towers in TRANSFORMERS_TOWERS.items():
    register_backbone(_type, partial(_load_transformers, _type), _in("transformers_towers", **_towers))

register_backbone(
    "open_clip", _load_open_clip, _in("open_clip_towers", open_clip="OpenClipTower", open_clip_text="OpenClipTextTower")
)

register_backbone(
    "timm", _load_timm, _in("timm_towers", timm="TimmTower", timm_eva="TimmEvaTower", timm_beit="TimmBeitTower")
)
