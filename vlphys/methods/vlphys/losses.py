"""The losses of VL-phys. Equation numbers are the paper's; the other losses are in `nn/losses.py`."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ...nn.losses import mean_where
from ...nn.signals import dot_products


def vision_text_loss(maps: Tensor, texts: Tensor, prompt_ids: Tensor, temperature: float, scope: str) -> Tensor:
    """L_vtc, for pairs of (batch, pairs, width) embeddings. Pairs with equal (batch, pairs) ids are never negatives.

    With scope "clip" it is equation 2: within a clip, and with negatives alone in the denominator. With "batch"
    it spans the batch and the denominator holds the positive too, so that the loss levels off at 0.
    """
    if scope == "batch":
        maps, texts, prompt_ids = (tensor.flatten(0, 1)[None] for tensor in (maps, texts, prompt_ids))
    logits = dot_products(F.normalize(maps.float(), dim=-1), F.normalize(texts.float(), dim=-1)) / temperature
    counted = prompt_ids[:, :, None] != prompt_ids[:, None, :]
    if scope == "batch":
        counted = counted | torch.eye(logits.shape[1], dtype=torch.bool, device=logits.device)
    rivals = logits.masked_fill(~counted, -torch.inf)
    return (rivals.logsumexp(2) + rivals.logsumexp(1) - 2 * logits.diagonal(dim1=1, dim2=2)).mean()


def frequency_ranking_loss(scores: Tensor, ratios: Tensor) -> Tensor:
    """L_fr (equation 4): the logistic loss on every pair of (batch, views) scores whose ratios differ."""
    faster = ratios[:, :, None] > ratios[:, None, :]
    return mean_where(F.softplus(scores[:, None, :] - scores[:, :, None]).float(), faster)
