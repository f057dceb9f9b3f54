"""From a run's folder or Hub id to its model."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from ..prediction.estimators import BUNDLED_MODELS, ClipEstimator
from ..utils.errors import VlphysError
from ..utils.files import read_json
from ..utils.hub import local_folder
from .adapters import ADAPTER_CONFIG, load_adapter_folder, merged
from .base import MethodModel, Objective
from .registry import Method, method_of

if TYPE_CHECKING:
    from peft import PeftModel


HINT = "give the folder of a run, or a Hub id"


def find_checkpoint(name: str | Path, revision: str | None = None) -> tuple[Path, Method]:
    folder = BUNDLED_MODELS[str(name)] if name in BUNDLED_MODELS else local_folder(name, HINT, revision)
    if not (folder / "config.json").is_file():
        raise VlphysError(f"{name}: holds no config.json; {HINT} (an unfinished run has checkpoint-N folders)")
    return folder, method_of(read_json(folder / "config.json").get("model_type"), name)


def load_settings(name: str | Path) -> Any:
    folder, method = find_checkpoint(name)
    return method.model_class.config_class.from_pretrained(folder).read_settings()


def load_model(name: str | Path, revision: str | None = None) -> MethodModel:
    """The network that predicts, without what only training needs. An adapter's folder is merged into its base."""
    folder, method = find_checkpoint(name, revision)
    if (folder / ADAPTER_CONFIG).is_file():
        return merged(load_adapter_folder(folder)).network
    return method.model_class.from_pretrained(folder)


def load_objective(name: str | Path) -> Objective:
    """The whole of a checkpoint, to train further."""
    folder, method = find_checkpoint(name)
    if (folder / ADAPTER_CONFIG).is_file():
        return merged(load_adapter_folder(folder))
    return method.objective_class.from_pretrained(folder)


def load_adapter(name: str | Path, revision: str | None = None) -> "PeftModel":
    """Load the adapter of a `--peft` run on top of its base.

    Args:
        name: The run's folder, its `adapter/` folder, or its Hub id.
        revision: The branch, tag or commit of a Hub id.

    Returns:
        A model that peft's `load_adapter`, `set_adapter` and `merge_and_unload` work on. `vlphys.pipeline` takes it.

    Examples:
        >>> run = vlphys.train(data="videos", backbone="tiny", peft="lora", max_steps=0, output_dir="runs/lora")
        >>> vlphys.load_adapter(run.folder).peft_config["default"].r
        16
    """
    folder, _ = find_checkpoint(name, revision)
    for candidate in (folder, folder / "adapter"):
        if (candidate / ADAPTER_CONFIG).is_file():
            return load_adapter_folder(candidate)
    raise VlphysError(f"{name}: holds no adapter; train one with --peft")


def model_estimator(model: MethodModel) -> ClipEstimator:
    if not model.settings.reads_pulse:
        raise VlphysError(f"this checkpoint of {model.config.title} only serves further training and reads no pulse")

    @torch.no_grad()  # not inference mode: BEiT caches tensors, and one made in that mode would stop a later training
    def network(clips: np.ndarray) -> np.ndarray:
        output = model.eval()(torch.from_numpy(clips).to(model.device))
        return (output.rate_bpm if output.waveform is None else output.waveform).float().cpu().numpy()

    return ClipEstimator(model.processor, network, model.settings.learns_polarity, model.config.record, model.own_rates)
