"""`vlphys convert`: VindLU, ALBEF, CLIP-ViP and All-in-one, from the authors' files to folders for `--backbone`.

Sizes are read from the weights' shapes. Attention heads leave no trace there; all four projects make them 64 wide.
"""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import timm
import torch.nn.functional as F
import transformers
from safetensors.torch import save_file
from timm.data import IMAGENET_DEFAULT_MEAN, IMAGENET_DEFAULT_STD

from ..utils.errors import VlphysError
from ..utils.files import staged, write_json
from ..utils.hub import local_folder
from ..utils.weights import load_strictly, name_some
from .loading import PAIR_FORMAT
from .research_files import ResearchFile, Weights, count_layers, grid_side
from .transformers_loading import CLIP_COLOURS, load_tokenizer

HEAD_WIDTH, BERT = 64, "google-bert/bert-base-uncased"
IMAGENET_COLOURS = {"mean": list(IMAGENET_DEFAULT_MEAN), "std": list(IMAGENET_DEFAULT_STD)}
INDEX_BUFFERS = r".*\.(position_ids|relative_position_index)$"


def convert(kind: str, checkpoint: Path, output: Path, tokenizer: str | None = None) -> None:
    """Write `output`, or nothing at all: a missing, misshapen or unexpected weight is an error."""
    if output.exists():
        raise VlphysError(f"{output}: exists already; choose a new folder")
    section, usual_tokenizer, write = CONVERTERS[kind]
    source = ResearchFile(checkpoint, section)
    source.drop(INDEX_BUFFERS)
    words = load_tokenizer(local_folder(tokenizer or usual_tokenizer, "give --tokenizer a folder that holds it"))
    transformers.utils.logging.disable_progress_bar()
    with staged(output) as folder:
        folder.mkdir()
        try:
            write(source, words, folder)
            source.finish()
        except (KeyError, VlphysError) as error:
            problem = f"missing weights: {error.args[0]}" if isinstance(error, KeyError) else error
            raise VlphysError(f"{checkpoint}: not a {kind} checkpoint as expected: {problem}") from error
        write_json(folder / "backbone.json", {"format_version": PAIR_FORMAT, "converted_from": kind})


def _vindlu(source: ResearchFile, tokenizer: Any, folder: Path) -> None:
    # One frame passes through the temporal blocks unchanged, and the extra norm serves only the fusion layers.
    source.drop(r"vision_encoder\.encoder\.layer\.\d+\.temp_model\.", r"vision_layernorm\.", r"itm_head\.", "temp$")
    weights = source.take("vision_encoder.")
    first_frame = weights.pop("embeddings.temporal_position_embeddings")[0, 0, 0]  # is added to every token
    weights["embeddings.cls_token"] += first_frame
    weights["embeddings.patch_embeddings.projection.bias"] += first_frame
    width, _, patch, _ = weights["embeddings.patch_embeddings.projection.weight"].shape
    distances, heads = weights[
        "encoder.layer.0.attention.attention.relative_position_bias.relative_position_bias_table"
    ].shape
    config = transformers.BeitConfig(
        hidden_size=width,
        num_hidden_layers=count_layers(weights, "encoder.layer."),
        num_attention_heads=heads,
        intermediate_size=len(weights["encoder.layer.0.intermediate.dense.bias"]),
        image_size=patch * (math.isqrt(distances - 3) + 1) // 2,
        patch_size=patch,
        use_relative_position_bias=True,
    )
    _save(transformers.BeitModel, config, weights, folder / "vision")
    _save_fusion_bert(source, tokenizer, folder / "text")
    _save_projections(source, "vision_proj.", "text_proj.", folder)


def _albef(source: ResearchFile, tokenizer: Any, folder: Path) -> None:
    source.drop(r"\w+_m\.", r"(image|text|idx)_queue$", "queue_ptr$", r"itm_head\.", "temp$")
    _save_timm_vit(source.take("visual_encoder."), CLIP_COLOURS, folder / "vision")
    _save_fusion_bert(source, tokenizer, folder / "text")
    _save_projections(source, "vision_proj.", "text_proj.", folder)


