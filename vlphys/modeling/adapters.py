"""peft adapters: choosing, attaching and merging them."""

import copy
import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..utils.errors import VlphysError, first_line
from ..utils.files import read_json
from .settings import require

ADAPTER_CONFIG = "adapter_config.json"
GIVEN_AS_OBJECT = "peft_config"  # the value of the setting `peft` for a config that came from Python


def read_peft_config(path: Path) -> Any:
    """A peft config from its JSON file, or from the folder that holds `adapter_config.json`."""
    import peft

    path = path / ADAPTER_CONFIG if path.is_dir() else path
    try:
        config = peft.get_peft_config(read_json(path))
    except (KeyError, TypeError, ValueError) as error:
        raise VlphysError(f"{path}: not a peft config ({first_line(error)}); save one with save_pretrained") from error
    return usable_config(config, path)


def usable_config(config: Any, source: object = "peft_config") -> Any:
    """A copy that is ready for training."""
    require(hasattr(config, "is_prompt_learning"), f"{source}: not a peft config; give one such as peft.LoraConfig()")
    require(
        not config.is_prompt_learning,
        f"{source}: peft's prompt learning is for language models; use --peft coop or vpt",
    )
    config = copy.deepcopy(config)
    config.task_type, config.inference_mode = None, False
    return config


def attach(model: Any, config: Any, trained_whole: Sequence[str]) -> Any:
    """Freeze `model`, and add the adapter and trainable copies of the modules named in `trained_whole`."""
    import peft
    from peft.tuners.tuners_utils import BaseTunerLayer

    config = usable_config(config)
    model.config.record["adapter_carries_base"] = not model.can_rebuild_base
    if model.can_rebuild_base:
        model.config.record["base_fingerprint"] = fingerprint(model)
    else:  # no backbone could give these weights again, so they are saved with the adapter
        vars(model)["frozen_base"] = copy.deepcopy(model).cpu()
    config.modules_to_save = [*(getattr(config, "modules_to_save", None) or []), *trained_whole]
    try:
        adapted = peft.get_peft_model(model, config)
    except (ValueError, TypeError) as error:
        raise VlphysError(f"--peft: the config does not fit this backbone ({first_line(error)})") from error
    if any(isinstance(m, BaseTunerLayer) and type(m).merge is BaseTunerLayer.merge for m in adapted.modules()):
        raise VlphysError(f"--peft: {config.peft_type.value} cannot be merged into a checkpoint; choose another type")
    config.base_model_name_or_path = None  # peft puts a local path here; config.json says what the base is
    return adapted


def fingerprint(model: Any) -> str:
    """Of the pretrained encoders' weights."""
    digest = hashlib.sha256()
    for name, weight in sorted(model.state_dict().items()):
        if ".encoder." in name:
            digest.update(weight.float().cpu().contiguous().numpy().data)
    return digest.hexdigest()[:16]


def merged(adapted: Any) -> Any:
    """The plain model with the adapter's changes in its weights."""
    from peft.utils import ModulesToSaveWrapper

    model = adapted.merge_and_unload()
    for name, module in list(model.named_modules()):  # some peft types, such as LN tuning, leave these wrapped
        if isinstance(module, ModulesToSaveWrapper):
            model.set_submodule(name, module.modules_to_save[adapted.active_adapter])
    return model
