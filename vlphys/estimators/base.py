"""What turns a face into a pulse, be it a network or a classical method."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..video.extraction import Face, long_segments
from ..video.segments import Segment
from ..video.views.settings import CropSettings
from ..vitals.waveform import RateSeries, Waveform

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
        pieces = [self.function(self.crop.kind.mean_colour(segment.crops)) for segment in segments]
        return Waveform(np.concatenate([segment.time_s for segment in segments]), np.concatenate(pieces))


def in_band(estimator: Estimator, band_hz: tuple[float, float]) -> Estimator:
    """The estimator for a search in this band, if it follows the rate itself."""
    return replace(estimator, band_hz=band_hz) if hasattr(estimator, "band_hz") else estimator  # type: ignore[type-var]


def estimate_face(estimator: Estimator, face: Face, source: object) -> Waveform | RateSeries:
    """The pulse of a whole face. A waveform also covers the segments that are too short, by mirroring them."""
    estimate = estimator(long_segments(face, estimator.min_frames, source))
    segments = face.bridged_segments
    scene = estimator.crop.kind.scene(segments)
    if isinstance(estimate, RateSeries):
        time_s = np.concatenate([segment.time_s for segment in segments])
        return replace(estimate, skin=Waveform(time_s, scene.green_pulse, scene=scene))
    parts = [estimate, *(_mirrored(estimator, s) for s in segments if len(s) < estimator.min_frames)]
    time_s, order = np.unique(np.concatenate([part.time_s for part in parts]), return_index=True)
    ppg = np.concatenate([part.ppg for part in parts])[order]
    plain = [part.unfiltered for part in parts if part.unfiltered is not None]
    unfiltered = np.concatenate(plain)[order] if plain else None
    return Waveform(time_s, ppg, estimate.own_rates, scene, unfiltered)


def _mirrored(estimator: Estimator, segment: Segment) -> Waveform:
    samples = np.pad(np.arange(len(segment)), (0, estimator.min_frames - len(segment)), mode="reflect")
    found, own = estimator([Segment(segment.start, segment.crops[samples])]), slice(len(segment))
    assert isinstance(found, Waveform)
    return Waveform(
        segment.time_s, found.ppg[own], unfiltered=None if found.unfiltered is None else found.unfiltered[own]
    )
