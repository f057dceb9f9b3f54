"""The four losses of VL-phys, numbered as in the paper (Yue et al., 2025).

Their sum is equation 5. `Objective.forward` in `modeling/base.py` adds them up, each times its setting `NAME_weight`.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..modeling.losses import mean_where, spectrum_distance
from ..modeling.signals import FFT_SIZE, dot_products


def reconstruction_loss(rebuilt: Tensor, target: Tensor) -> Tensor:
    """L_r, equation 1: the mean squared error of what was rebuilt with the help of the prompt."""
    return F.mse_loss(rebuilt, target)


def vision_text_loss(maps: Tensor, texts: Tensor, prompt_ids: Tensor, temperature: float, scope: str) -> Tensor:
    """L_vtc, equation 2: each contrastive map must be nearest to its own prompt, and each prompt to its own map.

    Args:
        maps: (batch, pairs, width) embeddings, and `texts` likewise.
        prompt_ids: (batch, pairs). Pairs with the same prompt are never each other's rivals.
        scope: "clip" is the equation as printed: the rivals are the clip's other pairs. With "batch" they are those
            of all clips, and the denominator holds the pair itself too, so that the loss levels off at 0.
    """
    if scope == "batch":
        maps, texts, prompt_ids = (tensor.flatten(0, 1)[None] for tensor in (maps, texts, prompt_ids))
    logits = dot_products(F.normalize(maps.float(), dim=-1), F.normalize(texts.float(), dim=-1)) / temperature
    in_denominator = prompt_ids[:, :, None] != prompt_ids[:, None, :]
    if scope == "batch":
        in_denominator |= torch.eye(logits.shape[1], dtype=torch.bool, device=logits.device)
    rivals, own = logits.masked_fill(~in_denominator, -torch.inf), logits.diagonal(dim1=1, dim2=2)
    return (rivals.logsumexp(2) + rivals.logsumexp(1) - 2 * own).mean()


def frequency_contrastive_loss(
    positives: Tensor, negatives: Tensor, temperature: float, reduction: str = "sum", size: int = FFT_SIZE
) -> Tensor:
    """L_fc, equation 3: the spectra of the two positives must be nearer to each other than to the negatives'.

    Args:
        positives: (batch, 2, time) waveforms of one rate.
        negatives: (batch, k, time) waveforms of other rates.
        reduction: The distance e is the "sum" or, as in the paper, the "mean" of two spectra's squared differences.
            Each spectrum is of `size` samples, cut to 0.66 to 3 Hz, and scaled to a sum of 1.
    """
    together = spectrum_distance(positives[:, 0], positives[:, 1], reduction, size) / temperature
    apart = spectrum_distance(positives[:, :, None], negatives[:, None], reduction, size).flatten(1) / temperature
    return F.softplus(together - apart.logsumexp(1)).mean()  # log(exp(together) / sum(exp(apart)) + 1)


def frequency_ranking_loss(scores: Tensor, ratios: Tensor) -> Tensor:
    """L_fr, equation 4: of any two waveforms, the one with the higher ratio must score higher. Both are (batch, n)."""
    is_faster = ratios[:, :, None] > ratios[:, None, :]
    return mean_where(F.softplus(scores[:, None, :] - scores[:, :, None]).float(), is_faster)
