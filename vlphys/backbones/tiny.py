"""`--backbone tiny`: a small real ViT and BERT from random weights, which need no download."""

import math
import re
import string
from collections.abc import Iterable
from typing import Any

import torch
from transformers import BertConfig, BertTokenizer, ViTConfig

from .towers import TextTower, VisionTower
from .transformers_towers import BertTower, ViTTower, describe

PATCH_SIZE, WIDTH = 16, 64
_NO_DROPOUT: dict[str, Any] = {"hidden_dropout_prob": 0.0, "attention_probs_dropout_prob": 0.0}


def tiny_vision(image_size: tuple[int, int]) -> VisionTower:
    """A ViT for pictures of (height, width) pixels."""
    config = ViTConfig(
        hidden_size=WIDTH,
        num_hidden_layers=4,
        num_attention_heads=4,
        intermediate_size=2 * WIDTH,
        initializer_range=0.06,
        image_size=list(image_size),
        patch_size=PATCH_SIZE,
        **_NO_DROPOUT,
    )
    spec = describe("vit", config, mean=[0.5] * 3, std=[0.75] * 3)
    tower = ViTTower(spec, ViTTower.new_encoder(spec))
    rows, columns = (side // PATCH_SIZE for side in image_size)
    with torch.no_grad():
        # Waves along time, so that attention can find a patch's neighbours from the first step.
        angles = torch.arange(columns).repeat(rows)[:, None] * torch.linspace(math.pi / columns / 2, 2.0, WIDTH // 4)
        tower.encoder.embeddings.position_embeddings[0, 1:, : WIDTH // 2] = torch.cat([angles.sin(), angles.cos()], 1)
    return tower


def tiny_text(sentences: Iterable[str]) -> TextTower:
    """A BERT whose vocabulary is the words of `sentences`, and single characters for any other word."""
    words = sorted({word for sentence in sentences for word in re.findall(r"\w+", sentence.lower())})
    characters = string.ascii_lowercase + string.digits
    tokens = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *words, *characters, *string.punctuation]
    tokens = list(dict.fromkeys(tokens + [f"##{character}" for character in characters]))
    config = BertConfig(
        vocab_size=len(tokens),
        hidden_size=64,
        num_hidden_layers=2,
        num_attention_heads=4,
        intermediate_size=128,
        max_position_embeddings=128,
        initializer_range=0.1,  # at the usual 0.02, prompts that differ in one word start out all but equal
        **_NO_DROPOUT,
    )
    spec = describe("bert", config)
    tower = BertTower(spec, BertTower.new_encoder(spec))
    tower.tokenizer = BertTokenizer(vocab={token: index for index, token in enumerate(tokens)})
    return tower
