"""Choosing a run's folder and the checkpoint to resume from, without losing an earlier run."""

import itertools
import shutil
from pathlib import Path

from ..utils.errors import VlphysError

RUN_FORMAT = 1  # of run.json, split.json and metrics.json; later releases have only added fields
RUN_FILE = "run.json"
WHOLE_MARK = "whole"  # written last into a checkpoint's folder
GENERATED_DATA, STAGES, PICTURES, START_FILE = "data", "stages", "pictures", "start.json"
PSEUDO_LABELS = "pseudo_labels.safetensors"
_RUN_CONTENTS = (
    *("config.json", "model*.safetensors*", "README.md", "tokenizer", "adapter", "checkpoint-*", ".partial-*"),
    *("split.json", "metrics.json", "scores.png", "windows.csv", "trainer_state.json", STAGES, PICTURES, START_FILE),
    PSEUDO_LABELS,
)


def claim_folder(asked: str | None, run_name: str, overwrite: bool) -> Path:
    """The folder of a new run. With none asked for, the first free one of `runs/NAME`, `runs/NAME-2`, ..."""
    if asked is None and not overwrite:
        names = itertools.chain([run_name], (f"{run_name}-{number}" for number in itertools.count(2)))
        return next(folder for name in names if not (folder := Path("runs", name)).exists())
    folder = Path(asked or Path("runs", run_name)).expanduser()
    if folder.exists() and any(folder.iterdir()):
        if not (folder / RUN_FILE).is_file():
            raise VlphysError(f"{folder}: holds files that are not a run's; choose another --output_dir")
        if not overwrite:
            raise VlphysError(
                f"{folder}: holds an earlier run; choose another --output_dir, "
                "or add --resume_from_checkpoint latest or --overwrite_output_dir"
            )
    return folder


def clear_run(folder: Path) -> None:
    """Delete what an earlier run wrote, and nothing that its owner put there."""
    for path in [path for pattern in _RUN_CONTENTS for path in folder.glob(pattern)]:
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink()


def find_resume_point(choice: str, output_dir: Path) -> Path:
    """The checkpoint named, or the latest whole one: of `output_dir` for "latest", else of the run folder named."""
    folder = output_dir if choice.lower() in ("latest", "true") else Path(choice).expanduser()
    if (folder / WHOLE_MARK).is_file():
        return folder
    whole = [mark.parent for mark in folder.glob(f"checkpoint-*/{WHOLE_MARK}")]
    if whole:
        return max(whole, key=lambda checkpoint: int(checkpoint.name.rpartition("-")[2]))
    if earlier := list(folder.glob(f"{STAGES}/*/checkpoint-*/{WHOLE_MARK}")):
        return max(earlier, key=lambda mark: mark.stat().st_mtime_ns).parent
    raise VlphysError(f"{folder}: holds no whole checkpoint to resume from; start anew with --overwrite_output_dir")


def run_of(checkpoint: Path) -> Path:
    """The folder of the run that a checkpoint belongs to."""
    in_earlier_stage = not (checkpoint.parent / RUN_FILE).is_file() and checkpoint.absolute().parents[1].name == STAGES
    return checkpoint.absolute().parents[2] if in_earlier_stage else checkpoint.parent
