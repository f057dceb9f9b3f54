"""Pushing a run to the Hub without anything that belongs to the computer or the subjects it was trained on."""

import os
import re
import shutil
import tempfile
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any

from transformers import AutoConfig

from ..utils.errors import VlphysError
from ..utils.files import read_json, write_json
from ..utils.hub import push_folder
from .card import model_card

# An allow-list, so that no video, face or label (nor a plot of them) can leave the machine.
_CHECKPOINT_FILES = ["config.json", "model*.safetensors", "model.safetensors.index.json", "tokenizer/*"]
PUSHED = [
    *_CHECKPOINT_FILES,
    "adapter/adapter_*",
    *[f"{folder}/{name}" for folder in ("adapter", "adapter/base") for name in _CHECKPOINT_FILES],
]
WITH_PATHS = ("config.json", "adapter_config.json", "tokenizer_config.json")


def publish(folder: Path, repo_id: str, publish_names: bool = False, **options: Any) -> str:
    """Upload a run's checkpoint, adapter and card in one commit, and return the commit's address.

    Local paths are cut to their last part. Subjects are counted and not named, unless `publish_names` is set.
    """
    if not (folder / "config.json").is_file():
        raise VlphysError(f"{folder}: holds no config.json; give the folder of a finished run")
    with tempfile.TemporaryDirectory() as scratch:
        for path in {path for pattern in PUSHED for path in folder.glob(pattern) if path.is_file()}:
            (target := Path(scratch, path.relative_to(folder))).parent.mkdir(parents=True, exist_ok=True)
            if path.name in WITH_PATHS:
                write_json(target, _public(read_json(path), repo_id, publish_names))
            else:
                _link_or_copy(path, target)
        card = _public_card(folder, Path(scratch), repo_id, publish_names)
        Path(scratch, "README.md").write_text(card, encoding="utf-8")
        return push_folder(Path(scratch), repo_id, replaced=PUSHED, **options)


def _public(content: dict[str, Any], repo_id: str, publish_names: bool) -> dict[str, Any]:
    record = content.get("record", {})
    record["hub_id"] = repo_id
    if not publish_names and "split" in record:
        record["people"] = {part: len(subjects) for part, subjects in record.pop("split").items()}
        record.pop("sources", None)
    return _without_paths(content)


def _without_paths(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_paths(item) for key, item in value.items()}
    if isinstance(value, str) and (PurePosixPath(value).is_absolute() or PureWindowsPath(value).is_absolute()):
        return PureWindowsPath(value).name
    return PureWindowsPath(value).name if isinstance(value, str) and value.startswith(("~", "../", "./")) else value


def _public_card(folder: Path, public: Path, repo_id: str, publish_names: bool) -> str:
    """A card that was edited stays as it is, but for the model's id and the subjects' names."""
    own, config = folder / "README.md", AutoConfig.from_pretrained(folder)
    if not own.is_file() or (text := own.read_text(encoding="utf-8")) == model_card(config):
        return model_card(AutoConfig.from_pretrained(public))
    earlier_id = re.escape(config.record.get("hub_id") or "FOLDER")
    text = re.sub(rf'(--model |--lfa |pipeline\("){earlier_id}(?![\w./-])', lambda found: found[1] + repo_id, text)
    return text if publish_names else re.sub(r"(?m)^(\| *\w+ subjects *\| *\d+): .*$", r"\1 |", text)


def _link_or_copy(source: Path, target: Path) -> None:
    try:
        os.symlink(source.resolve(), target)
    except OSError:  # Windows allows links only to some users
        shutil.copyfile(source, target)
