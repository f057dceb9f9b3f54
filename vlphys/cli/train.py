"""`vlphys train`, and the recipes: from a command line to the flags that `vlphys.train` takes."""

import argparse
import difflib
from collections.abc import Sequence
from typing import Any

from accelerate.state import PartialState
from transformers import HfArgumentParser, TrainingArguments

from ..modeling.registry import METHODS
from ..modeling.settings import Flags
from ..training.arguments import RunArguments
from ..training.folds import run_plan
from ..training.plan import RunPlan, resolve_plan
from ..utils.errors import VlphysError
from .train_help import help_text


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
