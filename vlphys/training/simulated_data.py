"""Simulated and rendered recordings as sources of training clips."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..data.cache import FaceCache
from ..data.clip_dataset import ClipSource
from ..data.recording import Recording
from ..data.synthetic import rendered
from ..data.synthetic.traces import simulate_context, simulate_crops, simulate_noisy_crops
from ..modeling.base import Objective
from ..modeling.settings import require
from ..prediction.estimators import ClipProcessor
from ..signal.filters import SAMPLE_RATE_HZ
from ..video.extraction import Face
from ..video.segments import Segment
from ..video.views.settings import CropSettings
from ..vitals.reference import Reference
from .plan import RunPlan

logger = logging.getLogger(__name__)

MAX_VALUES_KEPT = 300_000_000  # in memory; past it, a recording is simulated again when it is drawn
SIMULATED_S = 30
RENDERED_WEIGHT = 4  # a rendered video is drawn this many times as often as its length would say, as it costs far more


def simulated_sources(plan: RunPlan, objective: Objective, cache: FaceCache) -> list[ClipSource]:
    """Their synthetic pulse serves as their pseudo-label. With `--labelled_fraction` it is that share's label too."""
    share = plan.settings.labelled_fraction if plan.settings.trains_with_labels else 0
    sources = _traces(plan, objective.processor, share) + _videos(plan, objective.needed_frames, cache, share)
    return sources if plan.settings.needs_pseudo_labels else [replace(s, pseudo_label=None) for s in sources]


def with_share(simulated: list[ClipSource], real: list[ClipSource], share: float | None) -> list[ClipSource]:
    """The simulated sources, weighted so that this share of all clips is drawn from them."""
    if share is None or not real or not simulated:
        return simulated
    scale = share / (1 - share) * sum(s.samples for s in real) / sum(s.samples for s in simulated)
    return [replace(source, samples=max(round(scale * source.samples), 1)) for source in simulated]


def _traces(plan: RunPlan, processor: ClipProcessor, labelled_share: float) -> list[ClipSource]:
    count, crop = plan.run.simulated, processor.crop
    seed = plan.training.seed if plan.training.data_seed is None else plan.training.data_seed
    samples, sources = max(round(SIMULATED_S * SAMPLE_RATE_HZ), 4 * processor.clip_frames), []
    kept = MAX_VALUES_KEPT // (samples * np.prod(crop.shape))
    for number in range(count):
        simulate: Callable[[], Any] = partial(_simulate, seed, number, crop, samples, plan.run.simulated_hardships)
        simulate = partial(tuple, simulate()) if number < kept else simulate
        is_labelled = number < labelled_share * count
        pulse = simulate()[1].astype(np.float32) if is_labelled or plan.settings.needs_pseudo_labels else None
        reference = Reference.sampled(pulse, SAMPLE_RATE_HZ) if pulse is not None and is_labelled else None
        sources.append(ClipSource(partial(_face_of, simulate), samples, reference, pulse))
    return sources


def _simulate(seed: int, number: int, crop: CropSettings, samples: int, hard: bool) -> tuple[np.ndarray, np.ndarray]:
    return SIMULATORS[crop.view](np.random.default_rng([seed, number]), crop, samples / SAMPLE_RATE_HZ, hard)


def _face_traces(rng: np.random.Generator, crop: CropSettings, seconds: float, hard: bool) -> Any:
    require(crop.aspect == 1, "--simulated makes square crops, and this method takes tall ones")
    return (simulate_noisy_crops if hard else simulate_crops)(rng, crop.size, seconds)


def _context_traces(rng: np.random.Generator, crop: CropSettings, seconds: float, hard: bool) -> Any:
    return simulate_context(rng, seconds, changing_light=hard)


SIMULATORS = {"face": _face_traces, "context": _context_traces}


def _face_of(simulate: Callable[[], tuple[np.ndarray, np.ndarray]]) -> Face:
    segment = Segment(0, simulate()[0])
    return Face([segment], segment.time_s)


def _videos(plan: RunPlan, needed_frames: int, cache: FaceCache, labelled_share: float) -> list[ClipSource]:
    """The same videos for every seed, so that they are rendered once. Those without a usable face are left out."""
    videos = [rendered.RenderedVideo(Path(), number=number) for number in range(plan.run.rendered)]
    faceless = cache.fill([Recording(str(video), "", video) for video in videos], plan.run.workers) if videos else {}
    sources = []
    for video in [video for video in videos if str(video) not in faceless]:
        lengths = [len(segment) for segment in cache.load(video).bridged_segments]
        if samples := sum(length for length in lengths if length >= needed_frames):
            reference = (
                Reference(rendered.TIMES_S, video.pulse) if video.number < labelled_share * len(videos) else None
            )
            pulse = video.pulse.astype(np.float32)
            sources.append(ClipSource(partial(cache.load, video), RENDERED_WEIGHT * samples, reference, pulse))
    if len(sources) < len(videos):
        logger.info("The tracker held the face in %d of %d rendered videos", len(sources), len(videos))
    return sources
