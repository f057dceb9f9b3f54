"""`vlphys convert`, on miniatures with the key names of the authors' code."""

import argparse

import pytest
import timm
import torch
import transformers as hf
from helpers import build, cli, error_line, pulse_batch, python, weights
from tiny_backbones import clip_model, clip_tokenizer, encode, shaken, tokenizer
from torchvision.transforms.functional import normalize
from transformers.image_utils import OPENAI_CLIP_MEAN, OPENAI_CLIP_STD

WIDE = {"hidden_size": 128, "intermediate_size": 64, "num_hidden_layers": 2, "num_attention_heads": 2}
SENTENCES = ["the right side is 1/2", "the left"]


class Settings(dict):
    """Like the config object that VindLU pickles beside its weights."""


def under(prefix, state):
    return {prefix + key: value for key, value in state.items()}


def older_names(model, folder):
    model.save_pretrained(folder)
    return weights(folder)


def clip_colours(pixel_values):
    return (pixel_values - torch.tensor(OPENAI_CLIP_MEAN).view(3, 1, 1)) / torch.tensor(OPENAI_CLIP_STD).view(3, 1, 1)


def fusion_text(words):
    """Two layers for text alone, a third that also attends to the picture, and the heads."""
    config = hf.BertConfig(**WIDE, vocab_size=len(words))
    bert, to_vision, to_text = (
        shaken(hf.BertModel(config, add_pooling_layer=False)),
        *(torch.nn.Linear(128, 16) for _ in "vt"),
    )
    fusion = hf.BertLayer(hf.BertConfig(**WIDE, is_decoder=True, add_cross_attention=True))
    state = under("text_encoder.bert.", bert.state_dict() | under("encoder.layer.2.", fusion.state_dict()))
    state |= under("vision_proj.", to_vision.state_dict()) | under("text_proj.", to_text.state_dict())
    for key in (
        "text_encoder.cls.predictions.bias",
        "text_encoder.bert.embeddings.position_ids",
        "itm_head.bias",
        "temp",
    ):
        state[key] = torch.zeros(1)
    return state, to_vision, lambda: to_text(bert(**encode(words, SENTENCES))[0][:, 0])


def small_vit():
    return shaken(timm.create_model("vit_base_patch16_224", embed_dim=128, depth=2, num_heads=2, num_classes=0))


def vindlu(folder):
    words, beit = tokenizer(), shaken(hf.BeitModel(hf.BeitConfig(**WIDE, use_relative_position_bias=True)))
    state, to_vision, text = fusion_text(words)
    state |= under("vision_encoder.", older_names(beit, folder / "beit"))
    assert "vision_encoder.encoder.layer.0.attention.attention.query.weight" in state
    frames = state["vision_encoder.embeddings.temporal_position_embeddings"] = torch.randn(1, 4, 1, 128)
    state |= {"vision_encoder.encoder.layer.0.temp_model.scale": torch.ones(1), "vision_layernorm.bias": torch.ones(1)}
    beit.embeddings.register_forward_hook(lambda module, inputs, tokens: tokens + frames[:, 0])
    content = {"model": state, "config": Settings(rate=1), "arguments": argparse.Namespace(seed=1)}
    return content, state, words, lambda pixel_values: to_vision(beit(2 * pixel_values - 1).pooler_output), text


def albef(folder):
    words, vit = tokenizer(), small_vit()
    state, to_vision, text = fusion_text(words)
    state |= under("visual_encoder.", vit.state_dict()) | under("visual_encoder_m.", small_vit().state_dict())
    state |= {"image_queue": torch.zeros(2), "queue_ptr": torch.zeros(1)}
    return {"model": state}, state, words, lambda pixel_values: to_vision(vit(clip_colours(pixel_values))), text


