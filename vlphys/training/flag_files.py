"""`--config`: a run's flags in a YAML or JSON file."""

import json
import re
import typing
from dataclasses import fields
from pathlib import Path
from typing import Any

import yaml
from transformers import TrainingArguments

from ..modeling.settings import Flags, require
from ..utils.errors import VlphysError
from ..utils.text_files import read_text
from .arguments import RunArguments, as_type, typed_flags


class _Loader(yaml.SafeLoader):
    """YAML 1.1 takes `5e-5` for text and `off` for false, and lets a repeated key win."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        return _once_each(self.construct_pairs(node, deep=True))

    def construct_truth(self, node: Any) -> bool | str:
        return {"true": True, "false": False}.get(node.value.lower(), node.value)


_Loader.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(r"[-+]?[0-9.]*[0-9]\.?[eE][-+]?[0-9]+$"), None)
_Loader.add_constructor("tag:yaml.org,2002:bool", _Loader.construct_truth)


def read_flags(path: Path, settings_class: type) -> Flags:
    """The file's flags, checked and named as in Python. `no_text: true` and `max-steps` are understood."""
    require(path.suffix.lower() in (".yaml", ".yml", ".json"), f"--config {path}: give a .yaml or a .json file")
    require(path.expanduser().is_file(), f"--config {path}: no such file")
    text = read_text(path.expanduser())
    try:
        is_json = path.suffix.lower() == ".json"
        content = json.loads(text, object_pairs_hook=_once_each) if is_json else yaml.load(text, _Loader)
        require(isinstance(content, dict), "give a flag's name and its value on each line, as in `max_steps: 600`")
        require("config" not in content, "it cannot name another config")
        own = (RunArguments, settings_class)
        hints = {name: hint for kind in (TrainingArguments, *own) for name, hint in _hints(kind).items()}
        flags = _once_each([_as_flag(str(name), value, hints) for name, value in content.items()])
        return typed_flags(flags, own, TrainingArguments)
    except (VlphysError, yaml.YAMLError, ValueError, TypeError, RecursionError) as error:
        raise VlphysError(f"--config {path}: {' '.join(str(error).split())}") from error


def _hints(kind: Any) -> dict[str, Any]:
    """The Trainer's own hints name modules that it may not have imported, so they are taken as they are written."""
    return {f.name: f.type for f in fields(kind)} if kind is TrainingArguments else typing.get_type_hints(kind)


def _as_flag(name: str, value: Any, hints: dict[str, Any]) -> tuple[str, Any]:
    name = name.lstrip("-").replace("-", "_")
    if name not in hints and name.removeprefix("no_") in hints and isinstance(value, bool):
        name, value = name.removeprefix("no_"), not value
    if hints.get(name) is bool and str(value).lower() in ("yes", "on", "no", "off"):
        value = value.lower() in ("yes", "on")
    if hints.get(name) in (int, float, bool):
        try:
            as_type(value, hints[name])
        except TypeError as expected:
            raise VlphysError(f"{name} {value!r}: give {expected}") from None
    return name, value


def _once_each(pairs: list[tuple[str, Any]]) -> Flags:
    names = [name for name, _ in pairs]
    for name in names:
        require(names.count(name) == 1, f"{name} stands twice")
    return dict(pairs)
