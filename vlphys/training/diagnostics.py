"""Whether a run has learned, judged on its own training video, without any label that training did not read."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from ..data.clip_dataset import ClipDataset, ClipSource
from ..modeling.base import Objective
from ..nn.augmentation import resample, time_positions
from ..nn.signals import dominant_hz
from ..utils.files import read_json
from .run_folder import START_FILE

PROBE_SEED, PROBE_BATCH, MAX_PROBE_CLIPS = 1, 2, 32
SLOWED_TO, RATE_TOLERANCE = 0.8, 0.07
MIN_FOLLOWING_SHARE, MIN_LOSS_FALL = 0.5, 0.02


def probe_size(clips_trained: int) -> int:
    """Enough clips to judge by, and few beside those of the training."""
    return max(PROBE_BATCH, min(MAX_PROBE_CLIPS, clips_trained // 10))


def judge(objective: Objective, sources: list[ClipSource], folder: Path, steps: int) -> dict[str, Any]:
    """`learned`, and under `learning` its evidence and a verdict in words.

    A model has learned if its rate follows the video's speed, which one that ignores its input fails, and if its
    losses fell on fixed clips, which one that only passes its input on fails.
    """
    start = read_json(folder / START_FILE) if (folder / START_FILE).is_file() else {"clips": MAX_PROBE_CLIPS}
    evidence: dict[str, Any] = {"clips": start["clips"]}
    findings, passed = [] if steps else ["it took no step"], [steps > 0]
    if steps and objective.settings.reads_pulse:
        share = evidence["rate_follows_speed"] = following_share(objective, sources, start["clips"])
        findings.append(f"its rate follows the video's speed in {share:.0%} of clips, where half are needed")
        passed.append(share >= MIN_FOLLOWING_SHARE)
    if steps and start.get("loss") is not None:
        before, after = start["loss"], probe_loss(objective, sources, start["clips"])
        evidence |= {"loss_at_start": before, "loss_at_end": after}
        fell = after is not None and before - after >= MIN_LOSS_FALL * abs(before)
        findings.append(f"its loss on fixed clips {'fell' if fell else 'did not fall'} from {before:.3g}")
        findings[-1] += f" to {after:.3g}" if fell else ""
        passed.append(fell)
    verdict = "; ".join(findings + ([] if all(passed) else [objective.settings.advice]))
    return {"learned": all(passed), "learning": evidence | {"verdict": verdict}}


def probe_loss(objective: Objective, sources: list[ClipSource], clips: int) -> float | None:
    """The losses that reach the waveform, on the same clips and views each time. None if they are not finite."""
    weights = objective.settings.loss_weights
    of_waveform = {name: weight for name, weight in weights.items() if name not in objective.auxiliary_losses}
    return fixed_loss(objective, sources, clips, of_waveform or weights)


@torch.no_grad()
def fixed_loss(objective: Objective, sources: list[ClipSource], clips: int, weights: dict[str, float]) -> float | None:
    """The sum of the losses with these weights, on the same clips and views each time. None if it is not finite."""
    was_training, totals = objective.training, []
    objective.eval()
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(PROBE_SEED)
        for batch in fixed_batches(objective, sources, clips):
            losses = objective.losses(**batch)
            totals.append(sum(weight * losses[name].float().cpu() for name, weight in weights.items()))
    objective.train(was_training)
    mean = torch.tensor(totals).mean()
    return mean.item() if mean.isfinite() else None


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
