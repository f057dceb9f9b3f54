"""What is settled or refused before a run does any work."""

from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from accelerate.utils import broadcast_object_list

from ..modeling.settings import require
from ..utils.errors import VlphysError, first_line
from ..utils.files import read_json
from ..utils.hub import check_login
from .plan import RunPlan
from .run_data import RunData
from .run_folder import RUN_FILE, claim_folder, find_resume_point, run_of


def agree_on_folder(plan: RunPlan) -> tuple[Path, Path | None]:
    """The run's folder and the checkpoint to resume from."""
    asked, resume, name = (
        plan.chosen.get("output_dir"),
        plan.training.resume_from_checkpoint,
        str(plan.training.run_name),
    )

    def decide() -> tuple[Path, Path | None]:
        checkpoint = find_resume_point(str(resume), Path(asked or Path("runs", name))) if resume else None
        if checkpoint and (asked is None or Path(asked).resolve() == run_of(checkpoint).resolve()):
            return run_of(checkpoint), checkpoint
        return claim_folder(asked, name, plan.run.overwrite_output_dir), checkpoint

    return _as_the_first_process_sees(plan, decide)


def agree_on_folds_folder(plan: RunPlan) -> Path:
    reuse = plan.run.overwrite_output_dir or bool(plan.training.resume_from_checkpoint)
    return _as_the_first_process_sees(
        plan, lambda: claim_folder(plan.chosen.get("output_dir"), str(plan.training.run_name), reuse)
    )


def _as_the_first_process_sees(plan: RunPlan, decide: Callable[[], Any]) -> Any:
    answer: list[Any] = [None]
    if plan.training.process_index == 0:
        try:
            answer = [decide()]
        except VlphysError as error:
            answer = [error]
    broadcast_object_list(answer)
    if isinstance(answer[0], VlphysError):
        raise answer[0]
    return answer[0]


def checked_hub_id(plan: RunPlan, folder: Path) -> str | None:
    if plan.training.process_index != 0:
        return None
    from huggingface_hub.utils import validate_repo_id

    name = plan.training.hub_model_id or folder.resolve().name
    try:
        validate_repo_id(name)
    except ValueError as error:
        raise VlphysError(f"{name}: not a valid Hub id; give --hub_model_id user/name") from error
    user = check_login(plan.training.hub_token, name)
    return name if "/" in name else f"{user}/{name}"


def check_trackers(arguments: Any) -> None:
    from transformers.integrations import get_reporting_integration_callbacks

    try:
        for callback in get_reporting_integration_callbacks(arguments.report_to):
            callback()
    except (ValueError, RuntimeError, ImportError) as error:
        raise VlphysError(f"--report_to: {first_line(error)}") from error


def check_same_settings(plan: RunPlan, checkpoint: Path) -> None:
    """The Trainer loads what fits and ignores the rest, so other settings would resume as another model."""
    saved = read_json(run_of(checkpoint) / RUN_FILE)
    now, before = asdict(plan.settings), asdict(plan.settings.as_stored(saved["settings"]))
    changed = [f"--{name} {before[name]}" for name in saved["settings"] if now[name] != before[name]]
    if saved["flags"].get("seed", 42) != plan.training.seed:
        changed.append(f"--seed {saved['flags'].get('seed', 42)}")
    require(not changed, f"{checkpoint}: was trained with {', '.join(changed)}; resume without other flags")


def check_same_split(data: RunData, checkpoint: Path) -> None:
    saved = read_json(run_of(checkpoint) / "split.json")
    same = saved["train"] == data.split.train and saved["test"] == data.split.test
    require(same, f"{checkpoint}: was trained on other subjects; resume with the same --data and split")
