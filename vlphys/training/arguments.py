"""The flags of a run: the method's settings, the data's, and every one of `TrainingArguments`."""

import argparse
import difflib
import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import torch
from transformers import HfArgumentParser, TrainingArguments

from ..modeling.loading import find_checkpoint
from ..modeling.registry import Method, method_named
from ..modeling.settings import Flags, MethodSettings, flag, require
from ..utils.errors import VlphysError, first_line

logger = logging.getLogger(__name__)

PROTOCOLS = ("eval_data", "split_file", "folds", "test_share")
TRAINER_DEFAULTS = {
    "logging_steps": 50,
    "save_steps": 250,
    "save_total_limit": 2,
    "remove_unused_columns": False,
    "train_sampling_strategy": "sequential",  # the dataset draws at random already
    "prediction_loss_only": True,
    "label_names": [],
}


@dataclass
class RunArguments:
    data: list[str] | None = flag(
        None, "One or more datasets: folders, manifests or hf://datasets/... Default: generated."
    )
    eval_data: list[str] | None = flag(None, "Test on all of these datasets, and train on all of --data.")
    layout: str | None = flag(None, "The layout of --data, if it is not to be recognised.")
    simulated: int = flag(0, "Add this many simulated recordings to the training data. Without --data, use them alone.")
    simulated_hardships: bool = flag(False, "Give them heavy compression, sway, changing light and uneven rhythms.")
    split_seed: int = flag(0, "Seeds the split, apart from --seed, so that runs share their test people.")
    test_share: float | None = flag(None, "Share of the people held out. Default: the usual ones, else 0.3.")
    split_file: str | None = flag(None, "A JSON file with the people under train, validation and test.")
    folds: int | None = flag(None, "Cross-validate by person in this many folds.")
    fold: int | None = flag(None, "Run only this fold, from 1.")
    train_on_test: bool = flag(False, "Also train on the test people's video, never their labels. Results say so.")
    skip_damaged: bool = flag(False, "Leave out recordings that cannot be used, and list them in metrics.json.")
    cache_dir: str | None = flag(None, "Where crops are kept. Default: $VLPHYS_CACHE, else the cache of `datasets`.")
    workers: int | None = flag(None, "Processes that track faces. Default: one for each core, up to 8.")
    total_batch_size: int | None = flag(None, "Clips in a step over all devices; sets the batch size of each.")
    halve_learning_rate_at: float | None = flag(
        None, "Keep the learning rate until this share of the steps, then halve it."
    )
    overwrite_output_dir: bool = flag(False, "Replace the run that --output_dir holds.")

    def check(self) -> None:
        protocols = [f"--{name}" for name in PROTOCOLS if getattr(self, name) is not None]
        require(len(protocols) < 2, f"{' and '.join(protocols)} each choose the test people; give one")
        require(self.data or not self.eval_data, "--eval_data needs --data to train on")
        require(
            self.test_share is None or 0 <= self.test_share < 1, f"--test_share {self.test_share}: give 0 to under 1"
        )
        require(self.folds is None or self.folds >= 2, f"--folds {self.folds}: give 2 or more")
        require(self.fold is None or 1 <= self.fold <= (self.folds or 0), f"--fold {self.fold}: give 1 to --folds")
        require(self.simulated >= 0, f"--simulated {self.simulated}: give 0 or more")


@dataclass
class RunPlan:
    """Everything that a run is told. `chosen` holds only the flags that the user gave; `stages` run in its place."""

    method: Method
    settings: MethodSettings
    run: RunArguments
    training: TrainingArguments
    chosen: Flags
    stages: list["RunPlan"] = field(default_factory=list)


class _Parser(HfArgumentParser):
    def error(self, message: str) -> Any:
        raise VlphysError(f"{message}; see --help")

    def chosen_flags(self, argv: Sequence[str]) -> Flags:
        """Only the flags that are on the command line."""
        unset = object()
        namespace = argparse.Namespace(**{action.dest: unset for action in self._actions})
        _, unknown = self.parse_known_args(argv, namespace)
        if unknown:
            close = difflib.get_close_matches(unknown[0].partition("=")[0], self._option_string_actions, 1)
            self.error(f"unknown argument {unknown[0]}" + (f" (did you mean {close[0]}?)" if close else ""))
        return {name: value for name, value in vars(namespace).items() if value is not unset}


