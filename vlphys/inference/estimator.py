"""What turns a face into a pulse, be it a network or a classical method."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..utils.errors import VlphysError
from ..video import context
from ..video.crops import CropSettings, Face, mean_colour
from ..video.regions import REGION_GRID
from ..video.segments import Segment
from ..vitals.filters import SAMPLE_RATE_HZ
from ..vitals.heart_rate import RateSeries, Waveform
from ..vitals.skin import skin_traces

CLASSICAL_MIN_FRAMES = 150


class Estimator(Protocol):
    @property
    def crop(self) -> CropSettings: ...

    @property
    def min_frames(self) -> int: ...

    def __call__(self, segments: list[Segment]) -> Waveform | RateSeries:
        """The pulse in one or more segments of at least `min_frames` samples."""


@dataclass(frozen=True)
class ClassicalEstimator:
    """An `Estimator` for a function of the face's mean colour."""

    function: Callable[[np.ndarray], np.ndarray]
    crop: CropSettings = CropSettings()
    min_frames: int = CLASSICAL_MIN_FRAMES

    def __call__(self, segments: list[Segment]) -> Waveform:
        pieces = [self.function(mean_colour(segment.crops)) for segment in segments]
        return Waveform(np.concatenate([segment.time_s for segment in segments]), np.concatenate(pieces))


def long_segments(face: Face, min_frames: int, source: object) -> list[Segment]:
    """The segments of at least `min_frames` samples. Raises, naming `source`, if there is none."""
    segments = [segment for segment in face.bridged_segments if len(segment) >= min_frames]
    if not segments:
        found_s = max((len(segment) for segment in face.bridged_segments), default=0) / SAMPLE_RATE_HZ
        needed_s = np.ceil(10 * min_frames / SAMPLE_RATE_HZ) / 10
        raise VlphysError(
            f"{source}: too short: the face is seen for {found_s:.1f} s at a stretch and {needed_s:.1f} s are needed; "
            "record for longer"
        )
    return segments


def estimate_face(estimator: Estimator, face: Face, source: object) -> Waveform | RateSeries:
    """The pulse of a whole face. A waveform also covers the segments that are too short, by mirroring them."""
    estimate = estimator(long_segments(face, estimator.min_frames, source))
    if isinstance(estimate, RateSeries):
        return estimate
    times_s, values = [estimate.time_s], [estimate.ppg]
    for segment in [segment for segment in face.bridged_segments if len(segment) < estimator.min_frames]:
        samples = np.pad(np.arange(len(segment)), (0, estimator.min_frames - len(segment)), mode="reflect")
        mirrored = estimator([Segment(segment.start, segment.crops[samples])])
        assert isinstance(mirrored, Waveform)
        times_s.append(segment.time_s)
        values.append(mirrored.ppg[: len(segment)])
    in_order = sorted(face.bridged_segments, key=lambda segment: len(segment) < estimator.min_frames)
    traces = np.concatenate([skin_traces(_regions(segment.crops, estimator.crop)) for segment in in_order])
    time_s, order = np.unique(np.concatenate(times_s), return_index=True)
    return Waveform(time_s, np.concatenate(values)[order], estimate.own_rates, traces[order])


def _regions(crops: np.ndarray, settings: CropSettings) -> np.ndarray:
    """(samples, regions, 3) mean colours of the part of (samples, height, width, 3) crops that the face fills."""
    if settings.view == "context":
        return context.rows_of(crops)[:, context.SKIN, :3]
    side = min(max(round(settings.size / settings.zoom), 1), settings.size, settings.height)
    top, left, grid = (settings.height - side) // 2, (settings.size - side) // 2, min(side, REGION_GRID)
    edges = np.arange(grid) * side // grid
    face = crops[:, top : top + side, left : left + side]
    rows = np.stack([part.mean(axis=1, dtype=np.float32) for part in np.split(face, edges[1:], axis=1)], axis=1)
    return np.concatenate([part.mean(axis=2) for part in np.split(rows, edges[1:], axis=2)], axis=1)
