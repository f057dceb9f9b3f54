"""Whether a run's vision encoder matters: its label-free loss with the real tokens, and with constant ones."""

from typing import Any

import torch
from torch import Tensor

from ..data.clip_dataset import ClipSource
from ..modeling.base import Objective
from .diagnostics import fixed_batches, fixed_losses, mean_loss


@torch.no_grad()
def encoder_ablation(objective: Objective, sources: list[ClipSource], clips: int) -> dict[str, Any] | None:
    """`encoder_ablation` of `metrics.json`. None for a model without an encoder, or without a label-free loss.

    The constant is the encoder's mean output over the same clips, place by place. So it keeps the tokens' size and
    their positions, and loses only what they say about the input.
    """
    encoder, settings = objective.ablated_encoder, objective.settings
    left_out = ("pearson", *objective.auxiliary_losses)
    weights = {name: weight for name, weight in objective.judged_weights.items() if name not in left_out}
    if encoder is None or not weights or not settings.trains:
        return None
    outputs: list[tuple[Tensor, ...]] = []
    with encoder.register_forward_hook(lambda module, inputs, output: outputs.append(output)):
        for batch in fixed_batches(objective, sources, clips):
            objective.network(batch["clips"][:, : objective.processor.clip_frames])
    means = [torch.cat(parts).mean(0) for parts in zip(*outputs, strict=True)]

    def as_constant(module: Any, inputs: Any, output: Any) -> Any:
        if output[1].shape[1:] != means[1].shape:  # of a masked picture, which only the reconstruction reads
            return output
        return type(output)(*(mean.expand_as(part) for mean, part in zip(means, output, strict=True)))

    real = mean_loss(fixed_losses(objective, sources, clips, weights))
    with encoder.register_forward_hook(as_constant):
        constant = mean_loss(fixed_losses(objective, sources, clips, weights))
    if real is None or constant is None:
        return None
    return {"loss_with_real_tokens": real, "loss_with_constant_tokens": constant, "clips": clips}
