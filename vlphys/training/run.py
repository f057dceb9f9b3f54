"""A run, or one for each fold, from flags to a scored and published checkpoint. Every method takes this path."""

import logging
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
import transformers

from .. import __version__
from ..compat import reading_of
from ..data.splits import SPLIT_FORMAT
from ..evaluation.evaluate import read_window_table, write_window_table
from ..evaluation.metrics import summarise
from ..modeling.base import Objective
from ..modeling.card import passed_down
from ..modeling.loading import load_objective
from ..modeling.publishing import publish
from ..modeling.settings import require
from ..prediction.estimators import BUNDLED_MODELS
from ..utils.errors import VlphysError, counted
from ..utils.files import read_json, write_json
from ..utils.parallel import cluster_executor, using_executor
from . import preflight
from .fitting import fit
from .plan import RunPlan, resolve_plan
from .preflight import agree_on_folds_folder
from .pseudo_labels import load_teacher
from .results import log_results, write_results
from .run_data import RunData, extract_faces, find_data
from .run_folder import RUN_FILE, RUN_FORMAT, STAGES, WHOLE_MARK, clear_run

logger = logging.getLogger(__name__)


SHARED_WITH_FOLDS = ("window_s", "hop_s", "per", "band_hz", "seed", "versions")


def run(plan: RunPlan) -> Path:
    """Train, save, score and perhaps push. Whatever can be refused is refused before any video is decoded."""
    is_main = plan.training.process_index == 0
    folder, checkpoint = preflight.agree_on_folder(plan)
    hub_id = preflight.checked_hub_id(plan, folder) if plan.training.push_to_hub else None
    preflight.check_trackers(plan.training)
    stages = _stages_left(plan, folder, checkpoint)
    transformers.set_seed(plan.training.seed)
    if checkpoint:
        preflight.check_same_settings(plan, checkpoint)
    objective = _reopen(stages[0][0], checkpoint) if checkpoint else build_objective(stages[0][0])
    if objective.settings.needs_pseudo_labels and not checkpoint:
        load_teacher(objective)  # to refuse one that cannot serve

    if is_main and plan.run.data is None:
        mark_as_run(plan, folder)  # generated data goes into it
    data = find_data(plan, objective.processor, folder)
    extract_faces(data, plan, objective.needed_frames)
    if checkpoint:
        preflight.check_same_split(data, checkpoint)
    if is_main:
        if plan.run.overwrite_output_dir:
            clear_run(folder)
        mark_as_run(plan, folder)
        write_json(
            folder / "split.json", {"format_version": SPLIT_FORMAT, **asdict(data.split), "labelled": data.labelled}
        )

    record, seconds = objective.config.record | _record(plan, data, hub_id), 0.0
    for number, (stage, stage_folder) in enumerate(stages):
        if plan.stages:
            logger.info("Stage: %s", stage.chosen["stage"])
        if number:
            objective = type(objective).build_from(objective.cpu(), stage.settings)
        objective.config.record = dict(record)
        trainer, sources, facts = fit(stage, objective, data, stage_folder, None if number else checkpoint)
        seconds += facts["training_s"]
        if is_main:
            write_results(data, sources, stage, stage_folder, facts | {"training_s": seconds})
            log_results(trainer, stage_folder)
    logger.info("Saved to %s", folder)
    if is_main and plan.settings.trains and not (metrics := read_json(folder / "metrics.json"))["learned"]:
        logger.warning("Warning: this run has not learned: %s", metrics["learning"]["verdict"])
    if hub_id:
        _push(plan.training, folder, hub_id, plan.run.publish_names)
    return folder


def _stages_left(plan: RunPlan, folder: Path, checkpoint: Path | None) -> list[tuple[RunPlan, Path]]:
    """Each stage with its folder, from the checkpoint's stage on. The last one fills the run's own folder."""
    *earlier, last = plan.stages or [plan]
    stages = [*((stage, folder / STAGES / stage.chosen["stage"]) for stage in earlier), (last, folder)]
    if checkpoint is None:
        return stages
    names = [stage.chosen["stage"] for stage in earlier]
    in_earlier_stage = not (checkpoint.parent / RUN_FILE).is_file() and checkpoint.parent.name in names
    return stages[names.index(checkpoint.parent.name) :] if in_earlier_stage else stages[-1:]


def _reopen(plan: RunPlan, checkpoint: Path) -> Objective:
    """From the run's own files where they suffice, since what it started from may have changed or gone."""
    transformers.utils.logging.disable_progress_bar()
    for folder in (checkpoint, checkpoint.parent / "adapter" / "base"):
        if (folder / "model.safetensors").is_file() and (folder / "config.json").is_file():
            objective = plan.method.objective_class.from_pretrained(folder).train()
            with torch.device("meta"):  # loading thaws every weight, and a new model knows which are frozen
                frozen = {
                    name for name, p in type(objective)(objective.config).named_parameters() if not p.requires_grad
                }
            for name, parameter in objective.named_parameters():
                parameter.requires_grad_(name not in frozen)
                parameter.data = parameter.data.clone()  # a weight that is mapped from its file rounds differently
            return objective
    return build_objective(plan)


