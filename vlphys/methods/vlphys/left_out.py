"""A checkpoint leaves out the text encoder's weights that its pinned backbone gives again.

`left_out` in its config is then their fingerprint. Beside an adapter it is `IN_ADAPTER`, and the checkpoint holds
only what predicts. Prediction needs neither, and training on brings them back.
"""

import hashlib
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from torch import Tensor

from ...backbones.loading import load_backbone, load_text_tower
from ...modeling.settings import require
from ...utils.errors import VlphysError

TEXT_ENCODER, IN_ADAPTER = "text.tower.encoder.", "adapter"


def text_weights(model: Any) -> dict[str, Tensor]:
    return model.text_tower.encoder.state_dict(prefix=TEXT_ENCODER)


def digests(weights: dict[str, Tensor]) -> dict[str, str]:
    return {
        name: hashlib.sha256(weight.detach().to("cpu", torch.float32).contiguous().numpy().data).hexdigest()
        for name, weight in weights.items()
    }


def leave_out(model: Any, weights: dict[str, Tensor], beside_adapter: bool) -> set[str]:
    """The names of the `weights` that need no saving. Their values decide, whatever was frozen."""
    if beside_adapter and model.config.text_source:
        model.config.left_out = IN_ADAPTER
        return {name for name in weights if not name.startswith("network.")}
    now = digests({name: weights[name] for name in model.pretrained_digests if name in weights})
    unchanged = dict(now.items() & model.pretrained_digests.items())
    model.config.left_out = _fingerprint(unchanged) if unchanged else None
    return set(unchanged)


def bring_back(model: Any, folder: Path) -> set[str]:
    """Fill in what the checkpoint in `folder` left out, and give those names."""
    ((setting, source),) = model.config.text_source.items()
    try:
        tower: Any = load_text_tower(source)[0] if setting == "text_backbone" else load_backbone(source).text
    except VlphysError as error:
        cause = str(error).rpartition("; ")[0] or error
        raise VlphysError(f"{folder}: to train on, it needs its text encoder, {cause}") from error
    given, lacking = tower.encoder.state_dict(prefix=TEXT_ENCODER), set(text_weights(model))
    for path in folder.glob("model*.safetensors"):
        with safe_open(path, "pt") as stored:
            lacking -= set(stored.keys())
    model.pretrained_digests = digests(given)
    require(
        _fingerprint({name: model.pretrained_digests.get(name, "") for name in lacking}) == model.config.left_out,
        f"{folder}: the weights that it lacks are not those of {source}; restore the checkpoint",
    )
    model.load_state_dict({name: given[name] for name in lacking}, strict=False)
    return lacking


def _fingerprint(digests_by_name: dict[str, str]) -> str:
    return hashlib.sha256(str(sorted(digests_by_name.items())).encode()).hexdigest()[:16]
