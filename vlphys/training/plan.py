"""From the flags that were chosen, in Python or in a shell, to everything that a run is told."""

import logging
import multiprocessing
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
from accelerate.state import PartialState
from transformers import TrainingArguments

from ..modeling.adapters import GIVEN_AS_OBJECT
from ..modeling.loading import find_checkpoint, load_settings
from ..modeling.registry import METHODS, Method
from ..modeling.settings import Flags, MethodSettings, is_on, require
from ..prediction.estimators import BUNDLED, SIMULATED
from ..utils.errors import VlphysError, first_line
from ..utils.files import check_format, read_json
from .arguments import PROTOCOLS, RunArguments, read_flags, typed_flags, use_one_gpu
from .run_folder import RUN_FILE, RUN_FORMAT, find_resume_point, run_of

logger = logging.getLogger(__name__)

TRAINER_DEFAULTS = {
    "logging_steps": 50,
    "save_steps": 250,
    "save_total_limit": 2,
    "ddp_find_unused_parameters": True,  # a tower may have parts that only other tasks use
    "ddp_timeout": 7 * 86_400,  # the other processes wait while the first one tracks and scores
}
NOT_RESUMED = ("output_dir", "overwrite_output_dir", "resume_from_checkpoint", "push_to_hub", "cluster")


@dataclass(frozen=True)
class RunPlan:
    """All that a run is told.

    `chosen` holds the user's and the recipe's flags, and `defaults` a preset's for the Trainer.
    """

    method: Method
    settings: MethodSettings
    run: RunArguments
    training: TrainingArguments
    chosen: Flags
    defaults: Flags
    stages: list["RunPlan"] = field(default_factory=list)  # these run in its place
    peft_config: Any = None
    callbacks: Sequence[Any] = ()


def resolve_plan(
    method_name: str, given: Flags, recipe: Flags | None = None, peft_config: Any = None, callbacks: Sequence[Any] = ()
) -> RunPlan:
    """Each layer wins over the one before: presets, the settings of `init_from`, the recipe, `config`, the flags.

    A run that is resumed takes its own stored flags and settings in place of the first three.
    """
    method = METHODS.named(method_name)
    if "config" in given:
        given = dict(given)
        if path := given.pop("config"):
            given = _with_recipe(given, read_flags(Path(path), method.settings_class))
    chosen = _with_recipe(given, recipe or {})
    if peft_config is not None and hasattr(method.settings_class, "peft"):
        require(chosen.get("peft") in (None, GIVEN_AS_OBJECT), "peft and peft_config contradict; give one")
        chosen["peft"] = GIVEN_AS_OBJECT
    if chosen.get("init_from") == BUNDLED and _needs_simulated(chosen):
        logger.warning("Starting from `%s`, the built-in model with the tiny backbone that these flags need", SIMULATED)
        chosen["init_from"] = SIMULATED
    stored = _stored_run(chosen, method)
    if stored:
        kept = {name: value for name, value in stored["flags"].items() if name not in NOT_RESUMED}
        chosen = _with_recipe({name: chosen[name] for name in chosen if name in given or name == "run_name"}, kept)
    if needed := [f"--{name}" for name, value in chosen.items() if value is ...]:
        raise VlphysError(f"this recipe needs {' and '.join(needed)}")
    chosen = typed_flags(chosen, (RunArguments, method.settings_class), TrainingArguments)
    require(chosen.get("peft") != GIVEN_AS_OBJECT or peft_config, "this run needs its peft_config, from Python")

    def plan_of(flags: Flags, stages: list[RunPlan]) -> RunPlan:
        return RunPlan(method, *_resolve(method, flags, stored), stages, peft_config, callbacks)

    plan = plan_of(chosen, [])
    plan.stages.extend(plan_of(chosen | {"stage": stage}, []) for stage in plan.settings.stages)
    return plan


