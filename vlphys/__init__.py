"""Read the pulse from face video, and learn to without labels. For research, not diagnosis.

The names in `__all__` are the public interface; everything else may change. They are imported on first use, so
that the command line starts at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

from wrapt import register_post_import_hook

from .utils.errors import VlphysError

if TYPE_CHECKING:
    from .cli.main import run_recipe
    from .inference.pipelines import pipeline
    from .inference.prediction import Prediction
    from .modeling.loading import load_adapter

__version__ = "0.1.0"
__all__ = ["Prediction", "VlphysError", "load_adapter", "pipeline", "run_recipe"]

_HOMES = {
    "Prediction": ".inference.prediction",
    "load_adapter": ".modeling.loading",
    "pipeline": ".inference.pipelines",
    "run_recipe": ".cli.main",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'vlphys' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name], __name__), name)


def _register_with_auto_classes(module: object) -> None:
    importlib.import_module(".methods", __name__)


# `AutoModel` knows the methods after `import vlphys`, yet transformers, which is slow to import, is left to the user.
register_post_import_hook(_register_with_auto_classes, "transformers")
