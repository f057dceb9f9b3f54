"""Draw the README's and the manual's figures from a generated video: `python docs/draw_figures.py`."""

import tempfile
import textwrap
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.patches import Polygon

import vlphys
from vlphys.data.synthetic.torso import write_example
from vlphys.modeling.loading import load_objective
from vlphys.prediction.plot import BLUE, ORANGE, save_figure
from vlphys.video.extraction import extract_face
from vlphys.vl.prompts import write_prompt

HERE, RATIO = Path(__file__).parent, 1.5
BOX = {"boxstyle": "round,pad=0.6", "facecolor": "#e8f1f9", "edgecolor": BLUE}


@torch.no_grad()
def method_figure(video: Path) -> Figure:
    objective: Any = load_objective("bundled").eval()
    network, crop, seen = objective.network, objective.processor.crop, list[Any]()
    face = extract_face(vlphys.Source(video), crop, watch=lambda *shown: seen.extend(shown * (not seen)))
    clips = torch.from_numpy(objective.processor(face.bridged_segments[0].crops[: objective.span_frames]))[None]
    own = network.map_maker.maps(clips[:, : objective.settings.clip_frames])
    paired = objective.step.plain_pairs(clips, torch.tensor([[RATIO]])).seen.maps[0]

    figure = Figure(figsize=(11, 3.3))
    _draw_face(figure.add_axes((0.01, 0.14, 0.17, 0.72)), seen[1], seen[2], crop)
    for bottom, maps, title in (
        (0.66, own, "Spatio-temporal map"),
        (0.31, paired, "Contrastive map: LFA speeds up the right side"),
    ):
        axes = figure.add_axes((0.23, bottom, 0.31, 0.23), xticks=[], yticks=[])
        axes.imshow(network.map_maker.pixel_values(maps)[0].clamp(0, 1).permute(1, 2, 0), aspect="auto")
        axes.set_title(title, fontsize=10, pad=3)
    prompt = textwrap.fill(f'"{write_prompt(objective.settings.template, [RATIO])}"', 52)
    figure.text(0.385, 0.14, prompt, ha="center", va="center", fontsize=9, style="italic")
    for place, words in (((0.64, 0.6), "Vision encoder\n(ViT)"), ((0.64, 0.14), "Text encoder\n(BERT)")):
        figure.text(*place, words, ha="center", va="center", fontsize=10, bbox=BOX)
    losses = "Losses without labels:\nmatch each map to its prompt,\nrebuild it, contrast and rank rates"
    figure.text(
        0.865,
        0.22,
        losses,
        ha="center",
        va="center",
        fontsize=9,
        bbox=BOX | {"facecolor": "#fdf0e3", "edgecolor": ORANGE},
    )
    pulse = figure.add_axes((0.745, 0.56, 0.245, 0.33), xticks=[], yticks=[])
    pulse.plot(network.encode_maps(own)[1][0], color=BLUE)
    pulse.set_title("Pulse, from the encoder's tokens", fontsize=10, pad=3)
    arrows = [
        (0.185, 0.6, 0.225, 0.75),
        (0.545, 0.76, 0.58, 0.65),
        (0.545, 0.43, 0.58, 0.55),
        (0.545, 0.14, 0.585, 0.14),
    ]
    arrows += [(0.7, 0.64, 0.74, 0.72), (0.7, 0.54, 0.755, 0.33), (0.695, 0.14, 0.75, 0.2), (0.865, 0.54, 0.865, 0.35)]
    for arrow in arrows:
        pulse.annotate("", arrow[2:], arrow[:2], "figure fraction", arrowprops={"arrowstyle": "->", "color": "#555555"})
    return figure


def _draw_face(axes: Any, frame: Any, place: Any, crop: vlphys.CropSettings) -> None:
    axes.imshow(frame.rgb())
    for first, last in crop.kind.roi_boxes:
        corners = place(np.array([first, complex(last.real, first.imag), last, complex(first.real, last.imag)]))
        axes.add_patch(Polygon(np.c_[corners.real, corners.imag], fill=False, edgecolor="white", linewidth=0.5))
    middle, reach = place.shift, 0.95 * abs(place.gain)
    axes.set(xlim=(middle.real - reach, middle.real + reach), ylim=(middle.imag + reach, middle.imag - 1.2 * reach))
    axes.set(xticks=[], yticks=[])
    axes.set_title("Unlabelled video", fontsize=10, pad=3)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        write_example(video := Path(folder, "me.mp4"))
        save_figure(method_figure(video), HERE / "method.png")
        save_figure((result := vlphys.pipeline()(video)).plot(), HERE / "pulse.png")
        print("\n".join(result.describe(video.name)))
