"""Pictures of a run: its losses, where on the face it reads, and its method's own. None shows a face."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse
from torch import Tensor

from ..data.clip_dataset import ClipDataset, ClipSource
from ..modeling.base import Objective
from ..modeling.loading import find_checkpoint, load_objective
from ..prediction.plot import BLUE, save_figure
from ..utils.files import read_json
from ..video.extraction import extract_face, long_segments
from ..video.face.detect import LANDMARKS
from ..video.io.sources import Source

MAX_VALUES, MAX_CLIPS = 100_000, 4  # in the clips whose gradients are averaged


def draw_for_video(model: str, video: Path, folder: Path) -> list[Path]:
    objective = load_objective(model).eval()
    face = extract_face(Source(video), objective.processor.crop)
    samples = sum(map(len, long_segments(face, objective.needed_frames, video)))
    return draw_plots(objective, [ClipSource(lambda: face, samples)], find_checkpoint(model)[0], folder)


def draw_plots(objective: Objective, sources: list[ClipSource], run: Path, folder: Path) -> list[Path]:
    """Write PNG files into `folder`, from a fixed draw of clips and the log in the folder `run`."""
    processor = objective.processor
    count = int(np.clip(MAX_VALUES // (processor.clip_frames * np.prod(processor.crop.shape)), 1, MAX_CLIPS))
    drawn = ClipDataset(sources, processor, objective.needed_frames, objective.span_frames, count, seed=0)
    clips = torch.from_numpy(np.stack([drawn[n]["clips"] for n in range(count)])).to(objective.device)
    with torch.no_grad(), torch.random.fork_rng([]):
        torch.default_generator.manual_seed(0)
        figures = objective.pictures(clips[:1])
    if objective.settings.reads_pulse:
        figures["regions"] = regions_figure(objective, clips[:, : processor.clip_frames])
    log = read_json(run / "trainer_state.json")["log_history"] if (run / "trainer_state.json").is_file() else []
    if any("loss" in entry for entry in log):
        figures["losses"] = losses_figure(log)
    for name, figure in figures.items():
        save_figure(figure, folder / f"{name}.png")
    return [folder / f"{name}.png" for name in figures]


def losses_figure(log: list[dict[str, Any]]) -> Figure:
    first = next(entry for entry in log if "loss" in entry)
    names = ["loss", *sorted(name for name in first if name.endswith("_loss"))]
    columns = min(len(names), 4)
    rows = -(-len(names) // columns)
    figure = Figure(figsize=(2.8 * columns, 2.3 * rows))
    figure.subplots_adjust(0.07, 0.2 / rows, 0.98, 1 - 0.12 / rows, wspace=0.35, hspace=0.55)
    for number, name in enumerate(names, start=1):
        axes = figure.add_subplot(rows, columns, number)
        for key, label, colour in ((name, "training", BLUE), (f"eval_{name}", "validation", "darkorange")):
            if points := [(entry["step"], float(entry[key])) for entry in log if key in entry]:
                axes.plot(*zip(*points, strict=True), ".-", color=colour, label=label)
        if number == 1 and len(axes.lines) > 1:
            axes.legend(frameon=False)
        axes.set(title="total" if name == "loss" else name.removesuffix("_loss"), xlabel="Step")
    return figure


def regions_figure(objective: Objective, clips: Tensor) -> Figure:
    """Each region's gradient times its own variation, as a share of all, over an outline of the face."""
    crop = objective.processor.crop
    with torch.enable_grad(), torch.backends.cudnn.flags(enabled=False):
        probe = torch.zeros_like(clips, requires_grad=True)
        output = objective.network(clips + probe)[0]
        (gradient,) = torch.autograd.grad(
            (output - output.mean(-1, keepdim=True) * (output.ndim > 1)).square().sum(), probe
        )
    spreads = (gradient.square().mean(1) * clips.var(1)).sqrt().cpu().numpy()
    effect, place = crop.kind.skin(spreads).sum((0, -1)), crop.kind.area
    half_width = abs(place.gain) / 2
    half_height, middle = half_width * len(effect) / effect.shape[1], place.shift.imag
    figure = Figure(figsize=(4.6, 4.8), layout="constrained")
    axes = figure.subplots()
    extent = (-half_width, half_width, middle + half_height, middle - half_height)
    image = axes.imshow(100 * effect / max(effect.sum(), 1e-30), extent=extent, cmap="Oranges", vmin=0)
    axes.add_patch(Ellipse((0, -0.08), 1.04, 1.44, fill=False, color="black", linewidth=0.8))
    axes.plot(LANDMARKS.real[:3], LANDMARKS.imag[:3], "o", LANDMARKS.real[3:], LANDMARKS.imag[3:], "-", color="black")
    reach = max(half_height, 0.85) + 0.1
    axes.set(
        title="Where the model reads", xlim=(-0.8 * reach, 0.8 * reach), ylim=(reach, -reach), xticks=[], yticks=[]
    )
    figure.colorbar(image, label="Share of the effect on the output, %")
    return figure