def build_objective(plan: RunPlan) -> Objective:
    """The model as it is before the first step."""
    transformers.utils.logging.disable_progress_bar()  # that of writing weights
    objective_class, source = plan.method.objective_class, plan.settings.init_from
    if source is None:
        return objective_class.build(plan.settings)
    earlier = load_objective(source)
    objective = objective_class.build_from(earlier, plan.settings)
    is_folder, before = Path(source).expanduser().is_dir(), earlier.config.record
    name = Path(source).expanduser().resolve().name if is_folder else source
    objective.config.record = {
        "base_model": f"{name}, trained on {before.get('data', 'no data')}",
        "hub_bases": before.get("hub_bases", []) if is_folder or source in BUNDLED_MODELS else [name.partition("@")[0]],
        **passed_down(before),
    }
    return objective


def mark_as_run(plan: RunPlan, folder: Path) -> None:
    chosen = {name: value for name, value in plan.chosen.items() if name != "hub_token"}
    defaults = {stage.chosen.get("stage", ""): stage.defaults for stage in plan.stages or [plan]}
    content = {"method": plan.method.name, "settings": asdict(plan.settings), "flags": chosen, "defaults": defaults}
    write_json(folder / RUN_FILE, {"format_version": RUN_FORMAT, "version": __version__, **content})


def _record(plan: RunPlan, data: RunData, hub_id: str | None) -> dict[str, Any]:
    counts = {"simulated recordings": plan.run.simulated, "rendered videos": plan.run.rendered}
    simulated = " and ".join(f"{count} {kind}" for kind, count in counts.items() if count)
    labels = [f"those of {counted(len(data.labelled), 'subject')}"] if data.labelled else []
    is_target = plan.settings.trains_with_labels or plan.settings.needs_pseudo_labels
    labels += ["the synthetic pulses of the simulation"] if simulated and is_target else []
    return {
        "version": __version__,
        "data": " and ".join(filter(None, [data.corpus.title, simulated])),
        "sources": data.named_sources,
        "terms": data.corpus.terms,
        "split": {part: getattr(data.split, part) for part in ("train", "validation", "test")},
        "labels": " and ".join(labels) or "none",
        "trained_on_test_video": plan.run.train_on_test,
        "seed": plan.training.seed,
        "hub_id": hub_id,
    }


def _push(arguments: Any, folder: Path, hub_id: str, publish_names: bool) -> None:
    options = {"private": arguments.hub_private_repo, "token": arguments.hub_token, "revision": arguments.hub_revision}
    try:
        logger.info("Pushed: %s", publish(folder, hub_id, publish_names, **options))
    except VlphysError as error:
        raise VlphysError(
            f"{error}; the run is whole in {folder}: retry with `vlphys push {folder} {hub_id}`"
        ) from error


def run_plan(plan: RunPlan) -> Path:
    """One run, or one for each fold. Gives its folder."""
    resumes = plan.training.resume_from_checkpoint
    if plan.run.is_trial and not resumes and (flags := plan.settings.trial_flags(plan.chosen)):
        warnings = [notice for notice in plan.notices if notice.startswith("Warning")]
        plan = resolve_plan(plan.method.name, plan.chosen | flags, None, plan.peft_config, plan.callbacks)
        plan.notices[:] = dict.fromkeys(warnings + plan.notices)
    log_notices(plan)
    with cluster_executor(plan.run.cluster) as executor, using_executor(executor):
        return run_folds(plan) if plan.run.folds and not plan.run.fold else run(plan)


def log_notices(plan: RunPlan) -> None:
    for notice in plan.notices:
        logger.log(logging.WARNING if notice.startswith("Warning") else logging.INFO, notice)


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
    scored = [recording for fold in folds for recording in read_window_table(fold / "windows.csv")]
    each = {fold.name: read_json(fold / "metrics.json") for fold in folds}
    first = each[folds[0].name]
    pooled = summarise(scored, first["seed"]) | {name: first[name] for name in SHARED_WITH_FOLDS}
    pooled["reading"] = " and ".join(sorted(set(map(reading_of, each.values()))))  # folds may be of two releases
    pooled["folds"] = {
        name: {key: scores[key] for key in ("mae_bpm", "skipped", "unscored")} for name, scores in each.items()
    }
    pooled["learned"] = all(scores.get("learned", True) for scores in each.values())
    write_window_table(scored, folder / "windows.csv")
    write_json(folder / "metrics.json", {"format_version": RUN_FORMAT, **pooled})
    if scored:
        logger.info("All folds, %d windows: MAE %.2f bpm", pooled["windows"], pooled["mae_bpm"])
