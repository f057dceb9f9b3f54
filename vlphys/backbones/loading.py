"""From a `--backbone` name to pretrained towers, and from a saved spec to empty ones."""

import importlib
import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..utils.errors import VlphysError
from ..utils.files import read_json
from ..utils.hub import local_folder
from ..utils.registry import Registry
from .towers import Backbone, Spec, TextTower, Tower
from .transformers_loading import LOADERS, check_text_encoder, load_bert

PAIR_FORMAT = 1  # of a folder with vision/, text/ and, from `vlphys convert`, backbone.json and projections
HINT = "give a folder, or use `--backbone tiny`, which needs no download"


@dataclass(frozen=True)
class BackboneKind:
    """One kind of checkpoint.

    `load` gives the towers in a folder, or None if the folder is not of this kind.
    """

    load: Callable[[Path, str], Backbone | None]
    towers: Mapping[str, type[Tower] | str]


BACKBONES: Registry[BackboneKind] = Registry("backbone", "vlphys.backbones.built_in")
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
    importlib.import_module(".built_in", __package__)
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
