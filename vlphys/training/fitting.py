"""One stage of training: its clips, its Trainer and its saved model."""

import logging
import math
from pathlib import Path
from typing import Any

import torch
import transformers
from transformers import SchedulerType

from ..data.clip_dataset import ClipDataset, ClipSource
from ..modeling.base import Objective
from ..modeling.settings import require
from .arguments import RunPlan
from .run_data import RunData
from .saving import save_base, save_trained
from .simulated_data import simulated_sources
from .trainer import PulseTrainer, StepTimer

logger = logging.getLogger(__name__)

VALIDATION_CLIPS_PER_RECORDING = 16


def fit(plan: RunPlan, objective: Objective, data: RunData, folder: Path, checkpoint: Path | None) -> dict[str, Any]:
    """Train, save into `folder`, and return the figures of the training itself."""
    arguments, settings = plan.training, plan.settings
    # The Trainer's own push would upload the whole folder, labels' plot and all.
    arguments.output_dir, arguments.push_to_hub = str(folder), False
    data_seed = arguments.seed if arguments.data_seed is None else arguments.data_seed

    def clips(of: list[ClipSource], count: int) -> ClipDataset:
        return ClipDataset(of, objective.processor, objective.needed_frames, objective.span_frames, count, data_seed)

    people = data.split.train + (data.split.test if plan.run.train_on_test else [])
    sources = data.sources(people, data.labelled if settings.trains_with_labels else (), settings.learns_polarity)
    sources += simulated_sources(plan, objective.processor, data_seed)
    sources = [source for source in sources if source.reference or not settings.only_labelled]
    require(sources, "no usable labelled recording is left to train on")
    held_out = data.sources(data.split.validation, data.labelled if settings.validates_with_labels else ())
    clips_per_step = arguments.train_batch_size * arguments.gradient_accumulation_steps * arguments.world_size
    _schedule(plan, len(sources) / clips_per_step)

    objective.before_training(torch.from_numpy(clips([source], 1)[0]["clips"]) for source in sources)
    if getattr(settings, "peft", None) and arguments.process_index == 0:
        save_base(objective, folder)
    model = objective.with_adapter()
    trainable = sum(p.numel() for p in model.parameters() if p.requires_grad) if settings.trains else 0
    total = sum(p.numel() for p in model.parameters())
    logger.info("Trainable weights: %s of %s (%.2f%%)", f"{trainable:,}", f"{total:,}", 100 * trainable / total)

    trainer = PulseTrainer(
        model=model,
        args=arguments,
        callbacks=[timer := StepTimer()],
        train_dataset=clips(sources, max(arguments.max_steps, 1) * clips_per_step),
        eval_dataset=clips(held_out, VALIDATION_CLIPS_PER_RECORDING * len(held_out)) if held_out else None,
    )
    transformers.set_seed(arguments.seed + arguments.process_index)  # each process draws its own views
    seconds = 0.0
    if settings.trains and arguments.max_steps > 0:
        seconds = trainer.train(str(checkpoint) if checkpoint else None).metrics["train_runtime"]
    objective.config.record["steps"] = trainer.state.global_step
    save_trained(trainer, objective, folder)
    trainer.save_state()
    trainer.accelerator.wait_for_everyone()
    return {
        "steps": trainer.state.global_step,
        "training_s": seconds,
        **timer.figures(clips_per_step),
        "processes": arguments.world_size,
        "trainable_parameters": trainable,
        "parameters": total,
    }


def _schedule(plan: RunPlan, steps_per_epoch: float) -> None:
    """Turn epochs, of as many clips as there are recordings, into steps: the Trainer sees one epoch of fresh clips."""
    arguments: Any = plan.training
    if arguments.max_steps < 0:
        arguments.max_steps = math.ceil(arguments.num_train_epochs * steps_per_epoch)
    for name in ("logging", "eval", "save"):
        strategy = getattr(arguments, f"{name}_strategy")
        if strategy == "epoch":
            setattr(arguments, f"{name}_strategy", type(strategy)("steps"))
            setattr(arguments, f"{name}_steps", max(1, round(steps_per_epoch)))
    if plan.run.halve_learning_rate_at is not None:
        stable = round(plan.run.halve_learning_rate_at * arguments.max_steps)
        arguments.lr_scheduler_type = SchedulerType.WARMUP_STABLE_DECAY
        arguments.lr_scheduler_kwargs = {"num_stable_steps": stable, "num_decay_steps": 0, "min_lr_ratio": 0.5}
