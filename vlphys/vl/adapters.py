"""What each `--peft` kind trains in VL-phys."""

from pathlib import Path
from typing import Any

from torch import nn

from ..backbones.towers import Bottleneck, VisualPrompt
from ..modeling.adapters import attach, read_peft_config, usable_config
from .prompts import write_prompt

TRAINED_WHOLE = (
    "pulse_head",
    "rank_head",
    "spectrum_shift",
    "vision_to_joint",
    "text_to_joint",
    "reconstruction",
    "word_filler",
    "ratio_mlp",
)


def with_adapter(model: Any, given: Any = None) -> Any:
    """The `PeftModel` of a `VLPhysObjective`. The heads and the reconstruction module train with the adapter."""
    kinds = {"lora": _lora, "coop": _coop, "vpt": _whole_modules, "bottleneck": _whole_modules}
    choice = model.settings.peft
    if given is not None:
        config = usable_config(given)
    else:
        config = kinds[choice](model) if choice in kinds else read_peft_config(Path(choice))
    if getattr(config, "target_modules", ()) in (None, "all-linear"):
        config.target_modules = _block_layers(model, (nn.Linear,))
    if getattr(config, "feedforward_modules", ()) is None:  # IA3 scales the inputs of the layers that narrow again
        narrowing = (
            name for name, m in model.named_modules() if type(m) is nn.Linear and m.in_features > m.out_features
        )
        config.feedforward_modules = [name for name in narrowing if name in config.target_modules]
    present = [name for name, _ in model.named_modules() if name.rpartition(".")[2] in TRAINED_WHOLE]
    return attach(model, config, present)


def _block_layers(model: Any, kinds: tuple[type, ...]) -> list[str]:
    """The names of the layers of exactly these kinds inside the towers' transformer blocks."""
    inside = {module for tower in model.towers for block in tower.blocks for module in block.modules()}
    return [name for name, module in model.named_modules() if module in inside and type(module) in kinds]


def _lora(model: Any) -> Any:
    from peft import LoraConfig

    rank = model.settings.peft_size
    return LoraConfig(r=rank, lora_alpha=rank, target_modules=_block_layers(model, (nn.Linear, nn.MultiheadAttention)))


def _coop(model: Any) -> Any:
    """CoOp learns the context around the class word: here the embeddings of every word but the ratio's."""
    from peft import TrainableTokensConfig

    tower, settings = model.text_tower, model.settings
    ratios = [[ratio] * settings.negatives_per_map for ratio in settings.all_ratios]
    ids, _ = tower.tokenize([write_prompt(settings.template, row) for row in ratios])
    context = set.intersection(*map(set, ids.tolist())) - set(tower.tokenize([""])[0][0].tolist())
    table = next(name for name, module in model.named_modules() if module is tower.word_embeddings)
    return TrainableTokensConfig(token_indices=sorted(context), target_modules=[table])


def _whole_modules(model: Any) -> Any:
    """peft has no type for visual prompts or bottlenecks, so they ride in an adapter that changes no layer."""
    from peft import LoraConfig
    from peft.utils.constants import DUMMY_TARGET_MODULES

    kind = VisualPrompt if model.settings.peft == "vpt" else Bottleneck
    names = [name for name, module in model.named_modules() if isinstance(module, kind)]
    return LoraConfig(target_modules=DUMMY_TARGET_MODULES, modules_to_save=names)
