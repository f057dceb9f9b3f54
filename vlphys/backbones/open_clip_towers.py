"""Towers around open_clip's CLIP and CoCa."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import open_clip
import torch
from open_clip.transformer import TextTransformer, VisionTransformer
from timm.layers import resample_abs_pos_embed
from torch import Tensor, nn

from ..utils.errors import VlphysError
from ..utils.files import read_json
from .towers import Backbone, Encoded, Spec, TextTower, VisionTower, linear

# open_clip builds its towers in pairs; these stand in for the one that is not wanted.
_NO_VISION = {"layers": 1, "width": 8, "head_width": 8, "patch_size": 8, "image_size": 8}
_NO_TEXT = {"layers": 1, "width": 8, "heads": 1, "vocab_size": 8, "context_length": 8}


def _new_pair(spec: Spec, vision: dict[str, Any], text: dict[str, Any]) -> Any:
    return open_clip.CustomTextCLIP(spec["embed_dim"], vision, text, quick_gelu=spec["quick_gelu"])


class OpenClipTower(VisionTower):
    @staticmethod
    def new_encoder(spec: Spec) -> nn.Module:
        return _new_pair(spec, spec["config"], _NO_TEXT).visual

    def __init__(self, spec: Spec, encoder: Any) -> None:
        super().__init__(spec, encoder)
        self.width, self.pooled_width = encoder.conv1.out_channels, encoder.proj.shape[0]
        self.patch_size = encoder.patch_size[0]
        encoder.proj = None
        self.keep_buffers()

    def embed(self, pixels: Tensor) -> Tensor:
        encoder, patches = self.encoder, self.encoder.conv1(pixels)
        positions = resample_abs_pos_embed(
            encoder.positional_embedding[None], list(patches.shape[2:]), list(encoder.grid_size)
        )
        tokens = torch.cat([encoder.class_embedding.expand(len(pixels), 1, -1), patches.flatten(2).transpose(1, 2)], 1)
        return encoder.ln_pre(tokens + positions)

    def finish(self, tokens: Tensor) -> Encoded:
        return Encoded(self.encoder._pool(tokens)[0], tokens)  # CoCa's pooled tokens are queries, not patches


class OpenClipTextTower(TextTower):
    has_tokenizer_files = False  # the vocabulary comes with the package

    @staticmethod
    def new_encoder(spec: Spec) -> nn.Module:
        return _new_pair(spec, _NO_VISION, spec["config"]).text

    def __init__(self, spec: Spec, encoder: Any) -> None:
        super().__init__(spec, encoder)
        self.width = self.pooled_width = encoder.width
        encoder.text_projection, encoder.output_tokens = None, True
        self.keep_buffers()

    @property
    def word_embeddings(self) -> nn.Module:
        return self.encoder.token_embedding

    @property
    def max_tokens(self) -> int:
        return self.encoder.context_length

    def tokenize(self, sentences: Sequence[str]) -> tuple[Tensor, Tensor]:
        ids = open_clip.tokenize(list(sentences), context_length=self.max_tokens)
        return ids, (torch.arange(ids.shape[1]) <= ids.argmax(1, keepdim=True)).long()  # the end token's id is highest

    def forward(self, ids: Tensor, mask: Tensor) -> Encoded:
        return Encoded(*self.encoder(ids))


def listed_model(repo_id: str) -> tuple[str, dict[str, Any]] | None:
    """The architecture and weight settings under which open_clip itself lists a Hub id."""
    for name, tag in open_clip.list_pretrained():
        weights = open_clip.get_pretrained_cfg(name, tag)
        if weights.get("hf_hub", "").rstrip("/").lower() == repo_id.lower():
            return name, weights
    return None


def load_open_clip(folder: Path, repo_id: str) -> Backbone:
    """Load a folder with `open_clip_config.json`, or the download of a repository that has weights alone."""
    if (folder / "open_clip_config.json").is_file():
        config = read_json(folder / "open_clip_config.json")["model_cfg"]
        name, options = f"local-dir:{folder}", {}
    elif listed := listed_model(repo_id):
        name, weights = listed
        config = open_clip.get_model_config(name) | {"quick_gelu": weights.get("quick_gelu", False)}
        options = {
            "pretrained": str(max(folder.glob("open_clip*"), key=lambda file: file.suffix)),
            "force_quick_gelu": config["quick_gelu"],
            "force_preprocess_cfg": {key: weights[key] for key in ("mean", "std") if key in weights},
        }
    else:
        raise VlphysError(f"{folder}: has open_clip weights but no open_clip_config.json; add one")
    text_config = config["text_cfg"]
    if config["vision_cfg"].get("timm_model_name") or {"hf_model_name", "hf_tokenizer_name"} & set(text_config):
        raise VlphysError(
            f"{folder}: its towers come from timm or transformers; use its checkpoint for those libraries"
        )
    try:
        model = open_clip.create_model(name, force_custom_text=True, require_pretrained=True, **options)
    except (RuntimeError, OSError) as error:
        raise VlphysError(f"{folder}: open_clip cannot load it ({' '.join(str(error).split())[:300]})") from error
    if not isinstance(model.visual, VisionTransformer) or not isinstance(model.text, TextTransformer):
        raise VlphysError(f"{folder}: not a pair of transformers; choose a ViT variant of CLIP or CoCa")

    shared = {"embed_dim": config["embed_dim"], "quick_gelu": config.get("quick_gelu", False)}
    colours = {name: list(model.visual.preprocess_cfg[name]) for name in ("mean", "std")}
    to_joint = model.text.text_projection
    projections = linear(model.visual.proj.T), to_joint if isinstance(to_joint, nn.Linear) else linear(to_joint.T)
    return Backbone(
        OpenClipTower({"family": "open_clip", "config": config["vision_cfg"], **shared, **colours}, model.visual),
        OpenClipTextTower({"family": "open_clip_text", "config": text_config, **shared}, model.text),
        *projections,
    )
