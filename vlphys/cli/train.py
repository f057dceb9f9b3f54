"""`vlphys train`, and the recipes: from a command line to the flags that `vlphys.train` takes, and their help."""

import argparse
import difflib
from collections.abc import Sequence
from dataclasses import Field, fields
from enum import Enum
from typing import Any

from accelerate.state import PartialState
from transformers import HfArgumentParser, TrainingArguments

from ..modeling.registry import METHODS
from ..modeling.settings import Flags
from ..training.arguments import RunArguments
from ..training.plan import RunPlan, resolve_plan
from ..training.run import run_plan
from ..utils.errors import VlphysError

DATA_FLAGS = "data eval_data test_share folds roi corruptions simulated skip_damaged workers cluster"
TRAINER_HELP = {
    "output_dir": "The run's folder. With none, the first free one of runs/NAME, runs/NAME-2, ...",
    "max_steps": "The length of training; -1 leaves it to --num_train_epochs.",
    "learning_rate": "Of AdamW, at its peak.",
    "per_device_train_batch_size": "Clips in a step, on each device.",
    "gradient_accumulation_steps": "Batches that make one step.",
    "bf16": "Mixed precision; on a CPU, add --use_cpu.",
    "seed": "Seeds the weights, the clips and the augmentations.",
    "resume_from_checkpoint": "`latest`, or a checkpoint's folder.",
    "push_to_hub": "Publish the finished run as --hub_model_id.",
}
WIDTH = 110


class _Parser(HfArgumentParser):
    def error(self, message: str) -> Any:
        raise VlphysError(f"{message}; see --help")


def known_flags(method: str, argv: Sequence[str]) -> tuple[Flags, list[str]]:
    """Only the flags that are on the command line, and the words that this method does not know."""
    parser, unset = _parser(method), object()
    namespace = argparse.Namespace(**{action.dest: unset for action in parser._actions})
    _, unknown = parser.parse_known_args(argv, namespace)
    return {name: value for name, value in vars(namespace).items() if value is not unset}, unknown


def _parser(method: str) -> _Parser:
    classes: Any = (RunArguments, METHODS.named(method).settings_class, TrainingArguments)
    return _Parser(classes, prog=f"vlphys train {method}", allow_abbrev=False, add_help=False)


def help_of(method: str, given: Flags, recipe: Flags, everything: bool) -> str:
    return help_text(method, given, recipe, _parser(method)._actions, everything)


def parse_plan(method: str, argv: Sequence[str], recipe: Flags | None = None) -> RunPlan:
    given, unknown = known_flags(method, argv)
    if {"-h", "--help", "--help_all"} & set(unknown):
        print(help_of(method, given, recipe or {}, everything="--help_all" in unknown), end="")
        raise SystemExit(0)
    if unknown:
        parser = _parser(method)
        close = difflib.get_close_matches(unknown[0].partition("=")[0], parser._option_string_actions, 1)
        parser.error(f"unknown argument {unknown[0]}" + (f" (did you mean {close[0]}?)" if close else ""))
    return resolve_plan(method, given, recipe)


def run(method: str, argv: Sequence[str], recipe: Flags) -> int:
    run_plan(parse_plan(method, argv, recipe))
    PartialState().destroy_process_group()
    return 0


def help_text(method: str, given: Flags, recipe: Flags, actions: list[argparse.Action], everything: bool) -> str:
    """The main flags under their headings, or `everything`. `actions` are those of the real parser."""
    recipe = {name: "DIR" if value is ... else value for name, value in recipe.items()}
    plan = resolve_plan(method, given, recipe)
    values, with_data = _values(plan), _values(resolve_plan(method, {"data": "DIR"} | given, recipe))
    if not plan.run.data:
        with_data["data"] = None
    parser = argparse.ArgumentParser(
        f"vlphys train {method}",
        "%(prog)s [--data DIR] [flags]",
        f"Train {plan.method.model_class.config_class.title}. Each default is the value that this command line would "
        "run with, so give a --preset or a --backbone before --help to see theirs. Without --data, VL-phys first tries "
        "to download its default backbone, and takes `tiny` only if it cannot.",
        None if everything else "--help_all lists the other flags too, and all those of the transformers Trainer.",
        formatter_class=lambda prog: argparse.HelpFormatter(prog, max_help_position=40, width=WIDTH),
        add_help=False,
    )
    known = {f.name: f for kind in (TrainingArguments, RunArguments, plan.settings) for f in fields(kind)}
    for heading, names in _groups(plan, everything).items():
        group = parser.add_argument_group(heading)
        for name in names:
            own = [action for action in actions if action.dest == name]
            default = f"default: {_shown(values[name])}"
            if _shown(with_data[name]) != _shown(values[name]):
                default += f"; with --data: {_shown(with_data[name])}"
            words = f"{_described(known[name], own[0])} ({default})".strip().replace("%", "%%")
            group.add_argument(_spelling(own), action="store_true", help=words, dest=name)
    return parser.format_help()


def _values(plan: RunPlan) -> Flags:
    values = {f.name: getattr(part, f.name) for part in (plan.training, plan.run, plan.settings) for f in fields(part)}
    return values | {"output_dir": plan.chosen.get("output_dir"), "hub_token": None}


def _groups(plan: RunPlan, everything: bool) -> dict[str, list[str]]:
    own, of_run, of_trainer = ([f.name for f in fields(p) if f.init] for p in (plan.settings, plan.run, plan.training))
    method = {heading: names.split() for heading, names in plan.settings.help_groups.items()} or {"method": own}
    groups = {"data": DATA_FLAGS.split(), **method, "training": ["config", *TRAINER_HELP]}
    shown = {name for names in groups.values() for name in names}
    rest = {"more of the method": own, "more of the data and the run": of_run, "more of the Trainer": of_trainer}
    return groups | {title: [n for n in names if n not in shown] for title, names in rest.items() if everything}


def _spelling(actions: list[argparse.Action]) -> str:
    """With its short name and its negation, and without the spellings that have hyphens."""
    names = [name for action in actions for name in action.option_strings if "-" not in name[2:]]
    return ", ".join(names) + ("" if actions[0].nargs == "?" else " X ..." if actions[0].nargs == "+" else " X")


def _described(field: Field, action: argparse.Action) -> str:
    choices = f" One of {', '.join(map(_shown, action.choices))}." if action.choices else ""
    return TRAINER_HELP.get(field.name, field.metadata.get("help", "")) + choices


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return " ".join(map(_shown, value)) or "none"
    value = value.value if isinstance(value, Enum) else value
    return str(value) if isinstance(value, str | int | float | None) else "the Trainer's"
