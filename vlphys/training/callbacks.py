"""What watches a training: its speed, its soundness, and whether it has begun to learn."""

import logging
import statistics
import time
from pathlib import Path
from typing import Any

from tqdm import tqdm
from transformers import ProgressCallback, TrainerCallback

from ..utils.errors import VlphysError
from .run_folder import WHOLE_MARK

logger = logging.getLogger(__name__)

PATIENCE_STEPS, STALLED_EQUIVARIANCE = 100, 0.85


class StepTimer(TrainerCallback):
    """Times each step, and the wait for its batch."""

    def __init__(self) -> None:
        self._waits_s: list[float] = []
        self._steps_s: list[float] = []
        self._mark_s = 0.0

    def _lap_s(self) -> float:
        last_s, self._mark_s = self._mark_s, time.perf_counter()
        return self._mark_s - last_s

    def on_epoch_begin(self, *args: Any, **kwargs: Any) -> None:
        self._lap_s()

    def on_step_begin(self, *args: Any, **kwargs: Any) -> None:
        self._waits_s.append(self._lap_s())

    def on_step_end(self, *args: Any, **kwargs: Any) -> None:
        self._steps_s.append(self._lap_s())

    def figures(self, clips_per_step: int) -> dict[str, float]:
        """Of the median step, which holds no saving. The first, which warms up, counts only if it is alone."""
        if not self._steps_s:
            return {}
        wait_s, step_s = (statistics.median(laps[1:] or laps) for laps in (self._waits_s, self._steps_s))
        return {"clips_per_s": clips_per_step / (wait_s + step_s), "data_wait_share": wait_s / (wait_s + step_s)}


class LossLines(TrainerCallback):
    """Prints each log as a line of text, where the Trainer prints a dictionary."""

    def on_log(self, args: Any, state: Any, control: Any, logs: Any = None, **kwargs: Any) -> None:
        losses = {name: value for name, value in (logs or {}).items() if name.endswith("loss") and name != "train_loss"}
        if losses and state.is_world_process_zero:
            parts = (f"{name} {float(value):.3g}" for name, value in losses.items())
            tqdm.write(f"Step {state.global_step}: {', '.join(parts)}")


class LossBar(LossLines, ProgressCallback):
    """The same lines, above the Trainer's progress bar."""


class Safeguards(TrainerCallback):
    def __init__(self, accelerator: Any) -> None:
        self.accelerator = accelerator

    def on_optimizer_step(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        """AdaLoRA leaves it to the training loop to move its rank budget."""
        tuner = getattr(kwargs["model"], "base_model", None)
        if hasattr(tuner, "update_and_allocate"):
            tuner.update_and_allocate(state.global_step)  # type: ignore[union-attr]

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        """Stop before weights that are not finite are saved."""
        due = control.should_save or control.should_log or control.should_training_stop
        if due and not self._all_finite(kwargs["model"]):
            raise VlphysError(f"the weights were not finite by step {state.global_step}; lower --learning_rate")

    def _all_finite(self, model: Any) -> bool:
        """Under FSDP each process holds a shard, and all must come to the same answer."""
        shards = (getattr(parameter, "to_local", parameter.detach)() for parameter in model.parameters())
        faults = sum((~shard.isfinite()).any().float().to(self.accelerator.device) for shard in shards)
        return not self.accelerator.reduce(faults, "sum").item()

    def on_save(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self.accelerator.wait_for_everyone()
        if args.should_save:
            (Path(args.output_dir) / f"checkpoint-{state.global_step}" / WHOLE_MARK).touch()


class StallWarning(TrainerCallback):
    """Says once, while there is still time to stop, that the waveform ignores its input."""

    def __init__(self, advice: str) -> None:
        self.advice, self._said = advice, False

    def on_log(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        loss = (kwargs.get("logs") or {}).get("equivariance_loss", 0)
        if state.global_step >= PATIENCE_STEPS and loss > STALLED_EQUIVARIANCE and not self._said:
            self._said = True
            logger.warning(
                "Warning: by step %d the waveform still ignores the video (equivariance loss %.2f); %s",
                *(state.global_step, loss, self.advice),
            )
