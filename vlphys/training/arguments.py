"""The flags of a run that belong to neither its method nor the Trainer, `--config` files, and each flag's type."""

import difflib
import json
import logging
import os
import re
import types
import typing
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Literal

import numpy as np
import yaml
from transformers import TrainingArguments

from ..evaluation.corruptions import chosen_corruptions
from ..modeling.settings import Flags, flag, require
from ..utils.errors import VlphysError
from ..utils.text_files import read_text
from ..video.patch import checked_roi

logger = logging.getLogger(__name__)


PROTOCOLS = ("eval_data", "split_file", "folds", "test_share")


@dataclass(frozen=True)
class RunArguments:
    config: str | None = flag(None, "A YAML or JSON file of flags. Those on the command line win over it.")
    data: list[str] | None = flag(
        None, "One or more datasets: folders, manifests or hf://datasets/... With none, generated video."
    )
    eval_data: list[str] | None = flag(None, "Test on all of these datasets, and train on all of --data.")
    layout: str | None = flag(None, "The layout of --data, if it is not to be recognised.")
    roi: str | None = flag(None, "`frame` or X,Y,W,H in pixels: read this patch of skin in every video, and no face.")
    corruptions: list[str] | None = flag(None, "Also score the test subjects under these corruptions, or `all`.")
    simulated: int = flag(0, "Add this many simulated recordings to the training data. Without --data, use them alone.")
    simulated_hardships: bool = flag(
        False, "Give them compression and motion; the context view has these, and gets changing light too."
    )
    rendered: int = flag(0, "Add this many rendered videos, each through a real codec and the tracker.")
    simulated_share: float | None = flag(None, "Share of the clips that is simulated or rendered; else by length.")
    exclude: list[str] | None = flag(None, "Subjects or recordings to leave out, by name.")
    split_seed: int = flag(0, "Seeds the split, apart from --seed, so that runs share their test subjects.")
    test_share: float | None = flag(None, "Share of the subjects held out. With none, the usual ones, or 0.3.")
    split_file: str | None = flag(None, "A JSON file with the subjects under train, validation and test.")
    folds: int | None = flag(None, "Cross-validate by subject in this many folds.")
    fold: int | None = flag(None, "Run only this fold, from 1.")
    train_on_test: bool = flag(False, "Also train on the test subjects' video, never their labels. Results say so.")
    label_by: Literal["subject", "recording"] = flag("subject", "What --labelled_fraction is a share of.")
    skip_damaged: bool = flag(False, "Leave out recordings that cannot be used, and list them in metrics.json.")
    cache_dir: str | None = flag(None, "Where crops are kept, in place of $VLPHYS_CACHE or the cache of `datasets`.")
    workers: int | None = flag(None, "Processes that track faces. With none, one for each core, up to 8.")
    cluster: str | None = flag(None, "The address of a Dask scheduler whose workers track the faces.")
    total_batch_size: int | None = flag(None, "Clips in a step over all devices; sets the batch size of each.")
    epoch_hop_frames: int | None = flag(
        None, "An epoch has a clip for every this many samples of video. With none, it has one for each recording."
    )
    halve_learning_rate_at: float | None = flag(
        None, "Keep the learning rate until this share of the steps, then halve it."
    )
    auto_bf16: bool = flag(False, "Use --bf16 if the device has instructions for it, and no precision is given.")
    publish_names: bool = flag(False, "With --push_to_hub: keep the names of the subjects in the card and the config.")
    overwrite_output_dir: bool = flag(False, "Replace the run that --output_dir holds.")

    @property
    def is_trial(self) -> bool:
        """Whether the run makes its own small dataset."""
        return not (self.data or self.simulated or self.rendered)

    @property
    def idle(self) -> dict[str, str]:
        """The flags without effect in this run, each with the cause."""
        idle = {}
        if not self.simulated:
            idle["simulated_hardships"] = "--simulated 0"
        if self.split_file or self.eval_data:
            idle["split_seed"] = "test subjects who are named"
        return idle

    def check(self) -> None:
        protocols = [f"--{name}" for name in PROTOCOLS if getattr(self, name) is not None]
        require(len(protocols) < 2, f"{' and '.join(protocols)} each choose the test subjects; give one")
        checked_roi(self.roi)
        chosen_corruptions(self.corruptions)
        require(self.data or not self.eval_data, "--eval_data needs --data to train on")
        require(
            self.test_share is None or 0 <= self.test_share < 1, f"--test_share {self.test_share}: give 0 to under 1"
        )
        require(self.folds is None or self.folds >= 2, f"--folds {self.folds}: give 2 or more")
        require(self.fold is None or 1 <= self.fold <= (self.folds or 0), f"--fold {self.fold}: give 1 to --folds")
        require(
            self.simulated_share is None or (0 < self.simulated_share < 1 and (self.simulated or self.rendered)),
            f"--simulated_share {self.simulated_share}: give more than 0 and under 1, with --simulated or --rendered",
        )
        require(self.epoch_hop_frames is None or self.epoch_hop_frames > 0, "--epoch_hop_frames: give 1 or more")
        require(min(self.simulated, self.rendered) >= 0, "--simulated and --rendered: give 0 or more")


