"""The transformers Trainer, taught to draw clips, to log each loss and to keep its checkpoints sound."""

import copy
import math
import shutil
from collections import defaultdict
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from transformers import Trainer, TrainingArguments
from transformers.trainer_utils import PredictionOutput

from ..data.clip_dataset import ClipDataset, ClipSource
from ..modeling.adapters import merged
from ..modeling.base import Objective
from ..modeling.card import CARD_OPTIONS
from ..modeling.loading import load_adapter_folder, model_estimator
from ..modeling.publishing import publish
from ..prediction.estimators import estimate_face
from ..signal.filters import SAMPLE_RATE_HZ
from ..utils.errors import VlphysError
from ..utils.files import staged
from ..vitals.waveform import Waveform
from .arguments import use_one_gpu
from .callbacks import Safeguards, SaveOnInterrupt, StallWarning
from .diagnostics import fixed_batches
from .pseudo_labels import with_pseudo_labels
from .run_data import sources_of_rows

VALIDATION_CLIPS_PER_RECORDING = 16
MAX_HEAD_CLIPS, HEAD_BATCH = 1024, 16  # that a head may be fitted to before the first step
HALF_TYPES = {"bf16": torch.bfloat16, "fp16": torch.float16}
NEEDED_ARGUMENTS = {
    "remove_unused_columns": False,
    "train_sampling_strategy": "sequential",  # the dataset draws at random already
    "prediction_loss_only": True,
    "label_names": [],
}


