"""One stage of training: its clips, its Trainer and its saved model."""

import copy
import logging
from pathlib import Path
from typing import Any

import numpy as np
import transformers
from transformers import PrinterCallback, ProgressCallback, SchedulerType

from ..data.clip_dataset import ClipSource
from ..modeling.base import Objective
from ..modeling.settings import require
from ..utils.files import write_json
from .callbacks import LossBar, LossLines, StepTimer, TimeLeft
from .diagnostics import mean_loss, probe_losses, probe_size
from .plan import RunPlan
from .pseudo_labels import save_pseudo_labels, with_pseudo_labels, with_saved_pseudo_labels
from .run_data import RunData
from .run_folder import PSEUDO_LABELS, START_FILE
from .simulated_data import simulated_sources, with_share
from .trainer import PulseTrainer, save_base

logger = logging.getLogger(__name__)

MIN_LOGS = 10  # in a short run, so that its losses can be drawn


def fit(
    plan: RunPlan, objective: Objective, data: RunData, folder: Path, checkpoint: Path | None
) -> tuple[PulseTrainer, list[ClipSource], dict[str, Any]]:
    """Train and save into `folder`. Gives the trainer, what it trained on, and the figures of the training."""
    arguments, settings = copy.copy(plan.training), plan.settings
    arguments.output_dir, arguments.push_to_hub = str(folder), False  # a run is pushed once it is scored
    subjects = data.split.train + (data.split.test if plan.run.train_on_test else [])
    sources = data.sources(subjects, data.labelled if settings.trains_with_labels else (), settings.learns_polarity)
    sources += with_share(simulated_sources(plan, objective, data.cache), sources, plan.run.simulated_share)
    sources = [source for source in sources if source.reference or not settings.only_labelled]
    require(sources, "no usable labelled recording is left to train on")
    if checkpoint:
        sources = with_saved_pseudo_labels(sources, checkpoint.parent / PSEUDO_LABELS)
    sources = with_pseudo_labels(sources, objective)
    held_out = data.sources(data.split.validation, data.labelled if settings.validates_with_labels else ())

    model, timer = objective.with_adapter(plan.peft_config), StepTimer()
    trainable = sum(p.numel() for p in model.parameters() if p.requires_grad) if settings.trains else 0
    total = sum(p.numel() for p in model.parameters())
    logger.info("Trainable weights: %s of %s (%.2f%%)", f"{trainable:,}", f"{total:,}", 100 * trainable / total)
    if hop := plan.run.epoch_hop_frames:
        arguments.num_train_epochs *= np.mean([(s.samples - objective.needed_frames) // hop + 1 for s in sources])
    callbacks = [timer, TimeLeft(), *plan.callbacks]
    trainer = PulseTrainer(model, arguments, train_dataset=sources, eval_dataset=held_out or None, callbacks=callbacks)
    steps = trainer.args.max_steps if settings.trains else 0
    if "logging_steps" not in plan.chosen:
        trainer.args.logging_steps = min(trainer.args.logging_steps, max(steps // MIN_LOGS, 1))
    trainer.remove_callback(PrinterCallback if arguments.disable_tqdm else ProgressCallback)
    trainer.add_callback(LossLines() if arguments.disable_tqdm else LossBar())
    if plan.run.halve_learning_rate_at is not None:
        stable = round(plan.run.halve_learning_rate_at * steps)
        trainer.args.lr_scheduler_type = SchedulerType.WARMUP_STABLE_DECAY
        trainer.args.lr_scheduler_kwargs = {"num_stable_steps": stable, "num_decay_steps": 0, "min_lr_ratio": 0.5}
    if arguments.process_index == 0:
        save_base(objective, folder)
        save_pseudo_labels(sources, folder / PSEUDO_LABELS)
        if steps and not checkpoint:
            clips = probe_size(steps * trainer.clips_per_step)
            loss = mean_loss(losses := probe_losses(objective, sources, clips))
            write_json(folder / START_FILE, {"clips": clips, "loss": loss, "losses": loss and losses.tolist()})
    transformers.set_seed(arguments.seed + arguments.process_index)  # each process draws its own copies
    seconds = trainer.train(str(checkpoint) if checkpoint else None).metrics["train_runtime"] if steps else 0.0
    trainer.save_model()
    trainer.save_state()
    trainer.accelerator.wait_for_everyone()
    if best := objective.config.record["best"]:
        logger.info("Kept the model of step %d, whose %s was the best", best["step"], best["metric"])
    facts = {
        "steps": trainer.state.global_step,
        "best": best,
        "training_s": seconds,
        **timer.figures(trainer.clips_per_step),
        "bf16": arguments.bf16,
        "processes": arguments.world_size,
        "trainable_parameters": trainable,
        "parameters": total,
    }
    return trainer, sources, facts
