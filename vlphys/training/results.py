"""The results of a run's saved checkpoint: its scores on the test subjects, and its pictures."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.image import imread
from matplotlib.patches import Ellipse
from torch import Tensor
from torch.utils.data import DataLoader
from transformers.integrations import TensorBoardCallback

from ..data.clip_dataset import ClipDataset, ClipSource
from ..evaluation.corruptions import chosen_corruptions
from ..evaluation.evaluate import provenance, score_corrupted, write_window_table
from ..evaluation.metrics import overview, summarise
from ..evaluation.report import agreement_figure
from ..evaluation.scoring import ScoredRecording, ScoringSettings, score_recordings
from ..modeling.base import Objective
from ..modeling.card import ablation_in_words, model_card
from ..modeling.loading import find_checkpoint, load_objective, model_estimator
from ..prediction.estimators import ClassicalEstimator
from ..prediction.plot import BLUE, save_figure
from ..signal.classical import pos
from ..utils.files import read_json, staged, write_json
from ..video.extraction import extract_face, long_segments
from ..video.face.detect import LANDMARKS
from ..video.io.sources import Source
from .diagnostics import encoder_ablation, judge
from .plan import RunPlan
from .run_data import RunData
from .run_folder import PICTURES, RUN_FORMAT

logger = logging.getLogger(__name__)


DIAGNOSTIC_CLIPS_PER_RECORDING, MAX_DIAGNOSTIC_CLIPS = 32, 400
TRACKED = ("mae_bpm", "rmse_bpm", "pearson_r", "coverage")
ON_THE_CARD = ("mae_bpm", "rmse_bpm", "pearson_r", "coverage", "windows", "window_s", "hop_s", "reading", "pos")

MAX_VALUES, MAX_CLIPS = 100_000, 4  # in the clips whose gradients are averaged


def write_results(
    data: RunData, trained_on: list[ClipSource], plan: RunPlan, folder: Path, facts: dict[str, Any]
) -> None:
    """Score what was saved, not what is in memory, in one process, so that each recording counts once."""
    arguments = plan.training
    objective = load_objective(folder).to(arguments.device).eval()
    scores, record = score_test_subjects(objective, data, folder, plan), objective.config.record
    figures: dict[str, Any] = (
        scores | run_diagnostics(objective, data, min(arguments.per_device_train_batch_size, 8), facts["steps"]) | facts
    )
    figures |= {name: record[name] for name in ("labels", "trained_on_test_video")}
    figures |= {"skipped": data.checked.skipped, "warnings": data.checked.warnings}
    figures |= judge(objective, trained_on, folder, facts["steps"])
    record["encoder_ablation"] = figures["encoder_ablation"] = encoder_ablation(
        objective, trained_on, figures["learning"]["clips"]
    )
    if ablation := figures["encoder_ablation"]:
        logger.info("Label-free loss: %s", ablation_in_words(ablation))
    logger.info("Learned: %s (%s)", "yes" if figures["learned"] else "no", figures["learning"]["verdict"])
    record |= {"learned": figures["learned"], "verdict": figures["learning"]["verdict"]}
    draw_plots(objective, trained_on, folder, folder / PICTURES)
    record["scores"] = {key: scores[key] for key in ON_THE_CARD}
    with staged(folder / "config.json") as scratch:
        objective.config.to_json_file(scratch)
    with staged(folder / "README.md") as scratch:
        scratch.write_text(model_card(objective.config), encoding="utf-8")
    write_json(folder / "metrics.json", {"format_version": RUN_FORMAT, **figures})


def score_test_subjects(objective: Objective, data: RunData, folder: Path, plan: RunPlan) -> dict[str, Any]:
    """The scores for `metrics.json`, with their plot and table. What cannot be scored is listed with why."""
    settings, recordings = ScoringSettings(), data.recordings(data.split.test)
    seed, scored, unscored, conditions = plan.training.seed, list[ScoredRecording](), dict[str, str](), dict[str, Any]()
    if objective.settings.reads_pulse:
        estimator = model_estimator(objective.network)
        scored, unscored = score_recordings(recordings, data.cache, estimator, settings)
        if scored and (kinds := chosen_corruptions(plan.run.corruptions)):
            usable = [recording for recording in recordings if recording.name not in unscored]
            _, conditions = score_corrupted(  # every run gets the draw that `evaluate` takes by default
                usable, scored, kinds, 0, data.cache, estimator, settings, plan.run.workers
            )
    for problem in unscored.values():
        logger.warning("Not scored: %s", problem)
    same = [recording for recording in recordings if scored and recording.name not in unscored]
    classical, _ = score_recordings(same, data.cache, ClassicalEstimator(pos, data.cache.settings), settings)
    scores = summarise(scored, seed) | {"pos": overview(classical), "unscored": unscored} | provenance(settings, seed)
    scores |= conditions
    write_window_table(scored, folder / "windows.csv")
    if scored:
        save_figure(
            agreement_figure({"POS": classical, "model": scored} if classical else {"model": scored}),
            folder / "scores.png",
        )
        logger.info("Test subjects, %d windows: %s", scores["windows"], _in_words(scores))
        if conditions:
            logger.info("Over all conditions: MAE %.2f bpm", conditions["corruptions_mean"]["mae_bpm"])
        logger.info("POS on the same windows: %s", _in_words(scores["pos"]))
    return scores


def log_results(trainer: Any, folder: Path) -> None:
    """Give the test scores to the trackers of `--report_to`, and the pictures to TensorBoard."""
    if not trainer.args.report_to or not trainer.state.global_step:
        return
    metrics = read_json(folder / "metrics.json")
    scores = {name: metrics[name] for name in TRACKED} | {"window_r": metrics["waveform"]["window_r"]}
    scores |= {f"corruptions_{name}": value for name, value in metrics.get("corruptions_mean", {}).items()}
    trainer.log({f"test_{name}": value for name, value in scores.items() if value is not None})
    for callback in trainer.callback_handler.callbacks:
        if isinstance(callback, TensorBoardCallback):
            with callback.tb_writer as writer:
                for path in [*folder.glob("scores.png"), *sorted((folder / PICTURES).glob("*.png"))]:
                    writer.add_image(path.stem, imread(path), trainer.state.global_step, dataformats="HWC")


def run_diagnostics(objective: Objective, data: RunData, batch_size: int, steps: int) -> dict[str, float]:
    """The method's own label-free figures, on a fixed draw of the test subjects' clips."""
    sources, processor = data.sources(data.split.test), objective.processor
    if not sources:
        return {}
    count = min(DIAGNOSTIC_CLIPS_PER_RECORDING * len(sources), MAX_DIAGNOSTIC_CLIPS, max(steps, 1) * batch_size)
    clips = ClipDataset(sources, processor, objective.needed_frames, objective.span_frames, count, seed=0)
    with torch.no_grad():
        figures = objective.diagnostics(batch["clips"].to(objective.device) for batch in DataLoader(clips, batch_size))
    for name, value in figures.items():
        logger.info("%s: %.3f", name, value)
    return figures


def _in_words(scores: dict[str, Any]) -> str:
    names = {"mae_bpm": "MAE {:.2f} bpm", "rmse_bpm": "RMSE {:.2f} bpm", "pearson_r": "r {:.3f}"}
    return ", ".join(text.format(scores[key]) for key, text in names.items() if scores[key] is not None)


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
