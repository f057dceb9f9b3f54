"""Putting a VL-phys model together for training: from a backbone, an earlier run, or a checkpoint.

A checkpoint leaves out the text encoder's weights that its pinned backbone gives again. `left_out` in its config is
then their fingerprint. Beside an adapter it is `IN_ADAPTER`, and the checkpoint holds only what predicts. Prediction
needs neither, and training on brings them back.
"""

import hashlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from torch import Tensor, nn

from ..backbones import tiny
from ..backbones.loading import load_backbone, load_text_tower
from ..backbones.towers import Backbone, Bottleneck, VisualPrompt
from ..modeling.adapters import attach, read_peft_config, usable_config
from ..modeling.base import CHECKPOINT_FORMAT
from ..modeling.card import licence_of
from ..modeling.loading import load_objective
from ..modeling.settings import require
from ..utils.errors import VlphysError
from .config import VLPhysConfig, VLPhysSettings
from .lfa import ContextAugmenter
from .lfa_training import BUNDLED_CONTEXT_LFA, BUNDLED_LFA, Augmenter
from .model import new_map_maker
from .presets import TINY_BACKBONE, default_text, default_vision
from .prompts import light_prompt, write_prompt, zero_shot_prompts

TINY_JOINT_WIDTH = 64

TEXT_ENCODER, IN_ADAPTER = "text.tower.encoder.", "adapter"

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


def from_backbone(objective_class: Any, settings: VLPhysSettings) -> Any:
    lfa = _load_lfa(settings)
    backbone, sources = _load_towers(settings)
    pinned = {name: pin for name, pin in backbone.pinned.items() if name in sources}
    aligned = backbone.text is not None and backbone.vision_projection is not None
    require(aligned or not settings.zero_shot, "--zero_shot needs towers that were trained together, such as CLIP's")
    config = VLPhysConfig(
        settings=asdict(settings),
        vision_spec=backbone.vision.spec,
        text_spec=backbone.text.spec if backbone.text else None,
        record=_record(list(sources.values()), settings.random_init) | {"pinned": pinned},
    )
    if backbone.vision_projection is not None:
        config.joint_width = backbone.vision_projection.out_features
    elif settings.backbone == TINY_BACKBONE:
        config.joint_width = TINY_JOINT_WIDTH
    model = _new_model(objective_class, config, settings, lfa, backbone.text.tokenizer if backbone.text else None)

    if not settings.random_init:
        pairs: list[Any] = list(zip(model.towers, (backbone.vision, backbone.text), strict=False))
        if aligned:
            pairs += [(model.text.vision_to_joint, backbone.vision_projection)]
            pairs += [(model.text.text_to_joint, backbone.text_projection)]
        for module, pretrained in pairs:
            given = pretrained.state_dict()  # adapters keep their start, and dropped blocks are left out
            module.load_state_dict({key: given.get(key, value) for key, value in module.state_dict().items()})
        text_setting = "text_backbone" if "text_backbone" in sources else "backbone"
        if model.text_tower and text_setting in pinned:
            model.config.text_source = {text_setting: pinned[text_setting]}
            model.pretrained_digests = digests(text_weights(model))
    if settings.zero_shot:
        _fill_zero_shot_head(model)
    return model


def from_earlier(objective_class: Any, earlier: Any, settings: VLPhysSettings) -> Any:
    for name in ("backbone", "text_backbone"):
        same = getattr(settings, name) == getattr(earlier.settings, name)
        require(same, f"--init_from brings its own encoders; leave out --{name}")
    lfa = _load_lfa(settings)
    config = VLPhysConfig.from_dict(earlier.config.to_dict() | {"settings": asdict(settings), "record": {}})
    config.format_version = CHECKPOINT_FORMAT
    if not settings.text or settings.text_encoder == "mlp":
        config.text_spec = None
    require(
        config.text_spec or not settings.text or settings.text_encoder == "mlp",
        "--init_from: that run has no text encoder; add --no_text",
    )
    model = _new_model(objective_class, config, settings, lfa, getattr(earlier.text_tower, "tokenizer", None))
    if model.lfa is not None:
        earlier.lfa = model.lfa
    model.take_weights(earlier)
    model.pretrained_digests = earlier.pretrained_digests
    return model


