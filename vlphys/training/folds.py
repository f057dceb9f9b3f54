"""Cross-validation: a run for each fold, and their test windows pooled."""

import logging
from dataclasses import asdict
from pathlib import Path

from ..evaluation.metrics import summarise
from ..evaluation.window_table import read_windows, write_windows
from ..modeling.settings import require
from ..utils.files import read_json, write_json
from ..utils.parallel import cluster_executor, using_executor
from ..vitals.readings import reading_of
from .plan import RunPlan, preset_notices, resolve_plan
from .preflight import agree_on_folds_folder
from .run import mark_as_run, run
from .run_folder import RUN_FORMAT, WHOLE_MARK

logger = logging.getLogger(__name__)

SHARED_WITH_FOLDS = ("window_s", "hop_s", "per", "band_hz", "seed", "versions")


def run_plan(plan: RunPlan) -> Path:
    """One run, or one for each fold. Gives its folder."""
    resumes = plan.training.resume_from_checkpoint
    if plan.run.is_trial and not resumes and (flags := plan.settings.trial_flags(plan.chosen)):
        plan = resolve_plan(plan.method.name, plan.chosen | flags, None, plan.peft_config, plan.callbacks)
    for notice in [] if resumes else preset_notices(plan):
        logger.info(notice)
    with cluster_executor(plan.run.cluster) as executor, using_executor(executor):
        return run_folds(plan) if plan.run.folds and not plan.run.fold else run(plan)


def run_folds(plan: RunPlan) -> Path:
    """Train `fold-1`, `fold-2`, ... in the run's folder. On resuming, finished folds are kept."""
    require(not plan.training.push_to_hub, "--push_to_hub: each fold is its own model; choose one with --fold")
    folder, resuming = agree_on_folds_folder(plan), bool(plan.training.resume_from_checkpoint)
    if plan.training.process_index == 0:
        mark_as_run(plan, folder)
        (folder / "metrics.json").unlink(missing_ok=True)
    folds = [folder / f"fold-{number}" for number in range(1, (plan.run.folds or 0) + 1)]
    for number, fold in enumerate(folds, start=1):
        if resuming and (fold / "metrics.json").is_file():
            continue
        logger.info("Fold %d of %d", number, len(folds))
        resumes = resuming and any(fold.rglob(WHOLE_MARK))
        own = {"fold": number, "output_dir": str(fold), "overwrite_output_dir": not resumes}
        own["resume_from_checkpoint"] = "latest" if resumes else None
        # A resumed study gives its later folds the settings of its earlier ones, whatever the presets are now.
        used = {name: value for name, value in asdict(plan.settings).items() if name not in plan.settings.unused}
        flags = plan.defaults | plan.chosen | used if resuming and not plan.stages else plan.chosen
        run(resolve_plan(plan.method.name, flags | own, None, plan.peft_config, plan.callbacks))
    if plan.training.process_index == 0:
        _pool(folder, folds)
    return folder


def _pool(folder: Path, folds: list[Path]) -> None:
    scored = [recording for fold in folds for recording in read_windows(fold / "windows.csv")]
    each = {fold.name: read_json(fold / "metrics.json") for fold in folds}
    first = each[folds[0].name]
    pooled = summarise(scored, first["seed"]) | {name: first[name] for name in SHARED_WITH_FOLDS}
    pooled["reading"] = " and ".join(sorted(set(map(reading_of, each.values()))))  # folds may be of two releases
    pooled["folds"] = {
        name: {key: scores[key] for key in ("mae_bpm", "skipped", "unscored")} for name, scores in each.items()
    }
    pooled["learned"] = all(scores.get("learned", True) for scores in each.values())
    write_windows(scored, folder / "windows.csv")
    write_json(folder / "metrics.json", {"format_version": RUN_FORMAT, **pooled})
    if scored:
        logger.info("All folds, %d windows: MAE %.2f bpm", pooled["windows"], pooled["mae_bpm"])
