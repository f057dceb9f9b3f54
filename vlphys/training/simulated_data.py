"""Simulated recordings as sources of training clips."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..data.clip_dataset import ClipSource
from ..data.recording import Reference
from ..data.synthetic.hard_traces import simulate_hard_crops
from ..data.synthetic.traces import simulate_crops
from ..inference.processor import ClipProcessor
from ..modeling.settings import require
from ..video.crops import Face
from ..video.segments import Segment
from ..vitals.filters import SAMPLE_RATE_HZ
from .arguments import RunPlan

MOST_VALUES_KEPT = 300_000_000  # in memory; past it, a recording is simulated again when it is drawn


def simulated_sources(plan: RunPlan, processor: ClipProcessor, seed: int) -> list[ClipSource]:
    """With `--labelled_fraction`, that share of them comes with its planted pulse."""
    count, size = plan.run.simulated, processor.crop.size
    require(not count or processor.crop.aspect == 1, "--simulated makes square crops, and this method takes tall ones")
    samples, sources = max(round(30 * SAMPLE_RATE_HZ), 4 * processor.clip_frames), []
    labelled = plan.settings.labelled_fraction * count if plan.settings.trains_with_labels else 0
    kept = MOST_VALUES_KEPT // (samples * size**2 * 3)
    for number in range(count):
        simulate: Callable[[], Any] = partial(_simulate, seed, number, size, samples, plan.run.simulated_hardships)
        simulate = partial(tuple, simulate()) if number < kept else simulate
        reference = Reference.sampled(simulate()[1], SAMPLE_RATE_HZ) if number < labelled else None
        sources.append(ClipSource(partial(_face_of, simulate), samples, reference))
    return sources


def _simulate(seed: int, number: int, size: int, samples: int, hard: bool) -> tuple[np.ndarray, np.ndarray]:
    simulate = simulate_hard_crops if hard else simulate_crops
    return simulate(np.random.default_rng([seed, number]), size, samples / SAMPLE_RATE_HZ)


def _face_of(simulate: Callable[[], tuple[np.ndarray, np.ndarray]]) -> Face:
    segment = Segment(0, simulate()[0])
    return Face([segment], segment.time_s)
