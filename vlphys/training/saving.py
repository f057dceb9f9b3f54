"""Turning a trained model into the checkpoint that a run's folder is."""

import shutil
from pathlib import Path

from ..modeling.adapters import load_adapter_folder, merged
from ..modeling.base import Objective
from ..utils.files import staged


def save_base(objective: Objective, folder: Path) -> None:
    """Keep an adapter's frozen weights, if no backbone could give them again."""
    if (base := vars(objective).get("frozen_base")) and not (folder / "adapter" / "base").is_dir():
        with staged(folder / "adapter" / "base") as scratch:
            base.save_pretrained(scratch)


def place_saved(scratch: Path, objective: Objective, folder: Path, adapted: bool) -> None:
    """Move what the Trainer wrote into `folder`; with peft, into `adapter/`, with the merged model beside it."""
    (scratch / "training_args.bin").unlink(missing_ok=True)  # a pickle; run.json holds the same
    if adapted:
        (scratch / "README.md").unlink(missing_ok=True)
        objective.config.save_pretrained(scratch)
        save_base(objective, folder)
        _move_into(scratch, folder / "adapter")
        merged(load_adapter_folder(folder / "adapter")).save_beside_adapter(scratch)
    _move_into(scratch, folder)
    if not adapted:
        shutil.rmtree(folder / "adapter", ignore_errors=True)  # that of the model which this one replaces


def _move_into(source: Path, folder: Path) -> None:
    """`config.json` comes last: a folder that has it is whole."""
    folder.mkdir(exist_ok=True)
    for path in sorted(source.iterdir(), key=lambda path: path.name == "config.json"):
        if path.is_dir():
            shutil.rmtree(folder / path.name, ignore_errors=True)
        path.replace(folder / path.name)
    source.rmdir()
