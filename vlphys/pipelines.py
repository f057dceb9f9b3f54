"""From a video to a `Prediction`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from .errors import VlphysError
from .prediction import Prediction
from .video.crops import Face, TooDarkError, extract_face
from .video.estimator import ClassicalEstimator, Estimator, estimate_face
from .video.inputs import source_of
from .video.stretches import MAX_GAP_S
from .vitals.classical import CLASSICAL
from .vitals.filters import SEARCH_BAND_HZ, band_in_hz
from .vitals.heart_rate import Waveform
from .vitals.summary import Vitals, measure_vitals

FROZEN_SPREAD = 1e-3  # grey levels


@dataclass(frozen=True)
class Pipeline:
    """Made by `vlphys.pipeline`. Bad input raises `VlphysError`."""

    estimator: Estimator
    band_hz: tuple[float, float] = SEARCH_BAND_HZ

    def __call__(
        self,
        video: Any,
        *,
        face: int = 1,
        fps: float | None = None,
        times_s: Sequence[float] | np.ndarray | None = None,
        colour_order: Literal["rgb", "bgr"] | None = None,
    ) -> Prediction:
        """Measure a video file, a folder of images or a (frames, height, width, 3) array.

        Args:
            face: Which face to follow. They count from 1 as they appear, the largest first.
            fps: The frame rate of images or an array, or in place of a file's own stamps.
            times_s: Each frame's time, instead of `fps`.
            colour_order: Of an array, which must state it.
        """
        if face < 1:
            raise VlphysError(f"--face {face}: faces count from 1")
        source = source_of(video, fps, times_s, colour_order)
        name = str(video) if isinstance(video, str) else str(source)
        try:
            return replace(self.read_face(extract_face(source, self.estimator.crop, face - 1), name), face=face)
        except TooDarkError as error:
            nothing = vars(Vitals().without_rate("the picture is too dark to find a face"))
            return Prediction(
                **nothing, video=name, duration_s=error.duration_s, coverage=0, faces_seen=0, waveform=None
            )

    def read_face(self, face: Face, name: str) -> Prediction:
        estimate = estimate_face(self.estimator, face, name)
        vitals = measure_vitals(estimate, face.duration_s, self.band_hz)
        if all(np.ptp(stretch.crops, axis=0).max() < FROZEN_SPREAD for stretch in face.stretches):
            vitals = replace(vitals, quality=0.0).without_rate("the picture is frozen")
        edges_s = [0, *(edge for s in face.stretches for edge in s.time_s[[0, -1]].round(2).tolist()), face.duration_s]
        gaps_s = tuple((a, round(b, 2)) for a, b in zip(edges_s[::2], edges_s[1::2], strict=True) if b - a > MAX_GAP_S)
        coverage = 1 - sum(stop - start for start, stop in gaps_s) / face.duration_s
        missing = (
            [f"the face is seen in {coverage:.0%} of the video, and first missing at {gaps_s[0][0]:.1f} s"]
            if gaps_s
            else []
        )
        return Prediction(
            **vars(replace(vitals, warnings=(*face.warnings, *missing, *vitals.warnings))),
            video=name,
            duration_s=face.duration_s,
            coverage=coverage,
            gaps_s=gaps_s,
            faces_seen=face.faces_seen,
            waveform=estimate if isinstance(estimate, Waveform) else None,
        )


def pipeline(
    model: Any = None,
    *,
    revision: str | None = None,
    device: str | None = None,
    band_bpm: Sequence[float] | None = None,
) -> Pipeline:
    """Load a model once, to measure any number of videos: `vlphys.pipeline()("video.mp4")`.

    Args:
        model: A run's folder, a Hub id, "pos", "chrom" or "green", or a loaded model or `PeftModel`.
            Default: the bundled model.
        revision: The branch, tag or commit of a Hub id.
        device: Where a network runs. Default: a GPU if there is one; a loaded model stays where it is.
        band_bpm: The lowest and highest rate to search for. Default: 42 to 180.
    """
    band_hz = band_in_hz(band_bpm)
    return Pipeline(load_estimator(model, revision, device), band_hz)


def load_estimator(model: Any, revision: str | None = None, device: str | None = None) -> Estimator:
    if isinstance(model, str) and model in CLASSICAL:
        return ClassicalEstimator(CLASSICAL[model])
    import torch

    from .methods.inference import ModelEstimator
    from .methods.loading import BUNDLED, load_model

    model = BUNDLED if model is None else model
    if isinstance(model, str | Path):
        model, device = load_model(model, revision), device or ("cuda" if torch.cuda.is_available() else "cpu")
    network = getattr(model, "network", model)
    return ModelEstimator(network.to(device) if device else network)
