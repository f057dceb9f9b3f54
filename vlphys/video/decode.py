"""Streaming decode, on each frame's own time stamp."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import av
import numpy as np
from av.container import InputContainer
from av.video.reformatter import ColorRange, VideoReformatter
from av.video.stream import VideoStream

from ..utils.errors import VlphysError
from .picture import Picture, TimedPicture, yuv_to_rgb

CUT_OFF_TOLERANCE_S = 1.0
MOST_PIXELS_FOR_ONE_THREAD, MOST_THREADS = 500_000, 8  # up to there, one thread decodes as fast as another tracks
PLANAR_BITS = {"yuv420p": 8, "yuvj420p": 8, "yuv444p": 8, "yuvj444p": 8, "yuv420p10le": 10}
COLOUR_STANDARDS = {1: "bt709", 9: "bt2020", 10: "bt2020"}  # by FFmpeg's number; any other is read as BT.601


class VideoFile:
    """Iterates over `(time_s, frame)`: seconds from the first frame, and its `Picture`.

    One frame is held at a time. Damage that leaves something to decode is listed in `warnings` afterwards.
    """

    def __init__(self, path: str | Path) -> None:
        self.path, self.name = Path(path), str(Path(path))
        self.warnings: list[str] = []
        if not self.path.exists():
            raise VlphysError(f"{self.path}: no such file; check the path")
        if not self.path.is_file():
            raise VlphysError(f"{self.path}: not a file; give the path of a video")
        if self.path.stat().st_size == 0:
            raise VlphysError(f"{self.path}: the file is empty; copy or record it again")

    def __iter__(self) -> Iterator[TimedPicture]:
        self.warnings = []
        with self._open() as container:
            stream = self._picture_stream(container)
            if stream.width * stream.height > MOST_PIXELS_FOR_ONE_THREAD:
                stream.thread_type, stream.thread_count = "AUTO", min((os.cpu_count() or 1) + 1, MOST_THREADS)
            else:
                stream.thread_count = 1
            reformatter = VideoReformatter()
            first_s, last_s = None, -np.inf
            for index, frame in enumerate(self._decode(container, stream)):
                stamp_s = self._stamp(frame, index, stream)
                first_s = stamp_s if first_s is None else first_s
                if stamp_s - first_s <= last_s:  # a repeated stamp has no place on the time axis
                    continue
                last_s = stamp_s - first_s
                yield last_s, _picture(frame, reformatter)
            if first_s is None:
                raise VlphysError(f"{self.name}: no frame could be decoded; copy or record it again")
            stated_s = _stated_seconds(stream)
            if last_s < stated_s - CUT_OFF_TOLERANCE_S:
                self.warnings.append(f"cut off: {last_s:.1f} s of the stated {stated_s:.1f} s could be decoded")

    def _open(self) -> InputContainer:
        try:
            # An absolute path keeps FFmpeg from reading a colon in a file name as a protocol.
            return av.open(str(self.path.absolute()), metadata_errors="ignore")
        except av.FFmpegError as error:
            raise VlphysError(
                f"{self.name}: cannot be decoded as a video ({error.strerror}); check that it plays"
            ) from error

    def _picture_stream(self, container: InputContainer) -> VideoStream:
        for stream in container.streams.video:
            if not stream.disposition & av.stream.Disposition.attached_pic:
                if stream.codec_context is None:
                    raise VlphysError(f"{self.name}: its codec cannot be decoded; convert it to H.264")
                return stream
        raise VlphysError(f"{self.name}: has no video track; give a video of a face")

    def _decode(self, container: InputContainer, stream: VideoStream) -> Iterator[av.VideoFrame]:
        broken = 0
        try:
            for packet in container.demux(stream):
                try:
                    yield from packet.decode()
                except av.FFmpegError:
                    broken += 1
        except av.FFmpegError as error:
            self.warnings.append(f"damaged: reading stopped early ({error.strerror})")
        if broken:
            self.warnings.append(f"damaged: {broken} frames could not be decoded")

    def _stamp(self, frame: av.VideoFrame, index: int, stream: VideoStream) -> float:
        if frame.pts is not None:
            return frame.time
        if not stream.guessed_rate:
            raise VlphysError(f"{self.name}: has neither time stamps nor a frame rate; convert it to MP4")
        if index == 0:
            self.warnings.append(f"no time stamps: frames are timed at the stated {float(stream.guessed_rate):g} fps")
        return float(index / stream.guessed_rate)


def _picture(frame: av.VideoFrame, reformatter: VideoReformatter) -> Picture:
    """The decoder's own planes, without a copy, for the usual formats."""
    turns, name = round(frame.rotation / 90), frame.format.name
    if name not in PLANAR_BITS or frame.planes[0].line_size < 0:
        return Picture((reformatter.reformat(frame, format="rgb24", threads=1).to_ndarray(),), None, turns)
    sample = np.uint8 if PLANAR_BITS[name] == 8 else np.uint16
    buffers: tuple[Any, ...] = frame.planes
    planes = [np.frombuffer(plane, sample).reshape(plane.height, -1)[:, : plane.width] for plane in buffers]
    full_range = name.startswith("yuvj") or frame.color_range == ColorRange.JPEG
    to_rgb = yuv_to_rgb(COLOUR_STANDARDS.get(frame.colorspace, "bt601"), full_range, PLANAR_BITS[name])
    return Picture(tuple(planes), to_rgb, turns)


def _stated_seconds(stream: VideoStream) -> float:
    """The length that the header promises, or 0. FFmpeg shortens a cut AVI's duration but not its frame count."""
    if stream.container.format.name == "avi" and stream.time_base:
        return float(stream.frames * stream.time_base)
    return float(stream.duration * stream.time_base) if stream.duration and stream.time_base else 0.0