class PulseTrainer(Trainer):
    """A `transformers.Trainer` for the models of `vlphys.build_model`.

    Args:
        model: From `vlphys.build_model`.
        args: As for any Trainer.
        train_dataset: A split of `vlphys.load_dataset`, or any `datasets.Dataset` with `video` and `subject`. Fresh
            clips are drawn for every step, and an epoch is as many clips as there are recordings.
        eval_dataset: The same, for the validation loss.
        peft_config: A peft config to adapt the model with.
        **kwargs: The Trainer's other arguments, such as `callbacks`.

    Examples:
        >>> data, args = vlphys.load_dataset("videos"), TrainingArguments("runs/own", max_steps=300)
        >>> trainer = vlphys.PulseTrainer(vlphys.build_model("vlphys"), args, train_dataset=data["train"])
        >>> len(trainer.predict(data["test"]).predictions)  # before or after `trainer.train()`
        1
    """

    def __init__(
        self,
        model: Any,
        args: TrainingArguments | None = None,
        *,
        train_dataset: Any = None,
        eval_dataset: Any = None,
        peft_config: Any = None,
        **kwargs: Any,
    ) -> None:
        self.objective: Objective = model.get_base_model() if hasattr(model, "peft_config") else model
        if not isinstance(self.objective, Objective):
            raise VlphysError(f"PulseTrainer: a {type(model).__name__} has no losses; use vlphys.build_model")
        if peft_config is not None and model is not self.objective:
            raise VlphysError("PulseTrainer: the model has an adapter already; leave out peft_config")
        args = copy.copy(args or TrainingArguments())
        vars(args).update(NEEDED_ARGUMENTS)
        use_one_gpu(args)
        self._pushes, args.push_to_hub = args.push_to_hub, False  # the Trainer's own push would send the whole folder
        self.clips_per_step = args.train_batch_size * args.gradient_accumulation_steps * args.world_size
        self._data_seed = args.seed if args.data_seed is None else args.data_seed
        settings = self.objective.settings
        if train_dataset is not None:
            sources = sources_of_rows(train_dataset, self.objective, settings.trains_with_labels, describe=True)
            sources = with_pseudo_labels(sources, self.objective)
            _count_in_steps(args, len(sources) / self.clips_per_step)
            self.objective.before_training(torch.from_numpy(self.clips([s], 1)[0]["clips"]) for s in sources)
            train_dataset = self.clips(sources, max(args.max_steps, 1) * self.clips_per_step)
        if args.load_best_model_at_end and args.eval_steps:
            args.save_steps = args.eval_steps  # the best model can be kept only if it was saved
        super().__init__(
            model=model if peft_config is None else model.with_adapter(peft_config),
            args=args,
            train_dataset=train_dataset,
            eval_dataset=self._validation_clips(eval_dataset),
            **kwargs,
        )
        self._check_metric_for_best_model()
        if train_dataset is not None:
            with torch.random.fork_rng([]):  # the same draw in every process, so that all start alike
                torch.default_generator.manual_seed(self._data_seed)
                self.objective.fit_head(fixed_batches(self.objective, sources, MAX_HEAD_CLIPS, HEAD_BATCH))
        self.can_return_loss = True
        self.model_accepts_loss_kwargs = False  # so that the Trainer averages over accumulation steps
        self._recent: dict[str, dict[str, list[Tensor]]] = {"": defaultdict(list), "eval_": defaultdict(list)}
        self.add_callback(Safeguards(self.accelerator))
        self.add_callback(StallWarning(settings.advice))

    def _check_metric_for_best_model(self) -> None:
        """The Trainer itself would find out only at the first evaluation. A subclass may add figures of its own."""
        metric, clips = self.args.metric_for_best_model, self.eval_dataset
        if metric is None or not isinstance(clips, ClipDataset) or type(self).evaluate is not PulseTrainer.evaluate:
            return
        was_training = self.objective.training
        with torch.no_grad(), torch.random.fork_rng([]):
            names = list(self.objective.eval()(**next(fixed_batches(self.objective, list(clips.sources), 2))))
        self.objective.train(was_training)
        if metric.removeprefix("eval_") not in names:
            raise VlphysError(f"--metric_for_best_model {metric}: validation gives only {', '.join(names)}")

    def clips(self, sources: list[ClipSource], count: int) -> ClipDataset:
        model = self.objective
        return ClipDataset(sources, model.processor, model.needed_frames, model.span_frames, count, self._data_seed)

    def _validation_clips(self, rows: Any) -> ClipDataset | None:
        if rows is None or isinstance(rows, ClipDataset):
            return rows
        sources = sources_of_rows(rows, self.objective, self.objective.settings.validates_with_labels)
        return self.clips(with_pseudo_labels(sources, self.objective), VALIDATION_CLIPS_PER_RECORDING * len(sources))

    def evaluate(self, eval_dataset: Any = None, *args: Any, **kwargs: Any) -> dict[str, float]:
        """The losses on these recordings. `vlphys.evaluate` scores the heart rate."""
        return super().evaluate(self._validation_clips(eval_dataset), *args, **kwargs)

    def predict(self, test_dataset: Any, *args: Any, **kwargs: Any) -> PredictionOutput:
        """Read the pulse of whole recordings.

        Args:
            test_dataset: A split of `vlphys.load_dataset`. No label is read.

        Returns:
            As `predictions`, a (recordings, samples) array at 30 Hz from each first frame, with NaN where there is
            no face and after a recording's end. It holds waveforms, or bpm from a model that gives only rates.
        """
        estimator, was_training = model_estimator(self.objective.network), self.objective.training
        pulses = []
        for source in sources_of_rows(test_dataset, self.objective, with_labels=False):
            found = estimate_face(estimator, source.load(), "a recording")
            pulses.append((found.time_s, found.ppg if isinstance(found, Waveform) else found.bpm))
        self.objective.train(was_training)
        predictions = np.full((len(pulses), round(SAMPLE_RATE_HZ * max(t[-1] for t, _ in pulses)) + 1), np.nan)
        for row, (time_s, values) in zip(predictions, pulses, strict=True):
            row[np.round(SAMPLE_RATE_HZ * time_s).astype(int)] = values
        return PredictionOutput(predictions, label_ids=None, metrics={})

    def train(self, *args: Any, **kwargs: Any) -> Any:
        try:
            with SaveOnInterrupt(self.accelerator).watching(self):
                return super().train(*args, **kwargs)
        except (torch.OutOfMemoryError, MemoryError) as error:
            raise VlphysError(
                f"out of memory with {self.args.per_device_train_batch_size} clips on a device; add "
                "--gradient_accumulation_steps with a smaller --per_device_train_batch_size, --bf16, "
                "--activation_checkpointing or --peft lora"
            ) from error

    def create_optimizer(self, model: Any = None) -> Any:
        """Split the Trainer's groups by the objective's learning rate for each part."""
        is_new, optimizer = self.optimizer is None, super().create_optimizer(model)
        if not is_new:
            return optimizer
        trained: Any = self.model if model is None else model
        factors = {weight: self.objective.learning_rate_factor(name) for name, weight in trained.named_parameters()}
        for group in list(optimizer.param_groups):
            everything = group["params"]
            group["params"] = [parameter for parameter in everything if factors[parameter] == 1]
            for factor in sorted({factors[parameter] for parameter in everything} - {1}):
                faster = [parameter for parameter in everything if factors[parameter] == factor]
                optimizer.add_param_group(group | {"params": faster, "lr": factor * group["lr"]})
        return optimizer

    def compute_loss(
        self, model: Any, inputs: Any, return_outputs: bool = False, num_items_in_batch: Any = None
    ) -> Any:
        # FSDP2 casts the weights, and leaves the tensors that a model makes itself as they are.
        in_half = self.is_fsdp_enabled and HALF_TYPES.get(self.accelerator.mixed_precision)
        with torch.autocast(self.args.device.type, in_half) if in_half else nullcontext():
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

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        """Write a folder that `--model` takes. Every process calls this, as sharded weights are gathered from all."""
        folder, adapted = Path(output_dir or str(self.args.output_dir)), hasattr(self.model, "peft_config")
        self.objective.config.record |= self._training_record(is_final=not _internal_call)
        if _internal_call:
            super().save_model(output_dir, _internal_call)
            if adapted and self.args.should_save:  # so that `--model` takes a checkpoint too
                self.objective.config.save_pretrained(folder)
                save_base(self.objective, Path(str(self.args.output_dir)))
            return
        if self.is_fsdp_enabled:
            self.accelerator.state.fsdp_plugin.set_state_dict_type("FULL_STATE_DICT")
        super().save_model(str(scratch := folder / ".partial-model"))
        if self.is_world_process_zero():
            place_saved(scratch, self.objective, folder, adapted)
            if self._pushes:
                self._publish(folder)

    def _training_record(self, is_final: bool) -> dict[str, Any]:
        args, state = self.args, self.state
        record: dict[str, Any] = {"steps": state.global_step, "learning_rate": args.learning_rate, "best": None}
        record["clips_per_step"] = self.clips_per_step
        if peft_config := getattr(self.model, "active_peft_config", None):
            record["adapter"] = peft_config.peft_type.value
        if is_final and args.load_best_model_at_end and state.best_model_checkpoint:
            step = int(state.best_model_checkpoint.rpartition("-")[2])
            record["best"] = {"step": step, "metric": args.metric_for_best_model, "value": state.best_metric}
        return record

    def push_to_hub(  # type: ignore[override]
        self, commit_message: str | None = None, blocking: bool = True, **options: Any
    ) -> str | Future[str] | None:
        """Save, and publish the model alone as `args.hub_model_id`.

        Args:
            blocking: If false, the upload goes on in a thread, and a future is returned.
            **options: Those of `MethodModel.push_to_hub`, and for the card those of `Trainer.create_model_card`.

        Returns:
            The commit's address.
        """
        for_card = {name: options.pop(name) for name in CARD_OPTIONS if name in options}
        self.objective.config.record.setdefault("card", {}).update(for_card)
        self._pushes = False
        self.save_model()
        if not self.is_world_process_zero():
            return None
        upload = partial(self._publish, Path(str(self.args.output_dir)), commit_message=commit_message, **options)
        return upload() if blocking else ThreadPoolExecutor(1).submit(upload)

    def _publish(self, folder: Path, **options: Any) -> str:
        args = self.args
        usual: dict[str, Any] = {
            "private": args.hub_private_repo,
            "token": args.hub_token,
            "revision": args.hub_revision,
        }
        return publish(
            folder,
            args.hub_model_id or folder.resolve().name,
            **usual | {name: value for name, value in options.items() if value is not None},
        )


