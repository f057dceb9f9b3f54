"""The losses of VL-phys. Equation numbers are the paper's; L_fc and L_afr are in `nn/losses.py`."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ...nn.losses import mean_where
from ...nn.signals import correlation, in_band, sample_at, spectrum


def vision_text_loss(pixel_values: Tensor, texts: Tensor, prompt_ids: Tensor, temperature: float, scope: str) -> Tensor:
    """L_vtc, for pairs of (batch, pairs, width) embeddings. Pairs with equal (batch, pairs) ids are never negatives.

    With scope "clip" it is equation 2: within a clip, and with negatives alone in the denominator. With "batch"
    it spans the batch and the denominator holds the positive too, so that the loss levels off at 0.
    """
    if scope == "batch":
        pixel_values, texts, prompt_ids = (tensor.flatten(0, 1)[None] for tensor in (pixel_values, texts, prompt_ids))
    logits = (F.normalize(pixel_values, dim=-1) @ F.normalize(texts, dim=-1).transpose(1, 2)).float() / temperature
    counted = prompt_ids[:, :, None] != prompt_ids[:, None, :]
    if scope == "batch":
        counted = counted | torch.eye(logits.shape[1], dtype=torch.bool, device=logits.device)
    rivals = logits.masked_fill(~counted, -torch.inf)
    return (rivals.logsumexp(2) + rivals.logsumexp(1) - 2 * logits.diagonal(dim1=1, dim2=2)).mean()


def frequency_ranking_loss(scores: Tensor, ratios: Tensor) -> Tensor:
    """L_fr (equation 4): the logistic loss on every pair of (batch, views) scores whose ratios differ."""
    faster = ratios[:, :, None] > ratios[:, None, :]
    return mean_where(F.softplus(scores[:, None, :] - scores[:, :, None]).float(), faster)


def equivariance_loss(waveform: Tensor, views: Tensor, positions: Tensor) -> Tensor:
    """1 - r between the waveforms of (batch, views, time) moved clips and the (batch, time) one moved alike.

    Only the samples count whose (batch, views, time) positions lie inside the original clip.
    """
    moved = sample_at(waveform.float(), positions.flatten(1)).view_as(positions)
    return 1 - correlation(views, moved, positions <= waveform.shape[-1] - 1).mean()


def agreement_loss(plain: Tensor, disturbed: Tensor) -> Tensor:
    """1 - r between (batch, time) waveforms. Only the disturbed one is moved, or both could settle on an artefact."""
    return 1 - correlation(plain.detach(), disturbed).mean()


def band_loss(waveforms: Tensor) -> Tensor:
    """The share of the power of (..., time) waveforms that lies outside the pulse band."""
    hertz, power = spectrum(waveforms, None)
    return 1 - (power * in_band(hertz)).sum(-1).mean()
