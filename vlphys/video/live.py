"""Frames as they happen: from a camera, a network stream, or a file played in real time."""

import queue
import re
import threading
import time
from collections.abc import Iterator
from contextlib import suppress

import av
import cv2
from av.container import InputContainer

from ..utils.errors import VlphysError
from .decode import VideoFile
from .limits import within_limits
from .picture import Picture, TimedPicture

NETWORK_TIMEOUT_S = 10
MOST_WAITING = 4  # frames


class _NetworkVideo(VideoFile):
    def __init__(self, url: str) -> None:
        self.url, self.name = url, without_secrets(url)

    def _open(self) -> InputContainer:
        try:
            return av.open(self.url, metadata_errors="ignore", timeout=NETWORK_TIMEOUT_S)
        except av.FFmpegError as error:
            raise VlphysError(f"{self.name}: cannot be opened ({error.strerror}); check the address") from None


def without_secrets(url: str) -> str:
    return re.sub(r"(?<=://)[^/]*@|\?.*", "", url)


def live_frames(source: str) -> Iterator[TimedPicture]:
    """From a camera's number, an address or a path; no frame comes before its time."""
    if source.isdecimal():
        return within_limits(f"camera {source}", _camera_frames(int(source)))
    video = _NetworkVideo(source) if "://" in source else VideoFile(source)
    return _paced(within_limits(video.name, iter(video)))


def _camera_frames(number: int) -> Iterator[TimedPicture]:
    cv2.utils.logging.setLogLevel(cv2.utils.logging.LOG_LEVEL_SILENT)
    camera = cv2.VideoCapture(number)
    try:
        if not camera.isOpened():
            raise VlphysError(f"camera {number}: cannot be opened; check that it is connected, allowed and not in use")
        while camera.grab():
            time_s, (whole, bgr) = time.perf_counter(), camera.retrieve()
            if whole:
                yield time_s, Picture.of_rgb(bgr[..., ::-1])
        raise VlphysError(f"camera {number}: stopped giving frames; check its cable")
    finally:
        camera.release()


def _paced(frames: Iterator[TimedPicture]) -> Iterator[TimedPicture]:
    start_s = None
    for time_s, frame in frames:
        start_s = time.monotonic() - time_s if start_s is None else start_s
        time.sleep(max(0, start_s + time_s - time.monotonic()))
        yield time_s, frame


class NewestFrames:
    """Reads frames in a thread of its own. A reader who falls behind loses the oldest, which `dropped` counts."""

    def __init__(self, frames: Iterator[TimedPicture]) -> None:
        self.dropped = 0
        self._frames, self._stopped = frames, threading.Event()
        self._waiting: queue.Queue[TimedPicture | Exception | None] = queue.Queue()

    def __iter__(self) -> Iterator[TimedPicture]:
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
                if self._waiting.qsize() >= MOST_WAITING:
                    with suppress(queue.Empty):
                        self._waiting.get_nowait()
                        self.dropped += 1
                self._waiting.put(item)
        except Exception as error:  # raised again in the reader's thread
            self._waiting.put(error)
        finally:
            self._waiting.put(None)