def _all_in_one(source: ResearchFile, tokenizer: Any, folder: Path) -> None:
    """One transformer reads both modalities, so each tower starts as a copy with its modality's vector folded in."""
    source.drop(r"transformer\.(temporal_embed|mask_token)$", r"(pooler|[a-z]+_score|transformer\.head\w*)\.")
    vision, text_kind, picture_kind = source.take("transformer."), *source.take("token_type_embeddings.")["weight"][:2]
    text = {f"embeddings.{key}": value for key, value in source.take("text_embeddings.").items()}
    vision["pos_embed"] += picture_kind
    _save_timm_vit(vision, IMAGENET_COLOURS, folder / "vision")

    # RoBERTa-PreLayerNorm is BERT's embeddings before ViT's blocks. It counts positions from just past the pad id.
    text["embeddings.LayerNorm.bias"] += text_kind
    positions = F.pad(text["embeddings.position_embeddings.weight"], (0, 0, tokenizer.pad_token_id + 1, 0))
    text["embeddings.position_embeddings.weight"] = positions
    names = {"norm1": "attention.LayerNorm", "attn.proj": "attention.output.dense", "norm2": "intermediate.LayerNorm"}
    names |= {"mlp.fc1": "intermediate.dense", "mlp.fc2": "output.dense"}
    for part in ("weight", "bias"):
        text[f"LayerNorm.{part}"] = vision[f"norm.{part}"]
        for index in range(count_layers(vision, "blocks.")):
            old, new = f"blocks.{index}", f"encoder.layer.{index}"
            text |= {f"{new}.{target}.{part}": vision[f"{old}.{name}.{part}"] for name, target in names.items()}
            thirds = zip(("query", "key", "value"), vision[f"{old}.attn.qkv.{part}"].chunk(3), strict=True)
            text |= {f"{new}.attention.self.{name}.{part}": third.clone() for name, third in thirds}
    config = transformers.RobertaPreLayerNormConfig(**_bert_sizes(text, tokenizer), layer_norm_eps=1e-6)
    _save(transformers.RobertaPreLayerNormModel, config, text, folder / "text", tokenizer, add_pooling_layer=False)
    if any(key.startswith(("vid_proj.", "txt_proj.")) for key in source.weights):
        _save_projections(source, "vid_proj.", "txt_proj.", folder)


def _clip_vip(source: ResearchFile, tokenizer: Any, folder: Path) -> None:
    """An approximation: plain CLIP has no place for the video proxy tokens and the temporal embedding."""
    source.take("clipmodel.vision_model.embeddings.added_cls")
    source.take("clipmodel.vision_model.embeddings.temporal_embedding")
    weights = source.take("clipmodel.")

    def sizes(tower: str) -> dict[str, int]:
        inner, width = weights[f"{tower}.encoder.layers.0.mlp.fc1.weight"].shape
        layers = count_layers(weights, f"{tower}.encoder.layers.")
        return _sizes(width, inner, layers)

    patch = weights["vision_model.embeddings.patch_embedding.weight"].shape[-1]
    side = patch * grid_side(len(weights["vision_model.embeddings.position_embedding.weight"]))
    vocabulary = {
        "vocab_size": len(weights["text_model.embeddings.token_embedding.weight"]),
        "max_position_embeddings": len(weights["text_model.embeddings.position_embedding.weight"]),
        **{name: getattr(tokenizer, name) for name in ("bos_token_id", "eos_token_id", "pad_token_id")},
    }
    config = transformers.CLIPConfig(
        vision_config=sizes("vision_model") | {"patch_size": patch, "image_size": side},
        text_config=sizes("text_model") | vocabulary,
        projection_dim=len(weights["visual_projection.weight"]),
    )
    _save(transformers.CLIPModel, config, weights, folder, tokenizer)


