"""Scoring a run's saved checkpoint on the test subjects."""

import logging
from pathlib import Path
from typing import Any

import torch
from matplotlib.image import imread
from torch.utils.data import DataLoader
from transformers.integrations import TensorBoardCallback

from ..data.clip_dataset import ClipDataset, ClipSource
from ..evaluation.corruptions import chosen_corruptions
from ..evaluation.evaluate import provenance, score_corrupted
from ..evaluation.metrics import overview, summarise
from ..evaluation.report import agreement_figure
from ..evaluation.scoring import ScoredRecording, ScoringSettings, score_recordings
from ..evaluation.window_table import write_window_table
from ..modeling.base import Objective
from ..modeling.card import ablation_in_words, model_card
from ..modeling.loading import load_objective, model_estimator
from ..prediction.estimators import ClassicalEstimator
from ..prediction.plot import save_figure
from ..signal.classical import pos
from ..utils.files import read_json, staged, write_json
from .diagnostics import encoder_ablation, judge
from .plan import RunPlan
from .plots import draw_plots
from .run_data import RunData
from .run_folder import PICTURES, RUN_FORMAT

logger = logging.getLogger(__name__)

DIAGNOSTIC_CLIPS_PER_RECORDING, MAX_DIAGNOSTIC_CLIPS = 32, 400
TRACKED = ("mae_bpm", "rmse_bpm", "pearson_r", "coverage")
ON_THE_CARD = ("mae_bpm", "rmse_bpm", "pearson_r", "coverage", "windows", "window_s", "hop_s", "reading", "pos")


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
