"""Measuring while the frames arrive, in constant memory."""

import threading
from collections import deque
from typing import Any, Literal

import numpy as np

from .errors import VlphysError
from .inference.estimator import Estimator
from .prediction import Prediction, read_face
from .video.crops import Face, FaceCropper
from .video.inputs import picture_of
from .video.picture import Picture
from .video.stretches import MAX_GAP_S, split_stretches
from .vitals.filters import SAMPLE_RATE_HZ
from .vitals.heart_rate import WINDOW_S

NAME = "stream"


class PulseStream:
    """Made by `vlphys.pipeline().stream()`. One thread may push while another reads."""

    def __init__(self, estimator: Estimator, band_hz: tuple[float, float], face: int) -> None:
        self._estimator, self._band_hz, self._face = estimator, band_hz, face
        self._cropper = FaceCropper(estimator.crop, face)
        self._kept_s = max(WINDOW_S, (estimator.min_frames + 2) / SAMPLE_RATE_HZ)
        self._recent: deque[tuple[float, np.ndarray | None]] = deque()  # each frame's time, and its crop if it has one
        self._first_s: float | None = None
        self._lock = threading.Lock()

    def push(self, frame: Any, time_s: float, *, colour_order: Literal["rgb", "bgr"] | None = None) -> None:
        """Add a (height, width, 3) frame, as uint8 or floats from 0 to 1. Times are in seconds, from any start."""
        picture = frame if isinstance(frame, Picture) else picture_of(frame, colour_order)
        first_s = time_s if self._first_s is None else self._first_s
        since_s = float(time_s - first_s)
        if not np.isfinite(since_s) or (self._recent and since_s <= self._recent[-1][0]):
            raise VlphysError(f"{NAME}: the time {time_s} is not after the last frame's; give rising times in seconds")
        self._first_s, crop = first_s, self._cropper.crop(since_s, picture)
        with self._lock:
            self._recent.append((since_s, crop))
            while self._recent[0][0] < since_s - self._kept_s:
                self._recent.popleft()

    def latest(self) -> Prediction:
        """The result of the last 20 s. Its times count from the first frame pushed, and `duration_s` is the newest."""
        with self._lock:
            recent = list(self._recent)
        now_s, seen = recent[-1][0] if recent else 0.0, [(t, crop) for t, crop in recent if crop is not None]
        if len(seen) < 2 or now_s - seen[-1][0] > MAX_GAP_S:
            return Prediction.unmeasured(NAME, now_s, "no face is in view", face=self._face, faces_seen=0)
        start_s = np.floor(recent[0][0] * SAMPLE_RATE_HZ) / SAMPLE_RATE_HZ
        times_s, crops = (np.array(part) for part in zip(*seen, strict=True))
        stretches = split_stretches(times_s - start_s, crops)
        faces = {"face": self._face, "faces_seen": self._cropper.faces_seen}
        if max(map(len, stretches), default=0) < self._estimator.min_frames:
            needed_s = self._estimator.min_frames / SAMPLE_RATE_HZ
            return Prediction.unmeasured(NAME, now_s, f"the face must stay in view for {needed_s:.1f} s", **faces)
        frame_times_s = np.array([time_s for time_s, _ in recent]) - start_s
        face = Face(stretches, frame_times_s, self._cropper.warnings, self._cropper.faces_seen, self._face)
        return read_face(self._estimator, face, NAME, self._band_hz, with_beats=False).delayed(start_s)
