"""Frames as they happen: from a camera, a network stream, or a file played in real time."""

import logging
import math
import queue
import re
import statistics
import threading
import time
from collections.abc import Iterator
from contextlib import suppress

import av
import cv2
from av.container import InputContainer
from av.video.stream import VideoStream

from ...utils.errors import VlphysError
from ...utils.parallel import quiet_opencv
from .clock import CLOCKLESS_FORMATS, FrameClock
from .decode import VideoFile
from .frame import Frame, TimedFrame, within_limits

logger = logging.getLogger(__name__)

NETWORK_TIMEOUT_S = 10
LIVE_WAIT_S = 0.003  # a packet that takes longer to read was waited for, so it arrived just now
JUDGED_S, MIN_JUDGED_FRAMES, MAX_PACE_ERROR, CATCH_UP_SPEED = 4.0, 20, 0.08, 3
MAX_WAITING = 4  # frames


class _NetworkVideo(VideoFile):
    """Frames are timed by their arrival if the stream has no clock, or a clock that its own pace contradicts."""

    def __init__(self, url: str, counted: bool) -> None:
        self.url, self.name, self.counted = url, without_secrets(url), counted
        self.is_file, self._waited = True, False
        self._arrival_s: float | None = None  # of the latest packet, once one had to be waited for

    def _open(self) -> InputContainer:
        try:
            return av.open(self.url, metadata_errors="ignore", timeout=NETWORK_TIMEOUT_S)
        except av.FFmpegError as error:
            raise VlphysError(f"{self.name}: cannot be opened ({error.strerror}); check the address") from None

    def _packets(self, container: InputContainer, stream: VideoStream) -> Iterator[av.Packet]:
        asked_s = time.perf_counter()
        for packet in container.demux(stream):
            now_s = time.perf_counter()
            self._waited = now_s - asked_s > LIVE_WAIT_S
            self._arrival_s = now_s if self._waited or self._arrival_s is not None else None
            yield packet
            asked_s = time.perf_counter()

    def _timed(self, container: InputContainer, stream: VideoStream) -> Iterator[tuple[float, av.VideoFrame]]:
        self.is_file = (container.size or 0) > 0 or bool(container.duration)
        if self.counted or container.format.name not in CLOCKLESS_FORMATS:
            stamped = super()._timed(container, stream)
            yield from stamped if self.counted or self.is_file else self._checked(stamped)
            return
        stream.thread_count, first_s, last_s = 1, None, -1.0  # threads would hold frames back
        for frame in self._decode(container, stream, FrameClock(None, in_order=True)):
            if self._arrival_s is not None:  # those before it were buffered while the stream was opened
                first_s = self._arrival_s if first_s is None else first_s
                yield (last_s := max(self._arrival_s - first_s, last_s + 1e-3)), frame
        if last_s < 1:
            raise VlphysError(f"{self.name}: has no clock, and its frames came all at once; give --fps")

    def _checked(self, stamped: Iterator[tuple[float, av.VideoFrame]]) -> Iterator[tuple[float, av.VideoFrame]]:
        pairs: list[tuple[float, float]] = []  # arrival and stamp of the frames that were waited for
        offset_s, last_s, judged = None, 0.0, False
        for stamp_s, frame in stamped:
            if not judged and self._waited and self._arrival_s is not None:
                pairs.append((self._arrival_s, stamp_s))
                if judged := len(pairs) >= MIN_JUDGED_FRAMES and self._arrival_s - pairs[0][0] >= JUDGED_S:
                    pace = statistics.linear_regression(*zip(*pairs, strict=True)).slope
                    if abs(pace - 1) > MAX_PACE_ERROR:
                        logger.warning(
                            "Warning: %s: its clock runs at %.2f times real time; using arrival times", self.name, pace
                        )
                        offset_s = stamp_s - self._arrival_s
            last_s = stamp_s if offset_s is None else max((self._arrival_s or 0) + offset_s, last_s + 1e-3)
            yield last_s, frame


def without_secrets(url: str) -> str:
    return re.sub(r"(?<=://)[^/]*@|\?.*", "", url)


def live_frames(source: str, fps: float | None = None) -> Iterator[TimedFrame]:
    """From a camera's number, an address or a path. With `fps`, frames are counted and their own times ignored."""
    if fps is not None and not 0 < fps < math.inf:
        raise VlphysError(f"--fps {fps}: give a positive frame rate")
    if source.isdecimal():
        frames = _camera_frames(_opened_camera(int(source)), int(source))
        return within_limits(f"camera {source}", _at_rate(frames, fps))
    video = _NetworkVideo(source, bool(fps)) if "://" in source else VideoFile(source, bool(fps))
    return _paced(within_limits(video.name, _at_rate(iter(video), fps)), video)


def _at_rate(frames: Iterator[TimedFrame], fps: float | None) -> Iterator[TimedFrame]:
    return frames if fps is None else ((number / fps, frame) for number, (_, frame) in enumerate(frames))


def _opened_camera(number: int) -> cv2.VideoCapture:
    """In the caller's own thread, since macOS asks for permission only on the main one."""
    with quiet_opencv():
        camera = cv2.VideoCapture(number)
    if not camera.isOpened():
        camera.release()
        raise VlphysError(f"camera {number}: cannot be opened; check that it is connected, allowed and not in use")
    return camera


def _camera_frames(camera: cv2.VideoCapture, number: int) -> Iterator[TimedFrame]:
    try:
        while camera.grab():
            time_s, (whole, bgr) = time.perf_counter(), camera.retrieve()
            if whole:
                yield time_s, Frame.of_rgb(bgr[..., ::-1])
        raise VlphysError(f"camera {number}: stopped giving frames; check its cable")
    finally:
        camera.release()


def _paced(frames: Iterator[TimedFrame], video: VideoFile) -> Iterator[TimedFrame]:
    """A file plays in real time. A stream may run ahead, to work off its backlog and show its true pace."""
    start_s = None
    for time_s, frame in frames:
        due_s = time_s if getattr(video, "is_file", True) else time_s / CATCH_UP_SPEED
        start_s = time.monotonic() - due_s if start_s is None else start_s
        time.sleep(max(0, start_s + due_s - time.monotonic()))
        yield time_s, frame


class NewestFrames:
    """Reads frames in a thread of its own. A reader who falls behind loses the oldest, which `dropped` counts."""

    def __init__(self, frames: Iterator[TimedFrame]) -> None:
        self.dropped = 0
        self._frames, self._stopped = frames, threading.Event()
        self._waiting: queue.Queue[TimedFrame | Exception | None] = queue.Queue()

    def __iter__(self) -> Iterator[TimedFrame]:
        (reader := threading.Thread(target=self._read, daemon=True)).start()
        try:
            while (item := self._waiting.get()) is not None:
                if isinstance(item, Exception):
                    raise item
                yield item
        finally:
            self.stop()
            reader.join(1)

    def stop(self) -> None:
        self._stopped.set()
        self._waiting.put(None)

    def _read(self) -> None:
        try:
            for item in self._frames:
                if self._stopped.is_set():
                    return
                if self._waiting.qsize() >= MAX_WAITING:
                    with suppress(queue.Empty):
                        self._waiting.get_nowait()
                        self.dropped += 1
                self._waiting.put(item)
        except Exception as error:  # raised again in the reader's thread
            self._waiting.put(error)
        finally:
            self._waiting.put(None)
