"""Pretrained towers from folders in the format of transformers."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
import transformers
from transformers.image_utils import IMAGENET_DEFAULT_MEAN, IMAGENET_DEFAULT_STD, OPENAI_CLIP_MEAN, OPENAI_CLIP_STD

from ..utils.errors import VlphysError, first_line
from ..utils.files import read_json
from ..utils.weights import load_strictly
from . import transformers_towers as towers
from .towers import Backbone, TextTower, linear
from .transformers_towers import describe

HALF = {"mean": [0.5] * 3, "std": [0.5] * 3}
IMAGENET = {"mean": list(IMAGENET_DEFAULT_MEAN), "std": list(IMAGENET_DEFAULT_STD)}
CLIP_COLOURS = {"mean": list(OPENAI_CLIP_MEAN), "std": list(OPENAI_CLIP_STD)}


def load_tokenizer(folder: Path) -> Any:
    # Without a vocabulary transformers builds an empty tokenizer, and every prompt would read the same.
    vocabularies = ("tokenizer.json", "vocab.txt", "vocab.json", "*.model")
    if not any(any(folder.glob(pattern)) for pattern in vocabularies):
        raise VlphysError(f"{folder}: holds no tokenizer; save one there with `tokenizer.save_pretrained`")
    try:
        return transformers.AutoTokenizer.from_pretrained(folder)
    except (OSError, ValueError, ImportError) as error:
        raise VlphysError(f"{folder}: its tokenizer does not load ({first_line(error)})") from error


def check_text_encoder(folder: Path, name: object) -> None:
    """By its config alone. A decoder's first token sees no other, so every prompt would have the same embedding."""
    try:
        config = transformers.AutoConfig.from_pretrained(folder)
        model_class = transformers.MODEL_MAPPING[type(config)]
    except (OSError, ValueError, KeyError) as error:
        raise VlphysError(f"{name}: holds no text encoder that transformers knows ({first_line(error)})") from error
    reads_one_way = getattr(config, "is_decoder", False) or (
        type(config) in transformers.MODEL_FOR_CAUSAL_LM_MAPPING
        and type(config) not in transformers.MODEL_FOR_MASKED_LM_MAPPING
    )
    reads_text = getattr(model_class, "main_input_name", "input_ids") == "input_ids"
    if reads_one_way or not reads_text or config.is_encoder_decoder or config.sub_configs:
        raise VlphysError(
            f"{name}: a {config.model_type} model is no BERT-like text encoder; "
            "give one such as sentence-transformers/all-MiniLM-L6-v2"
        )


def load_bert(folder: Path) -> TextTower:
    check_text_encoder(folder, folder)
    return _text(towers.BertTower, "bert", _load(transformers.AutoModel, folder, optional=("pooler.",)), folder)


def _load(model_class: Any, folder: Path, optional: tuple[str, ...] = (), **arguments: Any) -> Any:
    return load_strictly(model_class.from_pretrained, folder, optional=optional, dtype=torch.float32, **arguments)


def _colours(folder: Path, usual: dict[str, list[float]]) -> dict[str, list[float]]:
    """The normalisation saved with the model, or else the one that its family's image processor defaults to."""
    saved: dict[str, Any] = {}
    if (folder / "preprocessor_config.json").is_file():
        saved = read_json(folder / "preprocessor_config.json")
    elif (folder / "processor_config.json").is_file():
        saved = read_json(folder / "processor_config.json").get("image_processor", {})
    return {name: saved.get(f"image_{name}") or usual[name] for name in usual}


def _vision(tower: Any, family: str, encoder: Any, folder: Path, usual: dict[str, list[float]]) -> Any:
    return tower(describe(family, encoder.config, **_colours(folder, usual)), encoder)


def _text(tower: Any, family: str, encoder: Any, folder: Path) -> Any:
    text = tower(describe(family, encoder.config), encoder)
    text.tokenizer = load_tokenizer(folder)
    return text


def _vit(folder: Path) -> Backbone:
    encoder = _load(transformers.ViTModel, folder, add_pooling_layer=False)
    return Backbone(_vision(towers.ViTTower, "vit", encoder, folder, HALF))


def _dinov2(folder: Path) -> Backbone:
    return Backbone(_vision(towers.Dinov2Tower, "dinov2", _load(transformers.Dinov2Model, folder), folder, IMAGENET))


def _beit(folder: Path) -> Backbone:
    # Checkpoints from masked pretraining have no pooling norm. A fresh one is plain standardisation, not noise.
    encoder = _load(transformers.BeitModel, folder, optional=("pooler.layernorm.",))
    return Backbone(_vision(towers.BeitTower, "beit", encoder, folder, HALF))


def _clip(folder: Path) -> Backbone:
    model = _load(transformers.CLIPModel, folder)
    return Backbone(
        _vision(towers.ClipTower, "clip", model.vision_model, folder, CLIP_COLOURS),
        _text(towers.ClipTextTower, "clip_text", model.text_model, folder),
        linear(model.visual_projection.weight),
        linear(model.text_projection.weight),
    )


def _siglip(folder: Path) -> Backbone:
    model = _load(transformers.SiglipModel, folder)
    same = torch.eye(model.config.vision_config.hidden_size)  # its towers end in the joint space
    return Backbone(
        _vision(towers.SiglipTower, "siglip", model.vision_model, folder, HALF),
        _text(towers.SiglipTextTower, "siglip_text", model.text_model, folder),
        linear(same),
        linear(same),
    )


def _blip(folder: Path) -> Backbone:
    model = _load(transformers.BlipForImageTextRetrieval, folder)
    return Backbone(
        _vision(towers.BlipTower, "blip", model.vision_model, folder, CLIP_COLOURS),
        _text(towers.BlipTextTower, "blip_text", model.text_encoder, folder),
        model.vision_proj,
        model.text_proj,
    )


def _blip2(folder: Path) -> Backbone:
    """Its picture reaches the joint space as 32 query vectors, not one, so the projections start fresh."""
    if not read_json(folder / "config.json").get("qformer_config", {}).get("use_qformer_text_input"):
        encoder = _load(transformers.Blip2VisionModel, folder, key_mapping={r"^vision_model\.": ""})
        return Backbone(_vision(towers.Blip2Tower, "blip2", encoder, folder, CLIP_COLOURS))
    model = _load(transformers.Blip2ForImageTextRetrieval, folder)
    return Backbone(
        _vision(towers.Blip2Tower, "blip2", model.vision_model, folder, CLIP_COLOURS),
        _text(towers.Blip2TextTower, "blip2_text", towers.QFormerText(model.embeddings, model.qformer), folder),
    )


LOADERS: dict[str, Callable[[Path], Backbone]] = {
    "vit": _vit,
    "dinov2": _dinov2,
    "beit": _beit,
    "clip": _clip,
    "siglip": _siglip,
    "blip": _blip,
    "blip-2": _blip2,
}
