"""From the flags that were chosen, in Python or in a shell, to everything that a run is told.

Each of these wins over those before it:

1. The defaults, which are the fields of the method's settings, of `RunArguments` and of `TrainingArguments`, and
   `TRAINER_DEFAULTS`.
2. The preset.
3. The settings of the run that `--init_from` names, or all that a resumed run was told.
4. The recipe.
5. The file of `--config`.
6. The flags.

`_all_flags` joins them. Before it, `compat.todays_flags` completes earlier releases' command lines, with a warning.
After it, a method's `final_flags` resolves what names a file. A trial is planned again once its encoders are at hand.
"""

import multiprocessing
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
from accelerate.state import PartialState
from transformers import TrainingArguments

from .. import compat
from ..modeling.adapters import GIVEN_AS_OBJECT
from ..modeling.loading import find_checkpoint, load_settings
from ..modeling.registry import METHODS, Method
from ..modeling.settings import Flags, MethodSettings, is_on, require
from ..utils.errors import VlphysError, first_line
from ..utils.files import check_format, read_json
from .arguments import PROTOCOLS, RunArguments, read_flags, typed_flags, use_one_gpu
from .run_folder import RUN_FILE, RUN_FORMAT, find_resume_point, run_of

TRAINER_DEFAULTS = {
    "logging_steps": 50,
    "save_steps": 250,
    "save_total_limit": 2,
    "ddp_find_unused_parameters": True,  # a tower may have parts that only other tasks use
    "ddp_timeout": 7 * 86_400,  # the other processes wait while the first one tracks and scores
}
NOT_RESUMED = ("output_dir", "overwrite_output_dir", "resume_from_checkpoint", "push_to_hub", "cluster")
# Flags that say the same thing in different ways. One of them displaces all that an earlier layer has.
RIVALS = (PROTOCOLS, ("max_steps", "num_train_epochs"), ("total_batch_size", "per_device_train_batch_size"))


@dataclass(frozen=True)
class RunPlan:
    """All that a run is told.

    Attributes:
        chosen: The flags of the recipe, the config file and the user.
        defaults: The values that the preset gave to flags that are not the method's own.
        notices: What the user should know of how the flags were taken.
        stages: For a method that trains in stages, the runs that take this one's place.
    """

    method: Method
    settings: MethodSettings
    run: RunArguments
    training: TrainingArguments
    chosen: Flags
    defaults: Flags
    notices: list[str] = field(default_factory=list)
    stages: list["RunPlan"] = field(default_factory=list)
    peft_config: Any = None
    callbacks: Sequence[Any] = ()


def resolve_plan(
    method_name: str, given: Flags, recipe: Flags | None = None, peft_config: Any = None, callbacks: Sequence[Any] = ()
) -> RunPlan:
    """The plan of the `given` flags. Whatever is wrong with them is refused here."""
    method, given = METHODS.named(method_name), dict(given)
    config = read_flags(Path(path), method.settings_class) if (path := given.pop("config", None)) else {}
    given = _layered(config, given)
    chosen = _layered(recipe or {}, given)
    if stored := _stored_run(chosen, method):
        kept = {name: value for name, value in stored["flags"].items() if name not in NOT_RESUMED}
        chosen = _layered(kept, {name: chosen[name] for name in chosen if name in given or name == "run_name"})
    if peft_config is not None and hasattr(method.settings_class, "peft"):
        require(chosen.get("peft") in (None, GIVEN_AS_OBJECT), "peft and peft_config contradict; give one")
        chosen["peft"] = GIVEN_AS_OBJECT
    require(chosen.get("peft") != GIVEN_AS_OBJECT or peft_config, "this run needs its peft_config, from Python")
    if needed := [f"--{name}" for name, value in chosen.items() if value is ...]:
        raise VlphysError(f"this recipe needs {' and '.join(needed)}")
    chosen = typed_flags(chosen, (RunArguments, method.settings_class), TrainingArguments)
    added = {}
    if method.name == "vlphys":
        settings = stored and asdict(method.settings_class.as_stored(stored["settings"]))
        added = compat.todays_flags(chosen, settings, load_settings)

    def plan_of(flags: Flags) -> RunPlan:
        return replace(
            _plan(method, flags, _all_flags(method, flags, stored)), peft_config=peft_config, callbacks=callbacks
        )

    plan = plan_of(chosen | added)
    plan.stages.extend(plan_of(chosen | {"stage": stage}) for stage in plan.settings.stages)
    if not stored:
        plan.notices.extend(_notices(plan, given, added))
    return plan


def _all_flags(method: Method, chosen: Flags, stored: Flags | None) -> Flags:
    kind, stage = method.settings_class, chosen.get("stage", "")
    if stored:
        earlier = asdict(kind.as_stored(stored["settings"])) | stored["defaults"].get(stage, {})
    else:
        earlier = _inherited_settings(method, chosen)
    if stored and stage in stored["defaults"]:
        preset = {}  # no preset of today may change what the run was given then
    elif compat.uses_released_hooks(kind):
        preset, earlier = kind.resolve_flags(chosen, earlier), {}
    else:
        preset = kind.preset_flags(earlier | chosen)
    flags = _layered(TRAINER_DEFAULTS, preset, earlier, chosen)
    if flags.get("load_best_model_at_end") and "save_steps" not in chosen:
        flags["save_steps"] = flags.get("eval_steps") or flags["logging_steps"]
    return flags | kind.final_flags(flags)