def parse_plan(method_name: str, argv: Sequence[str], recipe_defaults: Flags | None = None) -> RunPlan:
    """Each layer wins over the one before: presets, the settings of `--init_from`, the recipe, the command line."""
    method = method_named(method_name)
    settings_class = method.model_class.config_class.settings_class
    classes: Any = (RunArguments, settings_class, TrainingArguments)
    parser = _Parser(classes, prog=f"vlphys train {method_name}", allow_abbrev=False)
    given = parser.chosen_flags(argv)
    own_protocol = any(name in given for name in PROTOCOLS)
    chosen = {
        k: v for k, v in (recipe_defaults or {}).items() if v is ... or not (own_protocol and k in PROTOCOLS)
    } | given
    if needed := [f"--{name}" for name, value in chosen.items() if value is ...]:
        raise VlphysError(f"this recipe needs {' and '.join(needed)}")
    known = {f.name for dataclass_type in classes for f in fields(dataclass_type)}
    require(set(chosen) <= known, f"the recipe sets unknown flags: {', '.join(sorted(set(chosen) - known))}")

    inherited = _inherited_settings(method, chosen["init_from"]) if chosen.get("init_from") else {}
    preset = settings_class.preset_flags(inherited | chosen)
    flags = TRAINER_DEFAULTS | preset | inherited | settings_class.implied_flags(chosen) | chosen
    flags.setdefault("run_name", method_name)
    flags.setdefault("dataloader_pin_memory", torch.cuda.is_available())
    flags.setdefault("dataloader_num_workers", 2 if torch.cuda.is_available() else 0)  # a CPU has no core to spare
    flags.setdefault("ddp_find_unused_parameters", True)  # a tower may have parts that only other tasks use
    if "num_train_epochs" in given and "max_steps" not in given:
        flags.pop("max_steps", None)
    if "per_device_train_batch_size" in given:
        require("total_batch_size" not in given, "--total_batch_size and --per_device_train_batch_size contradict")
        flags.pop("total_batch_size", None)

    def pick(dataclass_type: Any) -> Any:
        return dataclass_type(**{f.name: flags[f.name] for f in fields(dataclass_type) if f.name in flags})

    settings, run = pick(settings_class), pick(RunArguments)
    settings.check()
    run.check()
    require(
        not (run.overwrite_output_dir and flags.get("resume_from_checkpoint")),
        "--overwrite_output_dir and --resume_from_checkpoint contradict; give one",
    )
    try:
        training = pick(TrainingArguments)
    except (ValueError, RuntimeError, ImportError) as error:
        raise VlphysError(first_line(error)) from error
    if training.n_gpu > 1:  # the Trainer would use DataParallel, which splits a batch that the losses need whole
        logger.warning("Using one of %d GPUs; `accelerate launch --multi_gpu` uses them all", training.n_gpu)
        training._n_gpu = 1
    if run.total_batch_size is not None:
        shares = training.world_size * training.gradient_accumulation_steps
        require(
            run.total_batch_size > 0 and run.total_batch_size % shares == 0,
            f"--total_batch_size {run.total_batch_size}: not a multiple of {shares}, devices times accumulation steps",
        )
        training.per_device_train_batch_size = run.total_batch_size // shares
    stages = [parse_plan(method_name, [*argv, "--stage", stage], recipe_defaults) for stage in settings.stages]
    return RunPlan(method, settings, run, training, chosen, stages)


def _inherited_settings(method: Method, source: str) -> Flags:
    folder, its_method = find_checkpoint(source)
    require(its_method is method, f"--init_from {source}: is a run of {its_method.name}, not of {method.name}")
    return method.model_class.config_class.from_pretrained(folder).read_settings().handed_down()
