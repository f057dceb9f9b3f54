"""Scoring a run's saved checkpoint on the test subjects."""

import logging
from pathlib import Path
from typing import Any

import torch
from torch.utils.data import DataLoader

from ..data.clip_dataset import ClipDataset, ClipSource
from ..estimators.base import ClassicalEstimator
from ..evaluation.evaluate import provenance
from ..evaluation.metrics import overview, summarise
from ..evaluation.plots import agreement_figure
from ..evaluation.scoring import ScoredRecording, ScoringSettings, score_recordings
from ..evaluation.window_table import write_windows
from ..modeling.base import Objective
from ..modeling.card import ablation_in_words, model_card
from ..modeling.estimator import model_estimator
from ..modeling.loading import load_objective
from ..pipelines.plot import save_figure
from ..signal.classical import pos
from ..utils.files import staged, write_json
from .ablation import encoder_ablation
from .diagnostics import judge
from .plots import draw_plots
from .run_data import RunData
from .run_folder import PICTURES, RUN_FORMAT

logger = logging.getLogger(__name__)

DIAGNOSTIC_CLIPS_PER_RECORDING, MAX_DIAGNOSTIC_CLIPS = 32, 400
ON_THE_CARD = ("mae_bpm", "rmse_bpm", "pearson_r", "coverage", "windows", "window_s", "hop_s", "reading", "pos")


def write_results(
    data: RunData, trained_on: list[ClipSource], arguments: Any, folder: Path, facts: dict[str, Any]
) -> None:
    """Score what was saved, not what is in memory, in one process, so that each recording counts once."""
    objective = load_objective(folder).to(arguments.device).eval()
    scores, record = score_test_subjects(objective, data, folder, arguments.seed), objective.config.record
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


def score_test_subjects(objective: Objective, data: RunData, folder: Path, seed: int) -> dict[str, Any]:
    """The scores for `metrics.json`, with their plot and table. What cannot be scored is listed with why."""
    settings, recordings = ScoringSettings(), data.recordings(data.split.test)
    scored: list[ScoredRecording] = []
    unscored: dict[str, str] = {}
    if objective.settings.reads_pulse:
        scored, unscored = score_recordings(recordings, data.cache, model_estimator(objective.network), settings)
    for problem in unscored.values():
        logger.warning("Not scored: %s", problem)
    same = [recording for recording in recordings if scored and recording.name not in unscored]
    classical, _ = score_recordings(same, data.cache, ClassicalEstimator(pos, data.cache.settings), settings)
    scores = summarise(scored, seed) | {"pos": overview(classical), "unscored": unscored} | provenance(settings, seed)
    write_windows(scored, folder / "windows.csv")
    if scored:
        save_figure(
            agreement_figure({"POS": classical, "model": scored} if classical else {"model": scored}),
            folder / "scores.png",
        )
        logger.info("Test subjects, %d windows: %s", scores["windows"], _in_words(scores))
        logger.info("POS on the same windows: %s", _in_words(scores["pos"]))
    return scores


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
