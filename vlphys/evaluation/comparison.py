"""Finished runs side by side, from the files that they wrote. No model is loaded."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..compat import reading_of
from ..utils.errors import VlphysError
from ..utils.files import read_json

logger = logging.getLogger(__name__)

NOT_COMPARED = ("output_dir", "overwrite_output_dir", "run_name", "resume_from_checkpoint", "seed", "backbone", "peft")


def compare_runs(folders: Sequence[Path]) -> list[dict[str, Any]]:
    """A row for each run. `flags` holds those that the runs do not all share, and that have no column."""
    runs = [_read(folder) for folder in folders]
    for what, values in {
        "tested on different subjects": [config["record"].get("split", {}).get("test") for _, config, _ in runs],
        "scored by different readings": [reading_of(metrics) for _, _, metrics in runs],
        "scored under different corruptions": [sorted(metrics.get("corruptions", [])) for _, _, metrics in runs],
    }.items():
        if any(value != values[0] for value in values):
            logger.warning("Warning: these runs were %s, so their scores cannot be compared", what)
    flags = [{name: value for name, value in run["flags"].items() if name not in NOT_COMPARED} for run, _, _ in runs]
    shared = [item for item in flags[0].items() if all(item in own.items() for own in flags)]
    differences = [
        " ".join(f"{name}={value}" for name, value in own.items() if (name, value) not in shared) for own in flags
    ]
    return [_row(folder, *run) | {"flags": own} for folder, run, own in zip(folders, runs, differences, strict=True)]


def _read(folder: Path) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    if not (folder / "run.json").is_file():
        raise VlphysError(f"{folder}: is not the folder of a run; `vlphys evaluate --model A B` compares any models")
    if not (folder / "metrics.json").is_file():
        raise VlphysError(f"{folder}: the run has not finished; resume it, or leave it out")
    has_model = (folder / "config.json").is_file()  # a run with folds has one in each
    config = read_json((folder if has_model else folder / "fold-1") / "config.json")
    config["record"] = config.get("record", {}) | ({} if has_model else {"split": {"test": "everyone"}})
    return read_json(folder / "run.json"), config, read_json(folder / "metrics.json")


def _row(folder: Path, run: dict[str, Any], config: dict[str, Any], metrics: dict[str, Any]) -> dict[str, Any]:
    record, conditions = config["record"], metrics.get("corruptions_mean", {})
    adapter = Path(run["settings"].get("peft") or "").name or record.get("adapter")
    weights = [*folder.glob("model*.safetensors"), *folder.glob("adapter/**/*.safetensors")]
    figures = {
        "size_mb": (sum(path.stat().st_size for path in weights) / 1e6 or None, 1),
        "training_s": (metrics.get("training_s"), 1),
        "mae_bpm": (metrics.get("mae_bpm"), 2),
        "window_r": (metrics.get("waveform", {}).get("window_r"), 3),
        "coverage": (metrics.get("coverage"), 2),
        "corruptions_mae_bpm": (conditions.get("mae_bpm"), 2),
        "corruptions_window_r": (conditions.get("window_r"), 3),
    }
    return {
        "run": str(folder),
        "method": run["method"],
        "backbone": record.get("base_model"),
        "adapter": adapter,
        "seed": record.get("seed"),
        "steps": metrics.get("steps"),
        "trainable_parameters": metrics.get("trainable_parameters"),
        **{name: None if value is None else round(value, digits) for name, (value, digits) in figures.items()},
        "reading": reading_of(metrics),
        "learned": metrics.get("learned"),
    }