def preset_notices(plan: RunPlan) -> list[str]:
    """A sentence for each preset that a flag selected, with what it changed."""
    kind, notices, values = plan.method.settings_class, [], asdict(plan.settings) | plan.defaults
    selected = kind.selected_presets(asdict(plan.settings) | plan.chosen if plan.settings.init_from else plan.chosen)
    given = kind.values_of(selected)
    final = given | kind.final_flags(given)
    taken = {
        name: value for name, value in given.items() if name not in plan.chosen and values.get(name) == final[name]
    }
    for preset, reason in selected.items():
        without = {f.name: f.default for f in fields(kind)} | kind.values_of(selected.keys() - {preset})
        changes = ", ".join(f"{name} {value}" for name, value in taken.items() if value != without.get(name))
        notices += [f"{reason} selects the preset `{preset}`: {changes}"] if reason and changes else []
    return notices


def flags_of(arguments: TrainingArguments) -> Flags:
    """The values that differ from the Trainer's own defaults."""
    given, usual = arguments.to_dict(), TrainingArguments(use_cpu=arguments.use_cpu).to_dict()
    names = [f.name for f in fields(TrainingArguments) if f.init and f.name in given]
    flags = {name: given[name] for name in names if given[name] != usual[name]} | {"use_cpu": arguments.use_cpu}
    return flags | ({"hub_token": arguments.hub_token} if arguments.hub_token else {})  # `to_dict` hides it


def _needs_simulated(chosen: Flags) -> bool:
    """Flags that were written for the weights which `bundled` named in earlier releases."""
    is_mixing = chosen.get("head") == "mixing" or chosen.get("spectral_gate") or "head_width" in chosen
    return bool(is_mixing or chosen.get("backbone") == "tiny" or chosen.get("clip_frames", 224) % 14)


def _with_recipe(given: Flags, recipe: Flags) -> Flags:
    """A flag that is given also displaces the recipe's other ways to say the same."""
    rivals = [PROTOCOLS, ("max_steps", "num_train_epochs"), ("total_batch_size", "per_device_train_batch_size")]
    displaced = {name for group in rivals if given.keys() & set(group) for name in group}
    return {name: value for name, value in recipe.items() if value is ... or name not in displaced} | given


def _resolve(
    method: Method, chosen: Flags, stored: Flags | None
) -> tuple[MethodSettings, RunArguments, TrainingArguments, Flags, Flags]:
    own = {f.name for f in fields(method.settings_class)}
    settings_class = method.settings_class
    if stored:  # no preset of today may change what it was given then
        inherited = asdict(settings_class.as_stored(stored["settings"]))
        inherited |= stored["defaults"].get(chosen.get("stage", ""), {})
        flags = TRAINER_DEFAULTS | settings_class.resolve_flags(inherited | chosen)
        if stored["has_defaults"] and chosen.get("stage", "") in stored["defaults"]:
            flags = {name: value for name, value in flags.items() if name in TRAINER_DEFAULTS | inherited | chosen}
    else:
        inherited = _inherited_settings(method, chosen["init_from"]) if chosen.get("init_from") else {}
        flags = TRAINER_DEFAULTS | settings_class.resolve_flags(chosen, inherited)
    if "num_train_epochs" in chosen and "max_steps" not in chosen:
        flags["max_steps"] = inherited.get("max_steps", -1)
    if "per_device_train_batch_size" in chosen:
        require("total_batch_size" not in chosen, "--total_batch_size and --per_device_train_batch_size contradict")
        flags.pop("total_batch_size", None)
    if flags.get("load_best_model_at_end") and "save_steps" not in chosen:
        flags["save_steps"] = flags.get("eval_steps") or flags["logging_steps"]
    defaults = {name: value for name, value in flags.items() if name not in own and name not in chosen}

    def pick(dataclass_type: Any) -> Flags:
        return {f.name: flags[f.name] for f in fields(dataclass_type) if f.name in flags}

    settings, run = settings_class.of(pick(settings_class)), RunArguments(**pick(RunArguments))
    for name, turned_off_by in settings.unused.items():
        require(not is_on(chosen.get(name)), f"{turned_off_by} and --{name} contradict; drop one")
    settings.check()
    run.check()
    require(
        not (run.overwrite_output_dir and flags.get("resume_from_checkpoint")),
        "--overwrite_output_dir and --resume_from_checkpoint contradict; give one",
    )
    return (
        settings,
        run,
        _training_arguments({"run_name": method.name} | pick(TrainingArguments), run),
        chosen,
        defaults,
    )