def _sizes(width: int, inner: int, layers: int) -> dict[str, Any]:
    heads = max(width // HEAD_WIDTH, 1)
    return {"hidden_size": width, "intermediate_size": inner, "num_hidden_layers": layers, "num_attention_heads": heads}


def _bert_sizes(weights: Weights, tokenizer: Any) -> dict[str, Any]:
    inner, width = weights["encoder.layer.0.intermediate.dense.weight"].shape
    return _sizes(width, inner, count_layers(weights, "encoder.layer.")) | {
        "vocab_size": len(weights["embeddings.word_embeddings.weight"]),
        "max_position_embeddings": len(weights["embeddings.position_embeddings.weight"]),
        "type_vocab_size": len(weights["embeddings.token_type_embeddings.weight"]),
        "pad_token_id": tokenizer.pad_token_id,
    }


def _save(model_class: Any, config: Any, weights: Weights, folder: Path, tokenizer: Any = None, **options: Any) -> None:
    """transformers maps the older key names to its own as it loads."""
    model = load_strictly(
        model_class.from_pretrained, None, allow_unexpected=False, config=config, state_dict=weights, **options
    )
    model.save_pretrained(folder)
    if tokenizer is not None:
        if len(tokenizer) > config.get_text_config().vocab_size:
            raise VlphysError("the tokenizer has more words than the text encoder; give the right --tokenizer")
        tokenizer.save_pretrained(folder)


def _save_fusion_bert(source: ResearchFile, tokenizer: Any, folder: Path) -> None:
    """Keep the layers that read text alone: those before the first one with cross-attention."""
    source.drop(r"text_encoder\.cls\.")
    weights = {key.removeprefix("bert."): value for key, value in source.take("text_encoder.").items()}
    fusing = [int(key.split(".")[2]) for key in weights if ".crossattention." in key]
    if not fusing:
        raise VlphysError("missing weights: text_encoder.*.crossattention.*")
    later = tuple(f"encoder.layer.{index}." for index in range(min(fusing), max(fusing) + 1))
    weights = {key: value for key, value in weights.items() if not key.startswith(later)}
    config = transformers.BertConfig(**_bert_sizes(weights, tokenizer))
    _save(transformers.BertModel, config, weights, folder, tokenizer, add_pooling_layer=False)


def _save_timm_vit(weights: Weights, colours: dict[str, list[float]], folder: Path) -> None:
    width, _, patch, _ = weights["patch_embed.proj.weight"].shape
    side = patch * grid_side(weights["pos_embed"].shape[1])
    arguments: dict[str, Any] = {
        "img_size": side,
        "patch_size": patch,
        "embed_dim": width,
        "depth": count_layers(weights, "blocks."),
    }
    arguments |= {"num_heads": max(width // HEAD_WIDTH, 1), "num_classes": 0}
    architecture = "deit_base_distilled_patch16_224" if "dist_token" in weights else "vit_base_patch16_224"
    expected = timm.create_model(architecture, **arguments).state_dict()
    faults = {
        "missing": expected.keys() - weights.keys(),
        "unexpected": weights.keys() - expected.keys(),
        "misshapen": {key for key in weights.keys() & expected.keys() if weights[key].shape != expected[key].shape},
    }
    if any(faults.values()):
        raise VlphysError("; ".join(f"{kind} weights: {name_some(keys)}" for kind, keys in faults.items() if keys))
    settings = {"input_size": [3, side, side], "num_classes": 0, **colours}
    write_json(
        folder / "config.json",
        {"architecture": architecture, "model_args": arguments, "pretrained_cfg": settings},
    )
    save_file(weights, folder / "model.safetensors")


def _save_projections(source: ResearchFile, vision: str, text: str, folder: Path) -> None:
    weights: Weights = {}
    for tower, prefix in (("vision", vision), ("text", text)):
        weights |= {f"{tower}.{part}": source.weights.pop(prefix + part) for part in ("weight", "bias")}
    save_file(weights, folder / "projections.safetensors")


# For each kind: the section of the file that holds the weights, the authors' tokenizer, and the converter.
CONVERTERS: dict[str, tuple[str | None, str, Callable[[ResearchFile, Any, Path], None]]] = {
    "vindlu": ("model", BERT, _vindlu),
    "albef": ("model", BERT, _albef),
    "clip-vip": (None, "openai/clip-vit-base-patch16", _clip_vip),
    "all-in-one": ("state_dict", BERT, _all_in_one),
}
