"""What REA attends to: each expert's map of its region, and the gate's weights over time."""

from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from ...signal.filters import SAMPLE_RATE_HZ


def attention_figure(network: Any, clips: Tensor) -> Figure:
    outputs: list[Tensor] = []
    watched = [*(expert.body[1].to_map for expert in network.experts), network.gate]
    hooks = [
        module.register_forward_hook(lambda _, inputs, output: outputs.append(output[0].cpu())) for module in watched
    ]
    try:
        network(clips)
    finally:
        for hook in hooks:
            hook.remove()
    *maps, gate = outputs
    bands = [torch.cat(maps[first : first + network.side], dim=-1) for first in range(0, len(maps), network.side)]
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[1, 1.6])
    figure.colorbar(left.imshow(torch.cat(bands, dim=-2)[0].sigmoid(), cmap="Oranges"))
    left.set(title="Region attention, over the face", xticks=[], yticks=[])
    extent = (0, gate.shape[1] / SAMPLE_RATE_HZ, len(gate) + 0.5, 0.5)
    figure.colorbar(right.imshow(gate, aspect="auto", cmap="Oranges", extent=extent, interpolation="nearest"))
    right.set(title="The gate's weights", xlabel="Time, s", ylabel="Expert, row by row")
    return figure
