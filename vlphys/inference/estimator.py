"""What turns a face into a pulse, be it a network or a classical method."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..errors import VlphysError
from ..video.crops import CropSettings, Face
from ..video.regions import REGION_GRID
from ..video.stretches import Stretch
from ..vitals.filters import SAMPLE_RATE_HZ
from ..vitals.heart_rate import RateSeries, Waveform
from ..vitals.skin import skin_traces

CLASSICAL_MIN_FRAMES = 150


class Estimator(Protocol):
    @property
    def crop(self) -> CropSettings: ...

    @property
    def min_frames(self) -> int: ...

    def __call__(self, stretches: list[Stretch]) -> Waveform | RateSeries:
        """The pulse in one or more stretches of at least `min_frames` samples."""


@dataclass(frozen=True)
class ClassicalEstimator:
    """An `Estimator` for a function of the face's mean colour."""

    function: Callable[[np.ndarray], np.ndarray]
    crop: CropSettings = CropSettings()
    min_frames: int = CLASSICAL_MIN_FRAMES

    def __call__(self, stretches: list[Stretch]) -> Waveform:
        pieces = [self.function(stretch.crops.mean(axis=(1, 2), dtype=np.float64)) for stretch in stretches]
        return Waveform(np.concatenate([stretch.time_s for stretch in stretches]), np.concatenate(pieces))


def long_stretches(face: Face, min_frames: int, source: object) -> list[Stretch]:
    """The stretches of at least `min_frames` samples. Raises, naming `source`, if there is none."""
    stretches = [stretch for stretch in face.stretches if len(stretch) >= min_frames]
    if not stretches:
        found_s = max((len(stretch) for stretch in face.stretches), default=0) / SAMPLE_RATE_HZ
        needed_s = np.ceil(10 * min_frames / SAMPLE_RATE_HZ) / 10
        raise VlphysError(
            f"{source}: too short: the face is seen for {found_s:.1f} s at a stretch and {needed_s:.1f} s are needed; "
            "record for longer"
        )
    return stretches


def estimate_face(estimator: Estimator, face: Face, source: object) -> Waveform | RateSeries:
    """The pulse of a whole face. A waveform also covers the stretches that are too short, by mirroring them."""
    estimate = estimator(long_stretches(face, estimator.min_frames, source))
    if isinstance(estimate, RateSeries):
        return estimate
    times_s, values = [estimate.time_s], [estimate.ppg]
    for stretch in [stretch for stretch in face.stretches if len(stretch) < estimator.min_frames]:
        samples = np.pad(np.arange(len(stretch)), (0, estimator.min_frames - len(stretch)), mode="reflect")
        mirrored = estimator([Stretch(stretch.start, stretch.crops[samples])])
        assert isinstance(mirrored, Waveform)
        times_s.append(stretch.time_s)
        values.append(mirrored.ppg[: len(stretch)])
    in_order = sorted(face.stretches, key=lambda stretch: len(stretch) < estimator.min_frames)
    traces = np.concatenate([skin_traces(_regions(stretch.crops, estimator.crop)) for stretch in in_order])
    time_s, order = np.unique(np.concatenate(times_s), return_index=True)
    return Waveform(time_s, np.concatenate(values)[order], estimate.own_rates, traces[order])


def _regions(crops: np.ndarray, settings: CropSettings) -> np.ndarray:
    """(samples, regions, 3) mean colours of the part of (samples, height, width, 3) crops that the face fills."""
    side = min(max(round(settings.size / settings.zoom), 1), settings.size, settings.height)
    top, left, grid = (settings.height - side) // 2, (settings.size - side) // 2, min(side, REGION_GRID)
    edges = np.arange(grid) * side // grid
    face = crops[:, top : top + side, left : left + side]
    rows = np.stack([part.mean(axis=1, dtype=np.float32) for part in np.split(face, edges[1:], axis=1)], axis=1)
    return np.concatenate([part.mean(axis=2) for part in np.split(rows, edges[1:], axis=2)], axis=1)
