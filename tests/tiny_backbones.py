"""A tiny checkpoint of every backbone family's real class, with its own library's embeddings to compare with.

Each maker saves into a folder and returns two functions: normalised pixels to embedding, and sentences to embedding.
"""

import json
import string
from functools import partial

import open_clip
import sentencepiece
import timm
import torch
import transformers as hf
from safetensors.torch import save_file
from timm.models import save_for_hf

from vlphys.backbones.tiny import tiny_text
from vlphys.vl.prompts import read_template, zero_shot_prompts

SIZES = {"hidden_size": 32, "intermediate_size": 48, "num_hidden_layers": 2, "num_attention_heads": 2}
MEAN, STD = [0.4, 0.5, 0.6], [0.2, 0.25, 0.3]


def tokenizer():
    return tiny_text([read_template("default"), *zero_shot_prompts()]).tokenizer


def shaken(model):
    """Zeros and ones in a fresh model would hide a bias or a norm that is skipped."""
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.add_(0.1 * torch.randn_like(parameter))
    return model.eval()


def saved(model, folder, words=None):
    shaken(model).save_pretrained(folder)
    (folder / "preprocessor_config.json").write_text(json.dumps({"image_mean": MEAN, "image_std": STD}))
    if words:
        words.save_pretrained(folder)
    return model


def text_sizes(words):
    return SIZES | {"vocab_size": len(words), "pad_token_id": words.pad_token_id, "bos_token_id": 2, "eos_token_id": 3}


def encode(words, sentences, **options):
    batch = words(sentences, return_tensors="pt", **({"padding": True} | options))
    return {"input_ids": batch["input_ids"], "attention_mask": batch["attention_mask"]}


def with_text(folder, model_class=hf.BertForMaskedLM):
    words = tokenizer()
    model = saved(model_class(model_class.config_class(**text_sizes(words))), folder / "text", words)
    return lambda sentences: model.base_model(**encode(words, sentences)).last_hidden_state[:, 0]


def vit(folder, patch_size=16, text_class=hf.BertForMaskedLM):
    model = saved(hf.ViTForImageClassification(hf.ViTConfig(**SIZES, patch_size=patch_size)), folder / "vision")
    return lambda pixels: model.vit(pixels).last_hidden_state[:, 0], with_text(folder, text_class)


def beit(folder, **options):
    model = saved(hf.BeitForImageClassification(hf.BeitConfig(**SIZES, **options)), folder / "vision")
    return lambda pixels: model.beit(pixels).pooler_output, with_text(folder)


def clip_tokenizer():
    characters = string.ascii_lowercase + string.digits + "/."
    tokens = [*characters, *(f"{c}</w>" for c in characters), "<|startoftext|>", "<|endoftext|>"]
    return hf.CLIPTokenizer(vocab={token: index for index, token in enumerate(tokens)}, merges=[])


def clip_model(words, sizes=SIZES):
    special = {name: getattr(words, name) for name in ("bos_token_id", "eos_token_id", "pad_token_id")}
    text = sizes | special | {"vocab_size": len(words), "max_position_embeddings": 128}
    return hf.CLIPModel(hf.CLIPConfig(vision_config=sizes | {"patch_size": 32}, text_config=text, projection_dim=24))


def clip(folder):
    words = clip_tokenizer()
    model = saved(clip_model(words), folder, words)
    return (
        lambda pixels: model.get_image_features(pixels).pooler_output,
        lambda sentences: model.get_text_features(**encode(words, sentences)).pooler_output,
    )


def siglip_tokenizer(folder):
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "spiece.model").open("wb") as file:
        text = [
            " ".join(string.ascii_lowercase + string.digits),
            *[read_template("default").lower(), "it is 1 over 2 times that"] * 9,
        ]
        options = {
            "vocab_size": 200,
            "model_type": "bpe",
            "hard_vocab_limit": False,
            "character_coverage": 1,
            "minloglevel": 2,
        }
        sentencepiece.SentencePieceTrainer.train(sentence_iterator=iter(text), model_writer=file, **options)
    return hf.SiglipTokenizer(str(folder / "spiece.model"))


def siglip(folder):
    words = siglip_tokenizer(folder)
    model = saved(hf.SiglipModel(hf.SiglipConfig(vision_config=SIZES, text_config=text_sizes(words))), folder, words)
    padded = partial(encode, words, padding="max_length", max_length=64)
    return (
        lambda pixels: model.get_image_features(pixels).pooler_output,
        lambda sentences: model.get_text_features(padded(sentences)["input_ids"]).pooler_output,
    )