def all_in_one(folder):
    words, vit, kinds = tokenizer(), small_vit(), torch.randn(2, 128)
    embeddings = shaken(hf.BertModel(hf.BertConfig(**WIDE, vocab_size=len(words))).embeddings)
    to_vision, to_text = torch.nn.Linear(128, 16), torch.nn.Linear(128, 16)
    state = under("transformer.", vit.state_dict()) | under("text_embeddings.", embeddings.state_dict())
    state |= under("vid_proj.", to_vision.state_dict()) | under("txt_proj.", to_text.state_dict())
    state |= {
        "token_type_embeddings.weight": kinds,
        "transformer.temporal_embed": torch.zeros(1),
        "pooler.dense.bias": torch.zeros(1),
    }

    def pooled(tokens):
        return vit.norm(vit.blocks(tokens))[:, 0]

    def text():
        return to_text(torch.cat([pooled(embeddings(encode(words, [s])["input_ids"]) + kinds[0]) for s in SENTENCES]))

    return (
        {"state_dict": state},
        state,
        words,
        lambda p: to_vision(
            pooled(
                vit._pos_embed(vit.patch_embed(normalize(p, [0.485, 0.456, 0.406], [0.229, 0.224, 0.225]))) + kinds[1]
            )
        ),
        text,
    )


def clip_vip(folder):
    words = clip_tokenizer()
    model = shaken(clip_model(words, WIDE))
    extras = {"added_cls": torch.zeros(3, 128), "temporal_embedding": torch.zeros(1, 12, 128)}
    state = under("clipmodel.", model.state_dict() | under("vision_model.embeddings.", extras))
    return (
        state,
        state,
        words,
        lambda pixel_values: model.get_image_features(clip_colours(pixel_values)).pooler_output,
        lambda: model.get_text_features(**encode(words, SENTENCES)).pooler_output,
    )


KINDS = {"vindlu": vindlu, "albef": albef, "all-in-one": all_in_one, "clip-vip": clip_vip}


def convert(kind, content, words, folder):
    torch.save(content, folder / "file.pth")
    words.save_pretrained(folder / "words")
    return cli("convert", kind, folder / "file.pth", folder / "out", "--tokenizer", folder / "words")


@pytest.mark.parametrize("kind", KINDS)
def test_a_converted_backbone_embeds_as_the_original_and_trains(kind, tmp_path):
    torch.manual_seed(0)
    content, _, words, vision, text = KINDS[kind](tmp_path)
    assert convert(kind, content, words, tmp_path) == 0
    objective, pixel_values = build("--backbone", tmp_path / "out").eval(), torch.rand(1, 3, 224, 224)
    branch, tolerance = objective.text, {"atol": 1e-3, "rtol": 1e-3}
    torch.testing.assert_close(
        branch.vision_to_joint(objective.network.vision(pixel_values).pooled), vision(pixel_values), **tolerance
    )
    torch.testing.assert_close(
        branch.text_to_joint(branch.tower(*branch.tower.tokenize(SENTENCES)).pooled), text(), **tolerance
    )
    objective(**pulse_batch(objective, [1.2]))["loss"].backward()
    assert all(next(tower.blocks[-1].parameters()).grad.any() for tower in objective.towers)


@pytest.mark.parametrize("fault", ["missing", "unexpected", "unexpected at the top"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_missing_or_unexpected_key_is_an_error(kind, fault, tmp_path, capsys):
    content, state, words, *_ = KINDS[kind](tmp_path)
    key = next(key for key in state if ".1." in key and key.endswith(("fc2.weight", "output.dense.weight")))
    if fault == "missing":
        del state[key]
    else:
        state["stray" if "top" in fault else key.replace("weight", "stray")] = torch.zeros(1)
    assert convert(kind, content, words, tmp_path) == 1
    assert f"{fault.split()[0]} weights" in error_line(capsys)
    assert not list(tmp_path.glob("*out"))


def test_the_command_starts_in_a_fresh_process(tmp_path):
    script = "from vlphys.cli.main import main; assert main(['convert', 'albef', 'gone.pth', 'out']) == 1"
    assert "gone.pth: no such file" in python("-c", script, cwd=tmp_path).stderr


def test_no_code_in_a_checkpoint_is_run(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    content, _, words, *_ = albef(tmp_path)
    assert convert("albef", content | {"config": Trap()}, words, tmp_path) == 0
    assert not (tmp_path / "ran").exists()
