"""What VL-phys sees: a clip's map, its contrastive maps with their prompts, and their reconstruction."""

import textwrap
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from ..signal.filters import SAMPLE_RATE_HZ
from .maps import CONTRAST
from .prompts import write_prompt
from .step import POSITIVES
from .text import Rebuilt

SHOWN_PAIRS = 3


def draw_all(objective: Any, clips: Tensor) -> dict[str, Figure]:
    network, settings = objective.network, objective.settings
    figures = {"stmap": _map_figure(network, network.map_maker.maps(clips[:, : settings.clip_frames]))}
    if settings.zero_shot or settings.only_labelled:
        return figures
    ratios = clips.new_tensor(settings.all_ratios)
    count = min(len(ratios), max(SHOWN_PAIRS, settings.negatives_per_map))
    pairs = objective.step.plain_pairs(
        clips, ratios[None, torch.linspace(len(ratios) > count, len(ratios) - 1, count).long()]
    )
    sentences = [write_prompt(settings.template, row) for row in pairs.ratios[0].tolist()]
    figure = figures["cstmaps"] = Figure(figsize=(9, 2.4 * count), layout="constrained")
    images = network.map_maker.pixel_values(pairs.seen.maps[0])
    for axes, image, sentence in zip(figure.subplots(count, squeeze=False)[:, 0], images, sentences, strict=True):
        _show(axes, image, textwrap.fill(f'"{sentence}"', 110))
        _label(axes, network, image)
        for side in range(1, settings.negatives_per_map + 1):
            width = image.shape[2] // (settings.negatives_per_map + 1)
            axes.axvline(image.shape[2] - side * width - 0.5, color="white", linewidth=2)
    axes.set_xlabel("Time, s. The clip is left of the white line, and its negative is right of it.")
    if settings.uses("reconstruction_weight"):
        prompts, _ = objective.text.prompts_of(pairs.ratios)
        true, wrong = (objective.text.rebuild(network, pairs, prompts.rolled(shift)) for shift in (0, 1))
        figures["reconstruction"] = _reconstruction_figure(network, images, true, wrong, pairs.ratios[0, :, 0].tolist())
    return figures


def _map_figure(network: Any, maps: Tensor) -> Figure:
    figure = Figure(figsize=(9, 4), layout="constrained")
    top, bottom = figure.subplots(2, height_ratios=[2, 1])
    image, output = network.map_maker.pixel_values(maps)[0], network.encode_maps(maps)[1][0].cpu()
    _show(top, image, "The spatio-temporal map, as the vision encoder gets it")
    _label(top, network, image)
    if output.ndim:
        bottom.plot(np.arange(len(output)) / SAMPLE_RATE_HZ, output)
        bottom.set(xlim=(0, len(output) / SAMPLE_RATE_HZ), xlabel="Time, s", ylabel="Waveform", yticks=[])
    return figure


def _reconstruction_figure(network: Any, images: Tensor, true: Rebuilt, wrong: Rebuilt, ratios: list[float]) -> Figure:
    masked = images.clone()
    if true.visible is None:
        masked[..., images.shape[-1] // 2 :] = 0.5
        rows = true.target.shape[2] // POSITIVES  # those of the first positive
        true, wrong = (Rebuilt(both.rebuilt[:, :, :rows], both.target[:, :, :rows]) for both in (true, wrong))
    else:
        shown = images.new_zeros(len(images), network.grid[0] * network.grid[1]).scatter(1, true.visible, 1)
        mask = torch.nn.functional.interpolate(shown.view(-1, 1, *network.grid), images.shape[2:])
        masked = 0.5 + mask * (images - 0.5)
    figure = Figure(figsize=(12, 1.7 * len(images)), layout="constrained")
    for n, row in enumerate(figure.subplots(len(images), 4, squeeze=False)):
        _show(row[0], masked[n], f"Masked; the ratio is {ratios[n]:g}")
        titles = ("To rebuild", "Rebuilt with the true prompt", "Rebuilt with a wrong prompt")
        for axes, traces, title in zip(row[1:], (true.target, true.rebuilt, wrong.rebuilt), titles, strict=True):
            _show(axes, 0.5 + CONTRAST * traces[n], title)
    return figure


def _label(axes: Any, network: Any, image: Tensor) -> None:
    """Seconds along the map, and what its rows hold."""
    duration_s = network.settings.clip_frames / SAMPLE_RATE_HZ
    seconds = np.arange(int(duration_s) + 1)
    axes.set_xticks(seconds / duration_s * image.shape[2] - 0.5, seconds)
    parts = network.map_maker.parts
    rows = np.array(list(parts.values()))
    axes.set_yticks((rows.cumsum() - rows / 2) * image.shape[1] / rows.sum() - 0.5, list(parts))


def _show(axes: Any, image: Tensor, title: str) -> None:
    axes.imshow(image.float().clamp(0, 1).permute(1, 2, 0).cpu().numpy(), aspect="auto", interpolation="nearest")
    axes.set(xticks=[], yticks=[])
    axes.set_title(title, fontsize="small", parse_math=False)
