"""Draw the README's and the manual's figures from a generated video: `python docs/draw_figures.py`."""

import tempfile
import textwrap
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch, Polygon, Rectangle

import vlphys
from vlphys.data.synthetic.videos import write_example
from vlphys.modeling.loading import load_objective
from vlphys.modeling.signals import standardise
from vlphys.prediction.plot import BLUE, GREY, ORANGE, save_figure
from vlphys.training.pseudo_labels import load_teacher, pseudo_label
from vlphys.video.extraction import extract_face
from vlphys.vl.augmentation import PulseClips
from vlphys.vl.prompts import write_prompt

HERE, RATIO, SEED = Path(__file__).parent, 1.5, 3
TITLES = {
    "original": "The clip's map",
    "augmented": "With added light, motion and cover",
    "warped": "The same, warped in time",
    "pairs": "A pair: LFA speeds up the right side",
}
LOSSES = [
    (0.66, 0.265, "Ours\n\nFollow the pseudo-label.\nIgnore the augmentation.\nFollow the warp. Stay in band."),
    (0.38, 0.2, "The paper's, on waveforms\n\n$L_{fc}$ contrasts their spectra.\n$L_{fr}$ ranks their rates."),
    (0.04, 0.26, "The paper's, with text\n\n$L_{vtc}$ matches pair and prompt.\n$L_r$ rebuilds the negative."),
]
ARROWS = [
    ((0.08, 0.415), (0.08, 0.345)),
    ((0.152, 0.27), (0.187, 0.27)),
    ((0.443, 0.105), (0.468, 0.105)),
    ((0.532, 0.105), (0.788, 0.105)),
    ((0.76, 0.79), (0.788, 0.79)),
    ((0.76, 0.48), (0.788, 0.48)),
    ((0.76, 0.27), (0.788, 0.27)),
]


@torch.no_grad()
def method_figure(video: Path) -> Figure:
    """Every picture in it is the bundled model's own input or output in one step."""
    objective: Any = load_objective("bundled").eval()
    step, crop, watched = objective.step, objective.processor.crop, list[Any]()
    face = extract_face(vlphys.Source(video), crop, watch=lambda *shown: watched.append(shown) if not watched else None)
    segment, frames = face.bridged_segments[0], objective.span_frames
    clips = torch.from_numpy(objective.processor(segment.crops[:frames]))[None]
    target = torch.from_numpy(pseudo_label(load_teacher(objective), segment)[:frames]).float()[None]
    torch.manual_seed(SEED)
    span, ratios = PulseClips.of(clips, None, target), torch.tensor([[RATIO]])
    original = span.cut(0, step.frames)
    copies = {"original": original, "augmented": original.augmented(1)}
    copies["warped"] = span.read_at(span.draw_warps(step.frames)).augmented(1)
    copies["pairs"], _ = step.augmented_pairs(original, step.negatives(span, ratios), ratios)

    figure = Figure(figsize=(12, 5))
    _draw_face(figure.add_axes((0.005, 0.42, 0.15, 0.5)), watched[0][1], watched[0][2], crop)
    for row, (name, seen) in enumerate(step.see(copies).items()):
        bottom = 0.8 - 0.185 * row
        picture = objective.network.map_maker.pixel_values(seen.maps[0])[0].clamp(0, 1).permute(1, 2, 0)
        _panel(figure, (0.19, bottom, 0.25, 0.125), TITLES[name]).imshow(picture, aspect="auto")
        pulse = _panel(figure, (0.56, bottom, 0.19, 0.125), "" if row else "Waveform, and pseudo-label")
        pulse.plot(standardise(copies[name].pseudo_label[0]), color=GREY, linewidth=3, alpha=0.6)
        pulse.plot(standardise(seen.waveforms[0, 0]), color=BLUE, linewidth=1.2)
        _arrow(figure, (0.158, 0.67), (0.187, bottom + 0.06))
        _arrow(figure, (0.443, bottom + 0.06), (0.468, bottom + 0.06))
        _arrow(figure, (0.532, bottom + 0.06), (0.557, bottom + 0.06))
    _box(figure, (0.47, 0.245, 0.06, 0.68), "Vision\nencoder\nand\nhead", BLUE)
    _box(figure, (0.47, 0.04, 0.06, 0.13), "Text\nencoder", BLUE)
    _box(figure, (0.01, 0.2, 0.14, 0.14), "Pseudo-label, read\nfrom the whole video", GREY)
    prompt = textwrap.fill(f'"{write_prompt(objective.settings.template, [RATIO])}"', 48)
    figure.text(0.315, 0.105, prompt, ha="center", va="center", fontsize=9, style="italic")
    for bottom, height, words in LOSSES:
        _box(figure, (0.79, bottom, 0.205, height), words, ORANGE)
    figure.add_artist(Line2D([0.754, 0.76, 0.76, 0.754], [0.925, 0.925, 0.245, 0.245], color="#555555", linewidth=1))
    for start, end in ARROWS:
        _arrow(figure, start, end)
    return figure


def _panel(figure: Figure, place: tuple[float, float, float, float], title: str) -> Any:
    axes = figure.add_axes(place, xticks=[], yticks=[])
    axes.set_title(title, fontsize=9, pad=3)
    return axes


def _box(figure: Figure, place: tuple[float, float, float, float], words: str, colour: str) -> None:
    left, bottom, width, height = place
    figure.add_artist(Rectangle((left, bottom), width, height, facecolor=(colour, 0.1), edgecolor=colour))
    figure.text(left + width / 2, bottom + height / 2, words, ha="center", va="center", fontsize=9)


def _arrow(figure: Figure, start: tuple[float, float], end: tuple[float, float]) -> None:
    figure.add_artist(FancyArrowPatch(start, end, arrowstyle="->", mutation_scale=10, color="#555555"))


def _draw_face(axes: Any, frame: Any, place: Any, crop: vlphys.CropSettings) -> None:
    axes.imshow(frame.rgb())
    for first, last in crop.kind.roi_boxes:
        corners = place(np.array([first, complex(last.real, first.imag), last, complex(first.real, last.imag)]))
        axes.add_patch(Polygon(np.c_[corners.real, corners.imag], fill=False, edgecolor="white", linewidth=0.5))
    middle, reach = place.shift, 0.95 * abs(place.gain)
    axes.set(xlim=(middle.real - reach, middle.real + reach), ylim=(middle.imag + reach, middle.imag - 1.2 * reach))
    axes.set(xticks=[], yticks=[])
    axes.set_title("Unlabelled video", fontsize=9, pad=3)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        write_example(video := Path(folder, "me.mp4"))
        save_figure(method_figure(video), HERE / "method.png")
        save_figure((result := vlphys.pipeline()(video)).plot(), HERE / "pulse.png")
        print("\n".join(result.describe(video.name)))
