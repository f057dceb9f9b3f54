"""Whether a run has learned, judged on its own training video, without any label that training did not read."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from ..data.clip_dataset import ClipDataset, ClipSource
from ..modeling.augmentation import resample, time_positions
from ..modeling.base import Objective
from ..modeling.signals import dominant_hz
from ..utils.files import read_json
from .run_folder import START_FILE

PROBE_SEED, PROBE_BATCH, MAX_PROBE_CLIPS = 1, 2, 64
SLOWED_TO, RATE_TOLERANCE = 0.8, 0.07
MIN_FOLLOWING_SHARE, MIN_LOSS_FALL, MIN_STANDARD_ERRORS, MIN_PROBE_BATCHES = 0.5, 0.05, 2.0, 5


def probe_size(clips_trained: int) -> int:
    """Enough clips to judge by, and few beside those of the training."""
    return max(PROBE_BATCH, min(MAX_PROBE_CLIPS, clips_trained // 10))


def judge(objective: Objective, sources: list[ClipSource], folder: Path, steps: int) -> dict[str, Any]:
    """`learned`, and under `learning` its evidence and a verdict in words.

    A model has learned if its rate follows the video's speed, which one that ignores its input fails, and if its
    losses on fixed clips fell from step 0 by a margin and by more than chance, which an untrained one fails.
    """
    start = read_json(folder / START_FILE) if (folder / START_FILE).is_file() else {"clips": MAX_PROBE_CLIPS}
    evidence: dict[str, Any] = {"clips": start["clips"]}
    findings, passed = [] if steps else ["it took no step"], [steps > 0]
    if steps and objective.settings.reads_pulse:
        share = evidence["rate_follows_speed"] = following_share(objective, sources, start["clips"])
        findings.append(f"its rate follows the video's speed in {share:.0%} of clips, where half are needed")
        passed.append(share >= MIN_FOLLOWING_SHARE)
    if steps and start.get("loss") is not None:
        before, after = np.array(start.get("losses") or start["loss"]), probe_losses(objective, sources, start["clips"])
        evidence |= {"loss_at_start": start["loss"], "loss_at_end": mean_loss(after)}
        fell, words = _loss_fell(before, after)
        is_trained_on = objective.judged_weights.keys() <= objective.settings.loss_weights.keys()
        findings.append(f"its {'loss' if is_trained_on else 'distance from the pseudo-labels'} on fixed clips {words}")
        passed.append(fell)
    verdict = "; ".join(findings + ([] if all(passed) else [objective.settings.advice]))
    return {"learned": all(passed), "learning": evidence | {"verdict": verdict}}


def _loss_fell(before: np.ndarray, after: np.ndarray) -> tuple[bool, str]:
    """Whether the (batches,) losses fell, and that in words."""
    falls, change = before - after, f"from {before.mean():.3g} to {after.mean():.3g}"
    if len(falls) < MIN_PROBE_BATCHES:
        return False, f"went {change}, in a run that is too short to judge"
    by_chance = MIN_STANDARD_ERRORS * falls.std(ddof=1) / np.sqrt(len(falls))
    if falls.mean() >= max(MIN_LOSS_FALL * abs(before.mean()), by_chance, 1e-9):
        return True, f"fell {change}"
    return False, f"went {change}, which is no clear fall"


def probe_losses(objective: Objective, sources: list[ClipSource], clips: int) -> np.ndarray:
    """(batches,) the losses that reach the waveform, on the same clips and copies each time."""
    return fixed_losses(objective, sources, clips, objective.judged_weights)


def mean_loss(losses: np.ndarray) -> float | None:
    return float(losses.mean()) if np.isfinite(losses).all() else None


@torch.no_grad()
def fixed_losses(objective: Objective, sources: list[ClipSource], clips: int, weights: dict[str, float]) -> np.ndarray:
    """(batches,) sums of the losses with these weights, on the same clips and copies each time."""
    totals = []
    with _by_weights_alone(objective), torch.random.fork_rng([]):
        torch.default_generator.manual_seed(PROBE_SEED)
        for batch in fixed_batches(objective, sources, clips):
            losses = objective.losses(**batch)
            totals.append(sum(weight * losses[name].item() for name, weight in weights.items()))
    return np.array(totals)


@contextmanager
def _by_weights_alone(objective: Objective) -> Iterator[None]:
    """Without dropout, and with each batch's own statistics. Running ones lower a loss though nothing is learned."""
    modes = {module: module.training for module in objective.modules()}
    norms: list[Any] = [module for module in modes if getattr(module, "track_running_stats", False)]
    objective.eval()
    for norm in norms:
        norm.training, norm.track_running_stats = True, False
    try:
        yield
    finally:
        for norm in norms:
            norm.track_running_stats = True
        for module, mode in modes.items():
            module.training = mode


