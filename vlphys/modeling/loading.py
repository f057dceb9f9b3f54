"""From a run's folder or Hub id to its model."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from ..prediction.estimators import BUNDLED_MODELS, ClipEstimator
from ..utils.errors import VlphysError
from ..utils.files import read_json
from ..utils.hub import local_folder
from ..utils.weights import name_some
from .adapters import ADAPTER_CONFIG, fingerprint, merged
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


def load_adapter_folder(folder: Path) -> Any:
    """The `PeftModel` of an adapter's folder, on the base that it was trained on."""
    import peft
    from safetensors import safe_open

    saved = read_json(folder / "config.json")
    objective_class = method_of(saved.get("model_type"), folder).objective_class
    config = objective_class.config_class.from_pretrained(folder)
    is_checkpoint = (folder / "trainer_state.json").is_file()
    if (stored := folder.parent / "adapter" / "base" if is_checkpoint else folder / "base").is_dir():
        base = objective_class.from_pretrained(stored)
    elif config.record.get("adapter_carries_base"):
        raise VlphysError(f"{folder}: its base/ folder is missing, and no backbone holds those weights; restore it")
    else:
        base = objective_class.build(
            config.read_settings().as_stored(config.settings | config.record.get("pinned", {}))
        )
        base.settings, base.config.settings = config.read_settings(), config.settings
        if config.record.get("base_fingerprint") not in (None, fingerprint(base)):
            raise VlphysError(
                f"{folder}: its backbone has changed since it was trained; restore that, or use the merged model"
            )
    base.config.record = config.record
    if not (folder / "adapter_model.safetensors").is_file():
        raise VlphysError(f"{folder}: adapter_model.safetensors is missing")
    try:
        adapted = peft.PeftModel.from_pretrained(base, str(folder))
    except (RuntimeError, KeyError) as error:
        raise VlphysError(f"{folder}: the adapter does not fit ({' '.join(str(error).split())[:300]})") from error
    with safe_open(folder / "adapter_model.safetensors", "pt") as weights:  # peft only warns of missing ones
        missing = set(peft.get_peft_model_state_dict(adapted, save_embedding_layers=False)) - set(weights.keys())
    if missing:
        raise VlphysError(f"{folder}: missing weights: {name_some(missing)}")
    return adapted.eval()


def model_estimator(model: MethodModel) -> ClipEstimator:
    if not model.settings.reads_pulse:
        raise VlphysError(f"this checkpoint of {model.config.title} only serves further training and reads no pulse")

    @torch.no_grad()  # not inference mode: BEiT caches tensors, and one made in that mode would stop a later training
    def network(clips: np.ndarray) -> np.ndarray:
        output = model.eval()(torch.from_numpy(clips).to(model.device))
        return (output.rate_bpm if output.waveform is None else output.waveform).float().cpu().numpy()

    return ClipEstimator(model.processor, network, model.settings.learns_polarity, model.config.record, model.own_rates)
