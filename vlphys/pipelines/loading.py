"""From whatever `--model` takes to an estimator. PyTorch is imported only for a model that needs it."""

from pathlib import Path
from typing import Any

from ..estimators.base import ClassicalEstimator, Estimator
from ..estimators.onnx_model import BUNDLED, BUNDLED_MODELS, EXPORT_FILE, load_onnx
from ..signal.classical import CLASSICAL
from ..utils.errors import VlphysError, first_line, needs_full_install


def load_estimator(model: Any, revision: str | None = None, device: str | None = None) -> Estimator:
    if isinstance(model, str) and model in CLASSICAL:
        return ClassicalEstimator(CLASSICAL[model])
    model = BUNDLED if model is None else model
    if isinstance(model, str) and model in BUNDLED_MODELS and device in (None, "cpu"):  # too small to repay PyTorch
        return load_onnx(BUNDLED_MODELS[model] / EXPORT_FILE, device)
    if isinstance(model, str | Path) and Path(model).suffix.lower() == ".onnx":
        return load_onnx(Path(model).expanduser(), device)
    with needs_full_install(f"the PyTorch model {model}" if isinstance(model, str | Path) else "this model"):
        import torch

        from ..modeling.estimator import model_estimator
        from ..modeling.loading import load_model

    if isinstance(model, str | Path):
        model, device = load_model(model, revision), device or ("cuda" if torch.cuda.is_available() else "cpu")
    network = getattr(model, "network", model)
    try:
        network = network.to(device) if device else network
    except (RuntimeError, AssertionError) as error:  # the latter from a build without that kind of device
        raise VlphysError(f"--device {device}: cannot be used ({first_line(error)}); try cpu") from error
    return model_estimator(network)


def name_for_workers(model: str | Path | None) -> str | Path | None:
    """A local model's whole path, since a worker may have another working directory."""
    is_built_in = model is None or model in CLASSICAL or model in BUNDLED_MODELS
    return model if is_built_in or not Path(str(model)).exists() else Path(str(model)).absolute()


def model_name(model: Any) -> str:
    """What results call the model."""
    return str(model or BUNDLED) if isinstance(model, str | Path | None) else type(model).__name__