def _training_arguments(flags: Flags, run: RunArguments) -> TrainingArguments:
    has_gpu = torch.cuda.is_available()  # a CPU has no core to spare for loading
    # A worker that is not forked would run the user's script again.
    forks = (multiprocessing.get_start_method(allow_none=True) or multiprocessing.get_all_start_methods()[0]) == "fork"
    loading: Flags = {"dataloader_pin_memory": has_gpu, "dataloader_num_workers": 2 * (has_gpu and forks)}
    is_chosen = flags.keys() & {"bf16", "fp16"} or os.environ.get("ACCELERATE_MIXED_PRECISION", "no") != "no"
    if run.auto_bf16 and not is_chosen:
        flags = flags | _native_bf16(bool(flags.get("use_cpu")))
    try:
        _join_processes_on_cpus(flags)
        training = TrainingArguments(**loading | flags)
    except (ValueError, TypeError, RuntimeError, ImportError) as error:
        raise VlphysError(first_line(error)) from error
    use_one_gpu(training)
    if run.total_batch_size is not None:
        shares = training.world_size * training.gradient_accumulation_steps
        require(
            run.total_batch_size > 0 and run.total_batch_size % shares == 0,
            f"--total_batch_size {run.total_batch_size}: not a multiple of {shares}, devices times accumulation steps",
        )
        training.per_device_train_batch_size = run.total_batch_size // shares
    return training


def _native_bf16(use_cpu: bool) -> Flags:
    """The Trainer's flags for bf16, or none where it would only be emulated, and so be slower."""
    if use_cpu or not torch.accelerator.is_available():
        return {"bf16": True, "use_cpu": True} if torch.cpu._is_avx512_bf16_supported() else {}
    return {"bf16": True} if torch.cuda.is_available() and torch.cuda.is_bf16_supported(False) else {}


def _join_processes_on_cpus(flags: Flags) -> None:
    """The Trainer passes its timeout on only if the processes have GPUs."""
    on_cpus = flags.get("use_cpu") or os.environ.get("ACCELERATE_USE_CPU", "").lower() == "true"
    if on_cpus and int(os.environ.get("WORLD_SIZE", 1)) > 1 and not torch.distributed.is_initialized():
        PartialState(cpu=True, backend=flags.get("ddp_backend"), timeout=timedelta(seconds=flags["ddp_timeout"]))


def _inherited_settings(method: Method, source: str) -> Flags:
    _, its_method = find_checkpoint(source)
    require(its_method is method, f"--init_from {source}: is a run of {its_method.name}, not of {method.name}")
    return load_settings(source).handed_down()


def _stored_run(chosen: Flags, method: Method) -> Flags | None:
    """The `run.json` of the run that these flags resume."""
    if not (choice := chosen.get("resume_from_checkpoint")):
        return None
    folder, checkpoint = Path(chosen.get("output_dir") or Path("runs", chosen.get("run_name", method.name))), None
    if not (chosen.get("folds") and not chosen.get("fold") and (folder / RUN_FILE).is_file()):
        folder = run_of(checkpoint := find_resume_point(str(choice), folder))
    stored = read_json(folder / RUN_FILE)
    check_format(folder, stored["format_version"], RUN_FORMAT)
    require(stored["method"] == method.name, f"{checkpoint or folder}: is a checkpoint of {stored['method']}")
    stored["has_defaults"] = "defaults" in stored
    if "defaults" not in stored:  # the first release stored none, so the presets that its settings select stand in
        stored["defaults"] = {}
        if checkpoint and checkpoint.parent == folder and "stage" not in stored["settings"]:
            stored["defaults"][""] = {"max_steps": read_json(checkpoint / "trainer_state.json")["max_steps"]}
    return stored
