"""What watches a training: its speed, its soundness, and whether it has begun to learn."""

import logging
import signal
import statistics
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tqdm import tqdm
from transformers import ProgressCallback, TrainerCallback

from ..utils.errors import VlphysError
from .run_folder import WHOLE_MARK

logger = logging.getLogger(__name__)

PATIENCE_STEPS, STALLED_LOSS, TIMED_STEPS = 100, 0.85, 5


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
        trained = (parameter for parameter in model.parameters() if parameter.requires_grad)
        shards = (getattr(parameter, "to_local", parameter.detach)() for parameter in trained)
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
        logs = kwargs.get("logs") or {}
        name = "equivariance" if "equivariance_loss" in logs else "self_training"
        loss = logs.get(f"{name}_loss", 0)
        if state.global_step >= PATIENCE_STEPS and loss > STALLED_LOSS and not self._said:
            self._said = True
            logger.warning(
                "Warning: by step %d the waveform still ignores the video (%s loss %.2f); %s",
                *(state.global_step, name, loss, self.advice),
            )


class TimeLeft(TrainerCallback):
    """Says once how long the training will take, also where no progress bar is shown."""

    def __init__(self) -> None:
        self._ends_s: list[float] = []

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if len(self._ends_s) <= TIMED_STEPS:
            self._ends_s.append(time.perf_counter())
            if len(self._ends_s) > TIMED_STEPS and (steps := state.max_steps - state.global_step):
                seconds = steps * (self._ends_s[-1] - self._ends_s[0]) / TIMED_STEPS
                left = f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:.0f} minutes"
                logger.info("The other %d steps will take about %s", steps, left)


class SaveOnInterrupt(TrainerCallback):
    """Ctrl-C finishes the step and saves a checkpoint. A second one stops at once."""

    def __init__(self, accelerator: Any) -> None:
        self.accelerator, self._stops = accelerator, False

    @contextmanager
    def watching(self, trainer: Any) -> Iterator[None]:
        is_main_thread = threading.current_thread() is threading.main_thread()
        if not is_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        trainer.add_callback(self)
        signal.signal(signal.SIGINT, self._on_signal)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            trainer.remove_callback(self)

    def _on_signal(self, *_: Any) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        self.accelerator.set_trigger()

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if self.accelerator.check_trigger():  # in any process
            self._stops = control.should_save = True

    def on_save(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if self._stops:
            logger.warning(
                "Stopped after step %d of %d, and saved. To go on, run the same command with "
                "--resume_from_checkpoint %s",
                *(state.global_step, state.max_steps, Path(args.output_dir, f"checkpoint-{state.global_step}")),
            )
            raise KeyboardInterrupt
