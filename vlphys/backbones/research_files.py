"""Reading the checkpoint files of research projects, with an account of every key."""

import math
import pickle
import re
from collections import OrderedDict
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file
from torch import Tensor

from ..utils.errors import VlphysError
from ..utils.weights import name_some

Weights = dict[str, Tensor]


class _Inert:
    """Stands in for any foreign class in a pickle, such as a config object: it yields a plain dictionary."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        return OrderedDict()


def _read(path: Path) -> Any:
    try:
        foreign = torch.serialization.get_unsafe_globals_in_checkpoint(path)
    except (ValueError, RuntimeError, pickle.UnpicklingError):
        foreign = []  # not a zip archive; the load below takes the other formats, or says what is wrong
    try:
        if path.suffix == ".safetensors":
            return load_file(path)
        with torch.serialization.safe_globals([(_Inert, name) for name in foreign]):
            return torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged pickle can fail in any way
        raise VlphysError(f"{path}: not a PyTorch checkpoint that can be read without running code") from error


class ResearchFile:
    """The weights of one file. A converter takes or drops each; `finish` refuses any that is left."""

    def __init__(self, path: Path, section: str | None) -> None:
        if not path.is_file():
            raise VlphysError(f"{path}: no such file")
        content = _read(path)
        content = content.get(section, content) if isinstance(content, dict) else None
        if not content or not all(isinstance(value, Tensor) for value in content.values()):
            raise VlphysError(f"{path}: holds no weights" + (f" under {section!r}" if section else ""))
        self.weights: Weights = {key.removeprefix("module."): value.float().clone() for key, value in content.items()}

    def take(self, prefix: str) -> Weights:
        """Remove the weights under a prefix, and return them without it."""
        taken = {key[len(prefix) :]: self.weights.pop(key) for key in list(self.weights) if key.startswith(prefix)}
        if not taken:
            raise VlphysError(f"missing weights: {prefix}*")
        return taken

    def drop(self, *patterns: str) -> None:
        """Remove the weights, if any, whose names start with a match of one of these regular expressions."""
        unwanted = re.compile("|".join(patterns))
        self.weights = {key: value for key, value in self.weights.items() if not unwanted.match(key)}

    def finish(self) -> None:
        if self.weights:
            raise VlphysError(f"unexpected weights: {name_some(self.weights)}")


def count_layers(weights: Weights, prefix: str) -> int:
    """One more than the highest number that follows `prefix`."""
    numbers = [int(key[len(prefix) :].partition(".")[0]) for key in weights if key.startswith(prefix)]
    return max(numbers, default=0) + 1


def grid_side(positions: int) -> int:
    """Patches along one side of a square picture, given the rows of a position table with one or two more tokens."""
    return math.isqrt(positions - 1)
