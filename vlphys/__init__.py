"""Read the pulse from face video, and learn to without labels. For research, not diagnosis.

The names in `__all__` are the public interface; everything else may change. They are imported on first use, so
that the command line starts at once. Only `run_recipe` reads the command line or exits.
"""

import importlib
import importlib.util
import logging
from typing import TYPE_CHECKING, Any

from wrapt import register_post_import_hook

from . import compat
from .utils.errors import VlphysError, needs_full_install

if TYPE_CHECKING:
    from .backbones.loading import register_backbone
    from .backbones.towers import Backbone, TextTower, VisionTower
    from .cli.main import run_recipe
    from .data.readers import register_reader
    from .data.recording import Corpus, Recording
    from .fine_tuning import Run, build_model, evaluate, load_dataset, train
    from .measuring import pipeline
    from .modeling.base import MethodConfig, MethodModel, Objective, PulseOutput
    from .modeling.loading import load_adapter
    from .modeling.registry import register_method
    from .modeling.settings import MethodSettings
    from .prediction.estimators import ClipProcessor
    from .prediction.result import Prediction
    from .training.trainer import PulseTrainer
    from .video.io.listing import Listing
    from .video.io.sources import Source
    from .video.views.settings import CropSettings
    from .vitals.reference import Reference

__version__ = "0.2.0"
__all__ = [
    "Backbone",
    "ClipProcessor",
    "Corpus",
    "CropSettings",
    "Listing",
    "MethodConfig",
    "MethodModel",
    "MethodSettings",
    "Objective",
    "Prediction",
    "PulseOutput",
    "PulseTrainer",
    "Recording",
    "Reference",
    "Run",
    "Source",
    "TextTower",
    "VisionTower",
    "VlphysError",
    "build_model",
    "evaluate",
    "load_adapter",
    "load_dataset",
    "pipeline",
    "register_backbone",
    "register_method",
    "register_reader",
    "run_recipe",
    "train",
]

_HOMES = {
    ".fine_tuning": ("Run", "build_model", "evaluate", "load_dataset", "train"),
    ".backbones.loading": ("register_backbone",),
    ".backbones.towers": ("Backbone", "TextTower", "VisionTower"),
    ".cli.main": ("run_recipe",),
    ".data.readers": ("register_reader",),
    ".video.io.listing": ("Listing",),
    ".data.recording": ("Corpus", "Recording"),
    ".vitals.reference": ("Reference",),
    ".measuring": ("pipeline",),
    ".prediction.result": ("Prediction",),
    ".prediction.estimators": ("ClipProcessor",),
    ".modeling.base": ("MethodConfig", "MethodModel", "Objective", "PulseOutput"),
    ".modeling.loading": ("load_adapter",),
    ".modeling.registry": ("register_method",),
    ".modeling.settings": ("MethodSettings",),
    ".training.trainer": ("PulseTrainer",),
    ".video.views.settings": ("CropSettings",),
    ".video.io.sources": ("Source",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            with needs_full_install(f"vlphys.{name}"):
                return getattr(importlib.import_module(home, __name__), name)
    raise AttributeError(f"module 'vlphys' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


def _after_import_of(library: str, own_module: str) -> None:
    """Join a library once the user imports it, since it is slow to import. vlphys-lite has nothing to join."""

    def join(_: object) -> None:
        if all(map(importlib.util.find_spec, ("torch", "torchvision"))):
            try:
                importlib.import_module(own_module, __name__).register()
            except VlphysError as error:  # another package's plugin must not break the import
                logging.getLogger(__name__).warning("Warning: %s", error)

    register_post_import_hook(join, library)


compat.find_moved_modules()
_after_import_of("transformers", ".huggingface")
_after_import_of("transformers.models.auto.processing_auto", ".huggingface.processor")
_after_import_of("transformers.pipelines", ".huggingface.pipeline")
