"""Pseudo-labels: the pulse of each whole recording, read without any contact sensor.

A minute of video shows the pulse far more clearly than one clip does, so its reading is a better target than anything
that the model can find in the clip. That holds all the more once the clip is augmented.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from safetensors.numpy import load_file, save_file
from tqdm import tqdm

from ..data.clip_dataset import ClipSource
from ..measuring import load_estimator
from ..modeling.base import Objective
from ..modeling.settings import require
from ..prediction.estimators import ClassicalEstimator, ClipEstimator, ClipProcessor, Estimator
from ..signal.counting import follow_rate
from ..signal.filters import GAIN_SAMPLES, band_pass, running_amplitude
from ..utils.files import staged
from ..video.segments import Segment
from ..video.views import context
from ..video.views.settings import CONTEXT_VIEW
from ..vitals.waveform import Waveform
from ..vl.maps import GAIN_WINDOW_S, context_maps, corrected_green

REFITS, RIDGE = 2, 0.3
REFIT_BAND_HZ = (0.66, 4.0)
REFIT_SAMPLES = 3600  # two minutes; over longer spans the best regions change


def with_pseudo_labels(sources: Sequence[ClipSource], objective: Objective) -> list[ClipSource]:
    """The sources, each with a pseudo-label if the objective needs one."""
    if not objective.settings.needs_pseudo_labels or all(source.pseudo_label is not None for source in sources):
        return list(sources)
    teacher, labelled = load_teacher(objective), []
    for source in tqdm(sources, "Pseudo-labels", unit="video", disable=None, leave=False):
        if source.pseudo_label is not None:
            labelled.append(source)
            continue
        segments = [s for s in source.load().bridged_segments if len(s) >= objective.needed_frames]
        pulse = np.zeros(segments[-1].start + len(segments[-1]), np.float32)
        for segment in segments:
            pulse[segment.start : segment.start + len(segment)] = pseudo_label(teacher, segment)
        labelled.append(replace(source, pseudo_label=pulse))
    return labelled


def load_teacher(objective: Objective) -> Estimator:
    name, frames = objective.settings.pseudo_labeller, objective.processor.clip_frames
    if name is None:
        processor = ClipProcessor(CONTEXT_VIEW, frames, frames // 2, level_s=GAIN_WINDOW_S)
        return ClipEstimator(processor, _green, knows_polarity=True, record={})
    teacher = load_estimator(name)
    teacher = replace(teacher, crop=CONTEXT_VIEW) if isinstance(teacher, ClassicalEstimator) else teacher
    require(
        teacher.crop.shape == CONTEXT_VIEW.shape,
        f"--teacher {name}: reads another view of the face; give a model of the context view, or a classical method",
    )
    return teacher


def pseudo_label(teacher: Estimator, segment: Segment) -> np.ndarray:
    """(samples,) of unit variance, rising as the skin darkens.

    The teacher's waveform is followed in rate. Then the traces are weighed to match it, and followed in rate again.
    """
    samples = np.pad(np.arange(len(segment)), (0, max(teacher.min_frames - len(segment), 0)), mode="reflect")
    reading = teacher([Segment(segment.start, segment.crops[samples])])
    assert isinstance(reading, Waveform)  # as every model of the context view gives
    pulse = (follow_rate(reading.ppg) if reading.unfiltered is None else reading.ppg)[: len(segment)]
    skin = context.rows_of(context.changes_in_percent(segment.crops))[:, context.SKIN]
    traces = band_pass(skin[..., :3], REFIT_BAND_HZ)
    traces *= skin[..., 3:] / np.sqrt(np.square(running_amplitude(traces, GAIN_SAMPLES)).mean(-1, keepdims=True))
    spans = np.array_split(np.arange(len(segment)), -(-len(segment) // REFIT_SAMPLES))
    for _ in range(REFITS):
        fitted = np.concatenate([_best_mix(traces[span].reshape(len(span), -1), pulse[span]) for span in spans])
        pulse = follow_rate(fitted / running_amplitude(fitted, GAIN_SAMPLES))
    return -pulse if pulse @ traces[..., 1].sum(axis=1) > 0 else pulse


def save_pseudo_labels(sources: Sequence[ClipSource], path: Path) -> None:
    pulses = {str(n): source.pseudo_label for n, source in enumerate(sources) if source.pseudo_label is not None}
    if pulses:
        with staged(path) as scratch:
            save_file(pulses, scratch)


def with_saved_pseudo_labels(sources: Sequence[ClipSource], path: Path) -> list[ClipSource]:
    """For a run that resumes, whose teacher may have changed or gone."""
    if not path.is_file():
        return list(sources)
    pulses = load_file(path)
    require(len(pulses) == len(sources), f"{path}: is of other recordings; resume with the same --data")
    return [replace(source, pseudo_label=pulses[str(n)]) for n, source in enumerate(sources)]


def _green(clips: np.ndarray) -> np.ndarray:
    return corrected_green(context_maps(torch.from_numpy(clips))).numpy()


def _best_mix(traces: np.ndarray, pulse: np.ndarray) -> np.ndarray:
    """The ridge regression of a (samples,) pulse on (samples, traces)."""
    gram = traces.T @ traces + RIDGE * len(traces) * np.eye(traces.shape[1])
    return traces @ np.linalg.solve(gram, traces.T @ pulse)