def _layered(*layers: Flags) -> Flags:
    """Each layer wins over those before it. A recipe's `...`, which demands a flag, is never displaced."""
    flags: Flags = {}
    for layer in layers:
        displaced = {name for group in RIVALS if layer.keys() & set(group) for name in group}
        flags = {name: value for name, value in flags.items() if value is ... or name not in displaced} | layer
    return flags


def _inherited_settings(method: Method, chosen: Flags) -> Flags:
    if not (source := chosen.get("init_from")):
        return {}
    _, its_method = find_checkpoint(source)
    require(its_method is method, f"--init_from {source}: is a run of {its_method.name}, not of {method.name}")
    settings = load_settings(source).handed_down()
    if chosen.get("preset") in (None, settings.get("preset")) or _misfits(method, chosen["preset"], settings):
        return settings
    return {name: value for name, value in settings.items() if not name.endswith("_weight")}  # the preset's losses win


def _misfits(method: Method, preset: str, earlier: Flags) -> list[str]:
    """The settings in which a preset has another model than an earlier run has. Weights of losses do not count."""
    values = method.settings_class.presets.get(preset, {})
    return [name for name in values if earlier.get(name, values[name]) != values[name] and not name.endswith("_weight")]


def _plan(method: Method, chosen: Flags, flags: Flags) -> RunPlan:
    def pick(dataclass_type: Any) -> Flags:
        return {f.name: flags[f.name] for f in fields(dataclass_type) if f.name in flags}

    own = pick(method.settings_class)
    settings, run = method.settings_class.of(own), RunArguments(**pick(RunArguments))
    for name, turned_off_by in settings.unused.items():
        require(not is_on(chosen.get(name)), f"{turned_off_by} and --{name} contradict; drop one")
    for first, second in (RIVALS[-1], ("overwrite_output_dir", "resume_from_checkpoint")):
        require(not (chosen.get(first) and chosen.get(second)), f"--{first} and --{second} contradict; give one")
    settings.check()
    run.check()
    training = _training_arguments({"run_name": method.name} | pick(TrainingArguments), run)
    defaults = {name: value for name, value in flags.items() if name not in own and name not in chosen}
    return RunPlan(method, settings, run, training, chosen, defaults)


def _notices(plan: RunPlan, given: Flags, added: Flags) -> list[str]:
    """Of flags that were added or have no effect, and of the preset's values that other flags changed."""
    notices, preset = [], getattr(plan.settings, "preset", "default")
    if added:
        words = " ".join(f"--{name} {value}" for name, value in added.items())
        notices.append(f"Warning: these flags go with {words}, which is taken. Give that to each run that you compare")
    idle = plan.settings.idle | plan.run.idle
    if given.get("max_steps", -1) >= 0:
        idle["num_train_epochs"] = "--max_steps"
    notices += [f"Warning: --{name} has no effect with {cause}" for name, cause in idle.items() if name in given]
    if plan.settings.init_from and "preset" in given:
        earlier = load_settings(plan.settings.init_from).handed_down()
        if earlier["preset"] != preset and (kept := _misfits(plan.method, preset, earlier)):
            notices.append(f"Warning: --init_from keeps its own {', '.join(kept)} and losses, in spite of --preset")
    if suited := _suited_values(plan, preset):
        words = ", ".join(f"{name} {value}" for name, value in suited.items())
        notices.append(f"For these flags, the preset `{preset}` takes {words}")
    return notices


def _suited_values(plan: RunPlan, preset: str) -> Flags:
    """The values that the run took from its preset, where they differ from those of a plain run on a dataset."""
    kind, settings = plan.method.settings_class, asdict(plan.settings)
    plain = {f.name: f.default for f in fields(kind)} | kind.preset_flags({"preset": preset, "data": "DIR"})
    suited = kind.preset_flags(settings | plan.chosen if plan.settings.init_from else plan.chosen)
    taken = {name: value for name, value in (settings | plan.defaults).items() if name not in plan.chosen}
    return {
        name: taken[name] for name in suited if name in taken and plain.get(name) not in (suited[name], taken[name])
    }


def flags_of(arguments: TrainingArguments) -> Flags:
    """The values that differ from the Trainer's own defaults."""
    given, usual = arguments.to_dict(), TrainingArguments(use_cpu=arguments.use_cpu).to_dict()
    names = [f.name for f in fields(TrainingArguments) if f.init and f.name in given]
    flags = {name: given[name] for name in names if given[name] != usual[name]} | {"use_cpu": arguments.use_cpu}
    return flags | ({"hub_token": arguments.hub_token} if arguments.hub_token else {})  # `to_dict` hides it


def _training_arguments(flags: Flags, run: RunArguments) -> TrainingArguments:
    has_gpu = torch.cuda.is_available()  # a CPU has no core to spare for loading
    # A worker that is not forked would run the user's script again.
    forks = (multiprocessing.get_start_method(allow_none=True) or multiprocessing.get_all_start_methods()[0]) == "fork"
    loading: Flags = {"dataloader_pin_memory": has_gpu, "dataloader_num_workers": 2 if has_gpu and forks else 0}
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
    if checkpoint and checkpoint.parent == folder:
        return compat.stored_run(stored, read_json(checkpoint / "trainer_state.json")["max_steps"])
    return compat.stored_run(stored, None)
