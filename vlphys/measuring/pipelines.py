"""From a video to a `Prediction`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ..inference.estimator import ClassicalEstimator, Estimator
from ..inference.onnx_model import BUNDLED, BUNDLED_MODELS, EXPORT_FILE, load_onnx
from ..utils.errors import VlphysError, first_line, needs_full_install
from ..utils.threads import one_thread_each
from ..video.crops import Face, extract_face
from ..video.inputs import source_of
from ..vitals.classical import CLASSICAL
from ..vitals.confidence import MIN_CONFIDENCE, checked_min_confidence
from ..vitals.filters import SEARCH_BAND_HZ, band_in_hz
from .faces import with_a_pulse
from .prediction import Prediction, read_face
from .streaming import PulseStream


@dataclass(frozen=True)
class Pipeline:
    """Made by `vlphys.pipeline`. Bad input raises `VlphysError`."""

    estimator: Estimator
    band_hz: tuple[float, float] = SEARCH_BAND_HZ
    min_confidence: float = MIN_CONFIDENCE

    def __call__(
        self,
        video: Any,
        *,
        face: int | None = None,
        fps: float | None = None,
        times_s: Sequence[float] | np.ndarray | None = None,
        colour_order: Literal["rgb", "bgr"] | None = None,
    ) -> Prediction:
        """Measure a video file, a folder of images or a (frames, height, width, 3) array.

        Args:
            face: Which face to follow. They count from 1 as they appear, the largest first. Default: the first
                that has a pulse.
            fps: The frame rate of images or an array, or in place of a file's own stamps.
            times_s: Each frame's time, instead of `fps`.
            colour_order: Of an array, which must state it.
        """
        source = source_of(video, fps, times_s, colour_order)
        name = str(video) if isinstance(video, str) else str(source)
        follow, read = partial(extract_face, source, self.estimator.crop), partial(self.read, name=name)
        return with_a_pulse(follow(1), read, follow) if face is None else read(follow(face))

    def read(self, face: Face, name: str) -> Prediction:
        with one_thread_each():
            return read_face(self.estimator, face, name, self.band_hz, self.min_confidence)

    def stream(self, *, face: int = 1) -> PulseStream:
        """Measure frames as they arrive: `push(frame, time_s, colour_order="rgb")` each, and read `latest()`."""
        return PulseStream(self.estimator, self.band_hz, self.min_confidence, face)


def pipeline(
    model: Any = None,
    *,
    revision: str | None = None,
    device: str | None = None,
    band_bpm: Sequence[float] | None = None,
    min_confidence: float | None = None,
) -> Pipeline:
    """Load a model once, to measure any number of videos: `vlphys.pipeline()("video.mp4")`.

    Args:
        model: A run's folder, a Hub id, an .onnx file, a loaded model or `PeftModel`, or a classical method:
            "pos", "chrom", "green", "ica", "pbv", "lgi" or "omit".
            Default: "bundled". The other built-in model is "simulated".
        revision: The branch, tag or commit of a Hub id.
        device: Where a network runs. Default: a GPU if there is one; a loaded model stays where it is.
        band_bpm: The lowest and highest rate to search for. Default: 30 to 240.
        min_confidence: A rate is withheld if its chance of being within 5 bpm is lower. Default: 0.7.
    """
    band_hz, min_confidence = band_in_hz(band_bpm), checked_min_confidence(min_confidence)
    return Pipeline(load_estimator(model, revision, device), band_hz, min_confidence)


def load_estimator(model: Any, revision: str | None = None, device: str | None = None) -> Estimator:
    if isinstance(model, str) and model in CLASSICAL:
        return ClassicalEstimator(CLASSICAL[model])
    model = BUNDLED if model is None else model
    if isinstance(model, str) and model in BUNDLED_MODELS and device in (None, "cpu"):  # too small to repay PyTorch
        return load_onnx(BUNDLED_MODELS[model] / EXPORT_FILE, device)
    if isinstance(model, str | Path) and Path(model).suffix.lower() == ".onnx":
        return load_onnx(Path(model).expanduser(), device)
    with needs_full_install(f"the PyTorch model {model}" if isinstance(model, str | Path) else "this model"):
        import torch

        from ..modeling.estimator import model_estimator
        from ..modeling.loading import load_model

    if isinstance(model, str | Path):
        model, device = load_model(model, revision), device or ("cuda" if torch.cuda.is_available() else "cpu")
    network = getattr(model, "network", model)
    try:
        network = network.to(device) if device else network
    except (RuntimeError, AssertionError) as error:  # the latter from a build without that kind of device
        raise VlphysError(f"--device {device}: cannot be used ({first_line(error)}); try cpu") from error
    return model_estimator(network)
