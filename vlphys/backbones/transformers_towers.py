"""Towers around the encoders of transformers: ViT, DINOv2, BEiT, CLIP, SigLIP, BLIP, BLIP-2 and any BERT-like model."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
import transformers
from torch import Tensor, nn

from .towers import Encoded, Spec, TextTower, VisionTower, bias_among


def library_config(spec: Spec) -> Any:
    config = copy.deepcopy(spec["config"])
    return getattr(transformers, spec["config_class"]).from_dict(config)


def describe(family: str, config: Any, **extra: Any) -> Spec:
    """The spec of a tower whose encoder has this transformers config."""
    settings = {key: value for key, value in config.to_diff_dict().items() if key not in _NOT_ARCHITECTURE}
    return {"family": family, "config_class": type(config).__name__, "config": settings, **extra}


_NOT_ARCHITECTURE = {"_name_or_path", "architectures", "dtype", "id2label", "label2id", "transformers_version"}


class ViTTower(VisionTower):
    """Also the base of the other families, which differ in a line or two."""

    @staticmethod
    def new_encoder(spec: Spec) -> nn.Module:
        return transformers.ViTModel(library_config(spec), add_pooling_layer=False)

    def __init__(self, spec: Spec, encoder: Any) -> None:
        super().__init__(spec, encoder)
        self.width = self.pooled_width = encoder.config.hidden_size
        self.patch_size = encoder.config.patch_size

    def embed(self, pixels: Tensor) -> Tensor:
        size, embeddings = self.spec["config"].get("image_size"), self.encoder.embeddings
        native = list(pixels.shape[2:]) == size
        if native or not isinstance(size, list):
            return embeddings(pixels, interpolate_pos_encoding=not native)
        # The library fits only a square table of positions to another size, and the tiny backbone's is oblong.
        patches, table = embeddings.patch_embeddings.projection(pixels), embeddings.position_embeddings
        grid = table[:, 1:].mT.unflatten(2, (size[0] // self.patch_size, -1))
        patches = patches + nn.functional.interpolate(grid, patches.shape[2:], mode="bilinear")
        return torch.cat([(embeddings.cls_token + table[:, :1]).expand(len(pixels), -1, -1), patches.flatten(2).mT], 1)

    def finish(self, tokens: Tensor) -> Encoded:
        tokens = self.encoder.layernorm(tokens)
        return Encoded(tokens[:, 0], tokens)


class Dinov2Tower(ViTTower):
    @staticmethod
    def new_encoder(spec: Spec) -> nn.Module:
        return transformers.Dinov2Model(library_config(spec))

    def embed(self, pixels: Tensor) -> Tensor:
        return self.encoder.embeddings(pixels)


class BeitTower(ViTTower):
    @staticmethod
    def new_encoder(spec: Spec) -> nn.Module:
        return transformers.BeitModel(library_config(spec))

    def __init__(self, spec: Spec, encoder: Any) -> None:
        super().__init__(spec, encoder)
        # A layer would apply its bias to the whole grid, so the tower takes it over and cuts it to the visible patches.
        self.position_biases = nn.ModuleList()
        for layer in encoder.layers:
            if layer.relative_position_bias is not None:
                self.position_biases.append(layer.relative_position_bias)
                layer.relative_position_bias = None

    def embed(self, pixels: Tensor) -> Tensor:
        return self.encoder.embeddings(pixels)

    def block_arguments(self, index: int, grid: tuple[int, int], kept: Tensor, prompts: int) -> dict[str, Any]:
        sources = [self.position_biases[index] if self.position_biases else None, self.encoder.shared_position_bias]
        biases = [source(grid)[0] for source in sources if source is not None]
        return {"attention_mask": bias_among(torch.stack(biases).sum(0), kept, prompts)} if biases else {}

    def finish(self, tokens: Tensor) -> Encoded:
        tokens = self.encoder.layernorm(tokens)
        return Encoded(self.encoder.pooler(tokens), tokens)


class BlipTower(ViTTower):
    @staticmethod
    def new_encoder(spec: Spec) -> nn.Module:
        return transformers.BlipVisionModel(library_config(spec))

    def finish(self, tokens: Tensor) -> Encoded:
        tokens = self.encoder.post_layernorm(tokens)
        return Encoded(tokens[:, 0], tokens)


class Blip2Tower(BlipTower):
    @staticmethod
    def new_encoder(spec: Spec) -> nn.Module:
        return transformers.Blip2VisionModel(library_config(spec))


class ClipTower(BlipTower):
    @staticmethod
    def new_encoder(spec: Spec) -> nn.Module:
        return transformers.CLIPVisionModel(library_config(spec))

    def embed(self, pixels: Tensor) -> Tensor:
        return self.encoder.pre_layrnorm(super().embed(pixels))

    def block_arguments(self, index: int, grid: tuple[int, int], kept: Tensor, prompts: int) -> dict[str, Any]:
        return {"attention_mask": None}


class SiglipTower(ViTTower):
    prefix_tokens = 0

    @staticmethod
    def new_encoder(spec: Spec) -> nn.Module:
        return transformers.SiglipVisionModel(library_config(spec))

    def block_arguments(self, index: int, grid: tuple[int, int], kept: Tensor, prompts: int) -> dict[str, Any]:
        return {"attention_mask": None}

    def finish(self, tokens: Tensor) -> Encoded:
        tokens = self.encoder.post_layernorm(tokens)
        return Encoded(self.encoder.head(tokens), tokens)


class BertTower(TextTower):
    """Any encoder that `AutoModel` builds and whose first token sums up the sentence."""

    @staticmethod
    def new_encoder(spec: Spec) -> nn.Module:
        return transformers.AutoModel.from_config(library_config(spec))

    def __init__(self, spec: Spec, encoder: Any) -> None:
        if getattr(encoder, "pooler", None) is not None and encoder.config.model_type != "albert":
            encoder.pooler = None
        super().__init__(spec, encoder)
        self.width = self.pooled_width = encoder.config.hidden_size

    def forward(self, ids: Tensor, mask: Tensor) -> Encoded:
        tokens = self.encoder(input_ids=ids, attention_mask=mask).last_hidden_state
        return Encoded(tokens[:, 0], tokens)


class BlipTextTower(BertTower):
    @staticmethod
    def new_encoder(spec: Spec) -> nn.Module:
        return transformers.BlipTextModel(library_config(spec), add_pooling_layer=False)


class QFormerText(nn.Module):
    """The part of BLIP-2 that reads text alone."""

    def __init__(self, embeddings: Any, qformer: Any) -> None:
        super().__init__()
        self.embeddings, self.qformer, self.config = embeddings, qformer, qformer.config

    def get_input_embeddings(self) -> nn.Module:
        return self.embeddings.word_embeddings

    def forward(self, input_ids: Tensor, attention_mask: Tensor) -> Any:
        words = self.embeddings(input_ids=input_ids, position_ids=torch.arange(input_ids.shape[1]).to(input_ids)[None])
        return self.qformer(query_embeds=words, query_length=0, attention_mask=attention_mask)


class Blip2TextTower(BertTower):
    @staticmethod
    def new_encoder(spec: Spec) -> nn.Module:
        from transformers.models.blip_2.modeling_blip_2 import Blip2TextEmbeddings

        config = library_config(spec)
        return QFormerText(Blip2TextEmbeddings(config), transformers.Blip2QFormerModel(config))


class ClipTextTower(BertTower):
    @staticmethod
    def new_encoder(spec: Spec) -> nn.Module:
        return transformers.CLIPTextModel(library_config(spec))

    def forward(self, ids: Tensor, mask: Tensor) -> Encoded:
        output = self.encoder(input_ids=ids, attention_mask=mask)
        return Encoded(output.pooler_output, output.last_hidden_state)


class SiglipTextTower(BertTower):
    """SigLIP was trained on lower case, padded to its full length, with the padding attended to."""

    @staticmethod
    def new_encoder(spec: Spec) -> nn.Module:
        return transformers.SiglipTextModel(library_config(spec))

    def __init__(self, spec: Spec, encoder: Any) -> None:
        super().__init__(spec, encoder)
        self.pooled_width = encoder.head.out_features

    def tokenize(self, sentences: Sequence[str]) -> tuple[Tensor, Tensor]:
        lower = [sentence.lower() for sentence in self.spelled_out(sentences)]
        length = max(self.max_tokens, *(len(ids) for ids in self.tokenizer(lower)["input_ids"]))
        ids = self.tokenizer(lower, padding="max_length", max_length=length, return_tensors="pt")["input_ids"]
        return ids, torch.ones_like(ids)

    def forward(self, ids: Tensor, mask: Tensor) -> Encoded:
        output = self.encoder(input_ids=ids)
        return Encoded(output.pooler_output, output.last_hidden_state)