def use_one_gpu(arguments: Any) -> None:
    """The Trainer would take DataParallel, which splits a batch that the losses need whole."""
    if arguments.n_gpu > 1:
        logger.warning("Using one of %d GPUs; `accelerate launch --multi_gpu` uses them all", arguments.n_gpu)
        arguments._n_gpu = 1


def typed_flags(flags: Flags, own: tuple[type, ...], trainers: type) -> Flags:
    """Flags from Python as the command line would give them: paths as text, and one value for a list as a list."""
    hints = {name: hint for kind in own for name, hint in typing.get_type_hints(kind).items()}
    known = {f.name for kind in (*own, trainers) for f in fields(kind) if f.init}
    for name in flags.keys() - known:
        close = difflib.get_close_matches(name, known, 1)
        raise VlphysError(f"unknown argument --{name}" + (f" (did you mean --{close[0]}?)" if close else ""))
    typed = {name: _plain(value) for name, value in flags.items()}
    if isinstance(typed.get("roi"), list):
        typed["roi"] = ",".join(map(str, typed["roi"]))
    for name in typed.keys() & hints.keys():
        try:
            typed[name] = as_type(typed[name], hints[name])
        except TypeError as expected:
            raise VlphysError(f"--{name} {flags[name]!r}: give {expected}") from None
    return typed


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return (
        os.fspath(value) if isinstance(value, os.PathLike) else value.item() if isinstance(value, np.generic) else value
    )


def as_type(value: Any, hint: Any) -> Any:
    """Raises `TypeError` with what was expected."""
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if origin in (types.UnionType, typing.Union):
        return None if value is None and type(None) in parts else as_type(value, parts[0])
    if origin is list:
        return [as_type(item, parts[0]) for item in (value if isinstance(value, list) else [value])]
    if origin is Literal and value not in parts:
        raise TypeError(f"one of {', '.join(map(str, parts))}")
    if hint is float and type(value) is int:
        return float(value)
    if hint in (int, float, bool, str) and not (isinstance(value, hint) and (hint is bool) == isinstance(value, bool)):
        raise TypeError({int: "a whole number", float: "a number", bool: "True or False", str: "text"}[hint])
    return value


class _Loader(yaml.SafeLoader):
    """YAML 1.1 takes `5e-5` for text and `off` for false, and lets a repeated key win."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        return _once_each(self.construct_pairs(node, deep=True))

    def construct_truth(self, node: Any) -> bool | str:
        return {"true": True, "false": False}.get(node.value.lower(), node.value)


_Loader.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(r"[-+]?[0-9.]*[0-9]\.?[eE][-+]?[0-9]+$"), None)

_Loader.add_constructor("tag:yaml.org,2002:bool", _Loader.construct_truth)


def read_flags(path: Path, settings_class: type) -> Flags:
    """The file's flags, checked and named as in Python. `no_text: true` and `max-steps` are understood."""
    require(path.suffix.lower() in (".yaml", ".yml", ".json"), f"--config {path}: give a .yaml or a .json file")
    require(path.expanduser().is_file(), f"--config {path}: no such file")
    text = read_text(path.expanduser())
    try:
        is_json = path.suffix.lower() == ".json"
        content = json.loads(text, object_pairs_hook=_once_each) if is_json else yaml.load(text, _Loader)
        require(isinstance(content, dict), "give a flag's name and its value on each line, as in `max_steps: 600`")
        require("config" not in content, "it cannot name another config")
        own = (RunArguments, settings_class)
        hints = {name: hint for kind in (TrainingArguments, *own) for name, hint in _hints(kind).items()}
        flags = _once_each([_as_flag(str(name), value, hints) for name, value in content.items()])
        return typed_flags(flags, own, TrainingArguments)
    except (VlphysError, yaml.YAMLError, ValueError, TypeError, RecursionError) as error:
        raise VlphysError(f"--config {path}: {' '.join(str(error).split())}") from error


def _hints(kind: Any) -> dict[str, Any]:
    """The Trainer's own hints name modules that it may not have imported, so they are taken as they are written."""
    return {f.name: f.type for f in fields(kind)} if kind is TrainingArguments else typing.get_type_hints(kind)


def _as_flag(name: str, value: Any, hints: dict[str, Any]) -> tuple[str, Any]:
    name = name.lstrip("-").replace("-", "_")
    if name not in hints and name.removeprefix("no_") in hints and isinstance(value, bool):
        name, value = name.removeprefix("no_"), not value
    if hints.get(name) is bool and str(value).lower() in ("yes", "on", "no", "off"):
        value = value.lower() in ("yes", "on")
    if hints.get(name) in (int, float, bool):
        try:
            as_type(value, hints[name])
        except TypeError as expected:
            raise VlphysError(f"{name} {value!r}: give {expected}") from None
    return name, value


def _once_each(pairs: list[tuple[str, Any]]) -> Flags:
    names = [name for name, _ in pairs]
    for name in names:
        require(names.count(name) == 1, f"{name} stands twice")
    return dict(pairs)