@torch.no_grad()
def following_share(objective: Objective, sources: list[ClipSource], clips: int) -> float:
    """The share of clips whose rate falls by a fifth when they are played that much slower."""
    frames, hits = objective.processor.clip_frames, []
    for batch in fixed_batches(objective, sources, clips):
        speeds = batch["clips"].new_tensor([1, SLOWED_TO]).expand(len(batch["clips"]), -1)
        output = objective.network(resample(batch["clips"], time_positions(speeds, frames)).flatten(0, 1))
        rates = output.rate_bpm if output.waveform is None else dominant_hz(output.waveform, (0.5, 3.2), sharpness=32)
        own, slowed = rates.view(-1, 2).T
        hits.append((slowed / own / SLOWED_TO - 1).abs() <= RATE_TOLERANCE)
    return torch.cat(hits).float().mean().item()


def fixed_batches(
    objective: Objective, sources: list[ClipSource], count: int, batch_size: int = PROBE_BATCH
) -> Iterator[dict[str, Tensor]]:
    """The same `count` clips each time, on the objective's device."""
    clips = ClipDataset(sources, objective.processor, objective.needed_frames, objective.span_frames, count, PROBE_SEED)
    for batch in DataLoader(clips, batch_size):
        yield {name: values.to(objective.device) for name, values in batch.items()}


@torch.no_grad()
def encoder_ablation(objective: Objective, sources: list[ClipSource], clips: int) -> dict[str, Any] | None:
    """`encoder_ablation` of `metrics.json`. None for a model without an encoder, or without a label-free loss.

    The constant is the encoder's mean output over the same clips, place by place. So it keeps the tokens' size and
    their positions, and loses only what they say about the input.
    """
    encoder, settings = objective.ablated_encoder, objective.settings
    left_out = ("pearson", *objective.auxiliary_losses)
    weights = {name: weight for name, weight in objective.judged_weights.items() if name not in left_out}
    if encoder is None or not weights or not settings.trains:
        return None
    outputs: list[tuple[Tensor, ...]] = []
    with encoder.register_forward_hook(lambda module, inputs, output: outputs.append(output)):
        for batch in fixed_batches(objective, sources, clips):
            objective.network(batch["clips"][:, : objective.processor.clip_frames])
    means = [torch.cat(parts).mean(0) for parts in zip(*outputs, strict=True)]

    def as_constant(module: Any, inputs: Any, output: Any) -> Any:
        if output[1].shape[1:] != means[1].shape:  # of a masked picture, which only the reconstruction reads
            return output
        return type(output)(*(mean.expand_as(part) for mean, part in zip(means, output, strict=True)))

    real = mean_loss(fixed_losses(objective, sources, clips, weights))
    with encoder.register_forward_hook(as_constant):
        constant = mean_loss(fixed_losses(objective, sources, clips, weights))
    if real is None or constant is None:
        return None
    return {"loss_with_real_tokens": real, "loss_with_constant_tokens": constant, "clips": clips}
