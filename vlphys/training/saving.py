"""Turning a trained model into the checkpoint that a run's folder is."""

import shutil
from pathlib import Path
from typing import Any

from ..modeling.adapters import load_adapter_folder, merged
from ..modeling.base import Objective
from ..utils.files import staged


def save_base(objective: Objective, folder: Path) -> None:
    """Before an adapter is attached: keep the frozen weights if no backbone could give them again."""
    if not objective.can_rebuild_base and not (folder / "adapter" / "base").is_dir():
        with staged(folder / "adapter" / "base") as scratch:
            objective.save_pretrained(scratch)


def save_trained(trainer: Any, objective: Objective, folder: Path) -> None:
    """Write the model into `folder`; with peft, the adapter into `adapter/` and the merged model beside it.

    Every process calls this, as sharded weights are gathered from all of them.
    """
    scratch, adapted = folder / ".partial-model", trainer.model is not objective
    if trainer.is_fsdp_enabled:
        trainer.accelerator.state.fsdp_plugin.set_state_dict_type("FULL_STATE_DICT")
    trainer.save_model(str(scratch))
    if not trainer.is_world_process_zero():
        return
    (scratch / "training_args.bin").unlink(missing_ok=True)  # a pickle; run.json holds the same
    if adapted:
        (scratch / "README.md").unlink(missing_ok=True)
        objective.config.save_pretrained(scratch)
        _move_into(scratch, folder / "adapter")
        merged(load_adapter_folder(folder / "adapter")).save_pretrained(scratch)
    _move_into(scratch, folder)


def _move_into(source: Path, folder: Path) -> None:
    """`config.json` comes last: a folder that has it is whole."""
    folder.mkdir(exist_ok=True)
    for path in sorted(source.iterdir(), key=lambda path: path.name == "config.json"):
        if path.is_dir():
            shutil.rmtree(folder / path.name, ignore_errors=True)
        path.replace(folder / path.name)
    source.rmdir()