def _count_in_steps(args: Any, steps_per_epoch: float) -> None:
    """Turn epochs into steps, since the Trainer sees one long epoch of fresh clips."""
    if args.max_steps < 0:
        args.max_steps = math.ceil(args.num_train_epochs * steps_per_epoch)
    for name in ("logging", "eval", "save"):
        if (strategy := getattr(args, f"{name}_strategy")) == "epoch":
            setattr(args, f"{name}_strategy", type(strategy)("steps"))
            setattr(args, f"{name}_steps", max(1, round(steps_per_epoch)))


def save_base(objective: Objective, folder: Path) -> None:
    """Keep an adapter's frozen weights, if no backbone could give them again."""
    if (base := vars(objective).get("frozen_base")) and not (folder / "adapter" / "base").is_dir():
        with staged(folder / "adapter" / "base") as scratch:
            base.save_pretrained(scratch)


def place_saved(scratch: Path, objective: Objective, folder: Path, adapted: bool) -> None:
    """Move what the Trainer wrote into `folder`; with peft, into `adapter/`, with the merged model beside it."""
    (scratch / "training_args.bin").unlink(missing_ok=True)  # a pickle; run.json holds the same
    if adapted:
        (scratch / "README.md").unlink(missing_ok=True)
        objective.config.save_pretrained(scratch)
        save_base(objective, folder)
        _move_into(scratch, folder / "adapter")
        merged(load_adapter_folder(folder / "adapter")).save_beside_adapter(scratch)
    _move_into(scratch, folder)
    if not adapted:
        shutil.rmtree(folder / "adapter", ignore_errors=True)  # that of the model which this one replaces


def _move_into(source: Path, folder: Path) -> None:
    """`config.json` comes last: a folder that has it is whole."""
    folder.mkdir(exist_ok=True)
    for path in sorted(source.iterdir(), key=lambda path: path.name == "config.json"):
        if path.is_dir():
            shutil.rmtree(folder / path.name, ignore_errors=True)
        path.replace(folder / path.name)
    source.rmdir()