def _load_towers(settings: VLPhysSettings) -> tuple[Backbone, dict[str, str]]:
    """The towers that the settings use, and where those that are pretrained come from, by the setting's name."""
    if settings.backbone == TINY_BACKBONE:
        image_size = new_map_maker(settings, tiny.PATCH_SIZE).image_size
        sentences = [write_prompt(settings.template, settings.all_ratios[: settings.negatives_per_map])]
        if settings.light_pairs:
            sentences.append(light_prompt())
        text = tiny.tiny_text(sentences)
        backbone, sources = Backbone(tiny.tiny_vision(image_size), text), {}
    else:
        sources = {"backbone": settings.backbone or default_vision(settings)}
        backbone = load_backbone(sources["backbone"])
    if not settings.text or settings.text_encoder == "mlp":
        return Backbone(backbone.vision, pinned=backbone.pinned), sources
    if settings.text_backbone or backbone.text is None:
        sources["text_backbone"] = settings.text_backbone or default_text(settings, backbone.vision.width)
        text, pinned = load_text_tower(sources["text_backbone"])
        return Backbone(backbone.vision, text, pinned=backbone.pinned | pinned), sources
    return backbone, sources


def _record(sources: list[str], random_init: bool) -> dict[str, Any]:
    if not sources:
        return {"base_model": "the tiny backbone, from random weights"}
    names = [Path(source).name if Path(source).is_dir() else source for source in sources]
    if random_init:
        return {"base_model": f"the architecture of {' and '.join(names)}, from random weights"}
    return {
        "base_model": " and ".join(names),
        "hub_bases": [source.partition("@")[0] for source in sources if not Path(source).is_dir()],
        "licences": {name.partition("@")[0]: licence_of(source) for name, source in zip(names, sources, strict=True)},
    }


def _new_model(
    objective_class: Any, config: VLPhysConfig, settings: VLPhysSettings, lfa: Augmenter | None, tokenizer: Any
) -> Any:
    """The model of `config`, with its adapters' modules, its LFA's weights and its tokenizer."""
    if settings.peft == "vpt":
        config.visual_prompts = config.visual_prompts or settings.peft_size
    if settings.peft == "bottleneck":
        config.bottleneck_width = config.bottleneck_width or settings.peft_size
    config.lfa_sizes = lfa.sizes if lfa else None
    model = objective_class(config)
    if lfa:
        model.lfa.load_state_dict(lfa.state_dict())
    if model.text_tower:
        model.text_tower.tokenizer = tokenizer
        _check_prompts(model.text_tower, settings)
    return model


def _load_lfa(settings: VLPhysSettings) -> Augmenter | None:
    if settings.negatives != "lfa" or settings.zero_shot:
        return None
    # The other heads of the context view keep the module that their stored adapters were trained beside.
    has_own_lfa = settings.head == "tokens" and settings.view == "context"
    source = load_objective(settings.lfa or (BUNDLED_CONTEXT_LFA if has_own_lfa else BUNDLED_LFA))
    found = [module for module in source.modules() if isinstance(module, Augmenter)]
    require(found, f"--lfa {settings.lfa}: holds no LFA; train one with `vlphys train lfa`")
    if isinstance(found[0], ContextAugmenter):  # it plays the pulse at any ratio
        require(
            settings.view == source.settings.view,
            f"--lfa {settings.lfa}: edits the {source.settings.view} view, and this run reads the {settings.view} view",
        )
        return found[0]
    low, high = min(source.settings.all_ratios), max(source.settings.all_ratios)
    require(
        low <= min(settings.all_ratios) and max(settings.all_ratios) <= high,
        f"this LFA learned ratios from {low:g} to {high:g}; keep --ratios within them, or use --negatives resample",
    )
    return found[0]


def _check_prompts(tower: Any, settings: VLPhysSettings) -> None:
    ratios, count = settings.all_ratios, settings.negatives_per_map
    ids, _ = tower.tokenize([write_prompt(settings.template, [ratio] * count) for ratio in ratios])
    require(ids.shape[1] <= tower.max_tokens, f"--template: longer than the text encoder's {tower.max_tokens} tokens")
    require(
        len(ids.unique(dim=0)) == len(ratios), "--template: the tokenizer reads different ratios as the same prompt"
    )
    require(
        not settings.uses("mlm") or getattr(tower.tokenizer, "mask_token_id", None) is not None,
        "--mlm needs a tokenizer with a mask token; give a BERT-like --text_backbone",
    )


@torch.no_grad()
def _fill_zero_shot_head(model: Any) -> None:
    """Keep the prompts' embeddings in the head, so that prediction needs no text encoder."""
    tower, head = model.eval().text_tower, model.network.pulse_head
    head.prompts.copy_(model.text.text_to_joint(tower(*tower.tokenize(zero_shot_prompts())).pooled))
    head.to_joint.load_state_dict(model.text.vision_to_joint.state_dict())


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
