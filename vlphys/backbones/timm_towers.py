"""Towers around timm's vision transformers: the ViT and DeiT, EVA and BEiT classes."""

from pathlib import Path
from typing import Any

import timm
import torch
import torch.nn.functional as F
from timm.layers import resample_abs_pos_embed
from timm.models import Beit, Eva, VisionTransformer
from torch import Tensor, nn

from ..utils.errors import VlphysError, first_line
from ..utils.files import read_json
from .towers import Backbone, Encoded, Spec, VisionTower, bias_among


class TimmTower(VisionTower):
    @staticmethod
    def new_encoder(spec: Spec) -> nn.Module:
        return timm.create_model(spec["architecture"], **spec["arguments"])

    def __init__(self, spec: Spec, encoder: Any) -> None:
        super().__init__(spec, encoder)
        self.width, self.pooled_width = encoder.embed_dim, encoder.head_hidden_size
        self.patch_size, self.prefix_tokens = encoder.patch_embed.patch_size[0], encoder.num_prefix_tokens
        self.keep_buffers()

    def embed(self, pixels: Tensor) -> Tensor:
        return self.encoder.norm_pre(self.encoder._pos_embed(self.encoder.patch_embed(pixels)))

    def finish(self, tokens: Tensor) -> Encoded:
        tokens = self.encoder.norm(tokens)
        return Encoded(self.encoder.forward_head(tokens, pre_logits=True), tokens)


class TimmEvaTower(TimmTower):
    def embed(self, pixels: Tensor) -> Tensor:
        return self.encoder.norm_pre(self.encoder._pos_embed(self.encoder.patch_embed(pixels))[0])

    def block_arguments(self, index: int, grid: tuple[int, int], kept: Tensor, prompts: int) -> dict[str, Any]:
        if self.encoder.rope is None:
            return {}
        rotations = self.encoder.rope.get_embed(shape=grid)  # sines, then cosines
        rotations = rotations[index] if self.encoder.rope_mixed else rotations[None]
        rotations = rotations[:, kept[:, self.prefix_tokens :] - self.prefix_tokens].transpose(0, 1)
        sines, cosines = rotations.chunk(2, dim=-1)
        return {"rope": torch.cat([F.pad(sines, (0, 0, 0, prompts)), F.pad(cosines, (0, 0, 0, prompts), value=1)], -1)}


class TimmBeitTower(TimmTower):
    """timm fixes BEiT's grid, so each patch takes the bias of the same place, or the nearest, in the native grid."""

    def __init__(self, spec: Spec, encoder: Any) -> None:
        super().__init__(spec, encoder)
        encoder.patch_embed.strict_img_size = False
        self.bias_tables = nn.ParameterList()
        for block in encoder.blocks:
            block.attn.qkv_bias_separate = True  # else the layer's forward, and any adapter on it, is bypassed
            if block.attn.relative_position_bias_table is not None:
                self.bias_tables.append(block.attn.relative_position_bias_table)
                block.attn.relative_position_bias_table = None

    def keep_blocks(self, count: int) -> None:
        super().keep_blocks(count)
        self.bias_tables = nn.ParameterList(list(self.bias_tables)[:count])

    def embed(self, pixels: Tensor) -> Tensor:
        encoder = self.encoder
        tokens = torch.cat([encoder.cls_token.expand(len(pixels), -1, -1), encoder.patch_embed(pixels)], dim=1)
        if encoder.pos_embed is None:
            return tokens
        return tokens + resample_abs_pos_embed(
            encoder.pos_embed, [side // self.patch_size for side in pixels.shape[2:]]
        )

    def block_arguments(self, index: int, grid: tuple[int, int], kept: Tensor, prompts: int) -> dict[str, Any]:
        biases = [] if self.encoder.rel_pos_bias is None else [self.encoder.rel_pos_bias()]
        if self.bias_tables:
            biases.append(self.bias_tables[index][self.blocks[index].attn.relative_position_index].permute(2, 0, 1))
        if not biases:
            return {}
        native = self.encoder.patch_embed.grid_size
        rows, columns = (torch.arange(side) * min(side, most) // side for side, most in zip(grid, native, strict=True))
        places = F.pad(1 + (rows[:, None] * native[1] + columns).flatten(), (1, 0)).to(kept.device)
        return {"shared_rel_pos_bias": bias_among(torch.stack(biases).sum(0), places[kept], prompts)}


def check_timm(folder: Path, name: object) -> Any:
    """The model without weights, if its config describes a plain vision transformer."""
    saved = read_json(folder / "config.json")
    try:
        with torch.device("meta"):
            kind = timm.create_model(saved["architecture"], **saved.get("model_args", {}))
    except (RuntimeError, KeyError, TypeError) as error:
        raise VlphysError(f"{name}: timm cannot read its config ({first_line(error)})") from error
    if not isinstance(kind, VisionTransformer | Eva | Beit) or not hasattr(kind.patch_embed, "strict_img_size"):
        raise VlphysError(
            f"{name}: {saved['architecture']} has no plain grid of patches; choose a ViT, DeiT, EVA or BEiT"
        )
    return kind


def load_timm(folder: Path) -> Backbone:
    saved, kind = read_json(folder / "config.json"), check_timm(folder, folder)
    architecture = saved["architecture"]
    try:
        changes: dict[str, Any] = {"num_classes": 0} | ({} if isinstance(kind, Beit) else {"dynamic_img_size": True})
        encoder: Any = timm.create_model(f"local-dir:{folder}", pretrained=True, **changes)
    except (RuntimeError, OSError) as error:
        raise VlphysError(f"{folder}: timm cannot load it ({' '.join(str(error).split())[:300]})") from error
    except (KeyError, TypeError) as error:
        raise VlphysError(f"{folder}: timm cannot read its config ({first_line(error)})") from error
    family, tower = next(pair for kind, pair in _FAMILIES.items() if isinstance(encoder, kind))
    colours = {name: list(encoder.pretrained_cfg[name]) for name in ("mean", "std")}
    # A weights tag can change the picture size, and with it the position table.
    arguments = saved.get("model_args", {}) | changes | {"img_size": list(encoder.patch_embed.img_size)}
    return Backbone(tower({"family": family, "architecture": architecture, "arguments": arguments, **colours}, encoder))


_FAMILIES: dict[type, tuple[str, type[TimmTower]]] = {
    Beit: ("timm_beit", TimmBeitTower),
    Eva: ("timm_eva", TimmEvaTower),
    VisionTransformer: ("timm", TimmTower),
}