def blip(folder):
    words = tokenizer()
    config = hf.BlipConfig(vision_config=SIZES, text_config=text_sizes(words), image_text_hidden_size=24)
    model = saved(hf.BlipForImageTextRetrieval(config), folder, words)
    return (
        lambda pixels: model.vision_proj(model.vision_model(pixels, interpolate_pos_encoding=True)[0][:, 0]),
        lambda sentences: model.text_proj(model.text_encoder(**encode(words, sentences))[0][:, 0]),
    )


def blip2(folder):
    words = tokenizer()
    qformer = SIZES | {"vocab_size": len(words), "use_qformer_text_input": True}
    config = hf.Blip2Config(vision_config=SIZES, qformer_config=qformer, num_query_tokens=4)
    model = saved(hf.Blip2ForImageTextRetrieval(config), folder, words)

    def text(sentences):
        pixels = torch.zeros(len(sentences), 3, 224, 224)
        return model(pixels, **encode(words, sentences)).text_model_output.last_hidden_state[:, 0]

    return lambda pixels: model.vision_model(pixels).last_hidden_state[:, 0], text


def blip2_with_language_model(folder):
    language = {"model_type": "opt", **SIZES, "ffn_dim": 8, "vocab_size": 16, "word_embed_proj_dim": 32}
    config = hf.Blip2Config(vision_config=SIZES, qformer_config=SIZES, text_config=language, num_query_tokens=4)
    model = saved(hf.Blip2ForConditionalGeneration(config), folder / "vision")
    return lambda pixels: model.vision_model(pixels).last_hidden_state[:, 0], with_text(folder)


def from_timm(folder, architecture):
    sizes = {"embed_dim": 32, "depth": 2, "num_heads": 2, "img_size": 224}
    model = shaken(timm.create_model(architecture, **sizes, pretrained_cfg_overlay={"mean": MEAN, "std": STD}))
    save_for_hf(model, folder / "vision", model_args=sizes, safe_serialization=True)
    return lambda pixels: model.forward_head(model.forward_features(pixels), pre_logits=True), with_text(folder)


def from_open_clip(folder, architecture):
    config = open_clip.get_model_config(architecture) | {"embed_dim": 32}
    config["vision_cfg"] |= {"layers": 2, "width": 48, "head_width": 16}
    for part in {"text_cfg", "multimodal_cfg"} & config.keys():
        config[part] |= {"layers": 1, "width": 32, "heads": 2}
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "open_clip_config.json").write_text(
        json.dumps({"model_cfg": config, "preprocess_cfg": {"mean": MEAN, "std": STD}})
    )
    model = shaken(open_clip.create_model(f"local-dir:{folder}", load_weights=False))
    save_file({key: value.clone() for key, value in model.state_dict().items()}, folder / "open_clip_model.safetensors")
    words = open_clip.get_tokenizer(architecture)
    return partial(model.encode_image, normalize=False), lambda sentences: model.encode_text(
        words(sentences), normalize=False
    )


FAMILIES = {
    "vit": vit,
    "vit14_roberta": partial(vit, patch_size=14, text_class=hf.RobertaModel),
    "beit": partial(beit, use_relative_position_bias=True),
    "beit_shared": partial(beit, use_shared_relative_position_bias=True, use_absolute_position_embeddings=True),
    "clip": clip,
    "siglip": siglip,
    "blip": blip,
    "blip2": blip2,
    "blip2_opt": blip2_with_language_model,
    "timm_vit": partial(from_timm, architecture="vit_base_patch16_224"),
    "timm_registers": partial(from_timm, architecture="vit_base_patch14_reg4_dinov2"),
    "timm_no_class_token": partial(from_timm, architecture="vit_base_patch16_siglip_224"),
    "timm_deit": partial(from_timm, architecture="deit_base_distilled_patch16_224"),
    "timm_beit": partial(from_timm, architecture="beit_base_patch16_224"),
    "timm_eva": partial(from_timm, architecture="eva02_base_patch14_224"),
    "open_clip": partial(from_open_clip, architecture="ViT-B-16-quickgelu"),
    "coca": partial(from_open_clip, architecture="coca_ViT-B-32"),
}
