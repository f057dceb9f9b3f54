"""The transformers Trainer, taught to log each loss and to keep its checkpoints sound."""

import statistics
import time
from collections import defaultdict
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from transformers import Trainer, TrainerCallback

from ..utils.errors import VlphysError
from .run_folder import WHOLE_MARK


class PulseTrainer(Trainer):
    """Trains any `Objective`, bare or inside a `PeftModel`."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.can_return_loss = True
        self.model_accepts_loss_kwargs = False  # so that the Trainer averages over accumulation steps
        self._recent: dict[str, dict[str, list[Tensor]]] = {"": defaultdict(list), "eval_": defaultdict(list)}
        self.add_callback(_Safeguards(self.accelerator))

    def compute_loss(
        self, model: Any, inputs: Any, return_outputs: bool = False, num_items_in_batch: Any = None
    ) -> Any:
        outputs = model(**inputs)
        for name in outputs.keys() - {"loss"}:
            self._recent["" if model.training else "eval_"][name].append(outputs[name].float().mean())
        return (outputs["loss"], outputs) if return_outputs else outputs["loss"]

    def log(self, logs: dict[str, float], start_time: float | None = None) -> None:
        """Add the mean of each loss since the last log. The Trainer picks its best checkpoint from the same `logs`."""
        for prefix, recent in self._recent.items():
            if f"{prefix}loss" in logs:
                for name, values in sorted(recent.items()):
                    logs[prefix + name] = self.accelerator.reduce(torch.stack(values).mean(), "mean").item()
                recent.clear()
        super().log(logs, start_time)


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


class _Safeguards(TrainerCallback):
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
        if due and not all(parameter.isfinite().all() for parameter in kwargs["model"].parameters()):
            raise VlphysError(f"the weights were not finite by step {state.global_step}; lower --learning_rate")

    def on_save(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self.accelerator.wait_for_everyone()
        if args.should_save:
            (Path(args.output_dir) / f"checkpoint-{state.global_step}" / WHOLE_MARK).touch()
