"""Measuring while the frames arrive, in constant memory."""

import math
import threading
from collections import deque
from typing import Any, Literal

import numpy as np

from ..signal.filters import SAMPLE_RATE_HZ
from ..utils.errors import VlphysError
from ..video.extraction import Face, FaceCropper
from ..video.io.frame import Frame
from ..video.io.sources import frame_of
from ..video.segments import MAX_GAP_S, bridge_gaps, split_segments
from ..vitals.breathing import TIME
from ..vitals.measure import with_breathing
from .meter import Meter
from .result import Prediction

NAME, WARMING_UP = "stream", "warming up"
KEPT_S = 60.0  # a faint pulse is believed if it has been there for a while, as in a video of this length


class PulseStream:
    """Made by `vlphys.pipeline().stream()`. One thread may push while another reads."""

    def __init__(self, reader: Meter, face: int) -> None:
        self._reader, self._estimator, self._face = reader, reader.estimator, face
        self._kept_s = max(KEPT_S, reader.windowing.window_s + 1)
        self._cropper = FaceCropper(reader.estimator.crop, face)
        self._recent: deque[tuple[float, np.ndarray | None]] = deque()  # each frame's time, and its crop if it has one
        self._motion: deque[np.ndarray] = deque()
        self._first_s: float | None = None
        self._lock = threading.Lock()

    def push(self, frame: Any, time_s: float, *, colour_order: Literal["rgb", "bgr"] | None = None) -> None:
        """Add a (height, width, 3) frame, as uint8 or floats from 0 to 1. Times are in seconds, from any start."""
        picture = frame if isinstance(frame, Frame) else frame_of(frame, colour_order)
        first_s = time_s if self._first_s is None else self._first_s
        since_s = float(time_s - first_s)
        if not np.isfinite(since_s) or (self._recent and since_s <= self._recent[-1][0]):
            raise VlphysError(f"{NAME}: the time {time_s} is not after the last frame's; give rising times in seconds")
        self._first_s, crop = first_s, self._cropper.take()[0] if self._cropper.add(since_s, picture) else None
        with self._lock:
            self._recent.append((since_s, crop))
            while self._recent[0][0] < since_s - self._kept_s:
                self._recent.popleft()
            self._motion.extend(self._cropper.motion)
            self._cropper.motion.clear()
            while self._motion and self._motion[0][TIME] < since_s - KEPT_S:
                self._motion.popleft()

    def latest(self) -> Prediction:
        """The rate and confidence of the last window, with the waveform and windows of up to a minute.

        Times count from the first frame pushed, and `duration_s` is the newest.
        """
        with self._lock:
            recent, motion = list(self._recent), np.array(self._motion)
        now_s = recent[-1][0] if recent else 0.0
        if not any(crop is not None and now_s - time_s <= MAX_GAP_S for time_s, crop in recent):
            return Prediction.unmeasured(NAME, now_s, "no face is in view", self._face, faces_seen=0)
        return with_breathing(self._read(recent), [], motion)

    @property
    def warm_up_s(self) -> float:
        """For how long the face must be seen before there can be a rate."""
        return self._estimator.min_frames / SAMPLE_RATE_HZ

    def _read(self, recent: list[tuple[float, np.ndarray | None]]) -> Prediction:
        start_s = float(np.floor(recent[0][0] * SAMPLE_RATE_HZ) / SAMPLE_RATE_HZ)
        frames = [(time_s - start_s, crop) for time_s, crop in recent]
        times_s, crops = zip(*(frame for frame in frames if frame[1] is not None), strict=True)
        segments, seen = split_segments(np.array(times_s), np.array(crops)), self._cropper.faces_seen
        if (longest := max(map(len, bridge_gaps(segments)), default=0)) < self._estimator.min_frames:
            left_s = math.ceil(self.warm_up_s - longest / SAMPLE_RATE_HZ)
            reason = f"{WARMING_UP}, {left_s} s to go: the face must stay in view for {self.warm_up_s:.1f} s"
            return Prediction.unmeasured(NAME, recent[-1][0], reason, self._face, seen)
        frame_times_s, warnings = np.array([time_s for time_s, _ in frames]), self._cropper.warnings
        face = Face(segments, frame_times_s, warnings, seen, self._face, crop=self._estimator.crop)
        return self._reader.read_latest(face, NAME).delayed(start_s)
