"""Streaming decode, on a checked clock."""

import errno
import math
import os
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from itertools import islice
from pathlib import Path
from typing import Any

import av
import numpy as np
from av.container import InputContainer
from av.video.reformatter import ColorRange, VideoReformatter
from av.video.stream import VideoStream

from ...utils.errors import VlphysError
from .clock import CLOCKLESS_FORMATS, FrameClock, capture_speed
from .frame import Frame, TimedFrame, yuv_to_rgb

CUT_OFF_TOLERANCE_S, MAX_REPEATED_STAMPS, MIN_BYTES_A_SECOND = 1.0, 0.1, 50
MAX_PIXELS_FOR_ONE_THREAD, MAX_THREADS = 500_000, 8  # up to there, one thread decodes as fast as another tracks
PLANAR_BITS = {"yuv420p": 8, "yuvj420p": 8, "yuv444p": 8, "yuvj444p": 8, "yuv420p10le": 10}
# These formats open further files or addresses. So would a picture with a pattern such as %d in its name.
LINKING_FORMATS = "applehttp avisynth concat dash hls imf lavfi mlv rtp rtsp sdp vapoursynth vobsub"
THIS_FILE_ONLY = {
    "format_whitelist": ",".join(sorted(av.formats_available - set(LINKING_FORMATS.split()))),
    "pattern_type": "none",
}
COLOUR_STANDARDS = {1: "bt709", 9: "bt2020", 10: "bt2020"}  # by FFmpeg's number; any other is read as BT.601


class VideoFile:
    """Iterates over `(time_s, frame)`: seconds from the first frame, and its `Frame`.

    One frame is held at a time. Damage that leaves something to decode is listed in `warnings` afterwards.

    Args:
        counted: The caller has a clock of its own, so every frame is given, with its number in place of its time.
        start_s: Decoding begins at the last key frame before this time, if the file's stamps can be trusted.
    """

    start_s = 0.0

    def __init__(self, path: str | Path, counted: bool = False, start_s: float = 0.0) -> None:
        self.start_s = start_s
        self.path, self.name, self.counted = Path(path), str(Path(path)), counted
        self.warnings: list[str] = []
        if not self.path.exists():
            raise VlphysError(f"{self.path}: no such file; check the path")
        if not self.path.is_file():
            raise VlphysError(f"{self.path}: not a file; give the path of a video")
        if self.path.stat().st_size == 0:
            raise VlphysError(f"{self.path}: the file is empty; copy or record it again")

    def __iter__(self) -> Iterator[TimedFrame]:
        self.warnings = []
        with self._open() as container:
            stream = self._picture_stream(container)
            if stream.width * stream.height > MAX_PIXELS_FOR_ONE_THREAD:
                stream.thread_type, stream.thread_count = "AUTO", min((os.cpu_count() or 1) + 1, MAX_THREADS)
            else:
                stream.thread_count = 1
            reformatter, rotation, turns, time_s = VideoReformatter(), None, 0, None
            for time_s, frame in self._timed(container, stream):
                if frame.rotation != rotation:
                    rotation, turns = frame.rotation, _quarter_turns(frame)
                yield time_s, _picture(frame, reformatter, turns)
            if time_s is None:
                raise VlphysError(f"{self.name}: no frame could be decoded; copy or record it again")

    def stated_duration_s(self) -> float:
        """A header is believed only if the file is large enough to hold that many frames."""
        with self._open() as container:
            seconds = _stated_seconds(self._picture_stream(container))
        return seconds if self.path.stat().st_size > MIN_BYTES_A_SECOND * seconds else 0.0

    def key_times_s(self) -> list[float]:
        """Of the key frames, from the packets alone. There are none unless the stamps are sound throughout."""
        times_s, last_dts = [], -math.inf
        with self._open() as container, suppress(av.FFmpegError):
            stream = self._picture_stream(container)
            rate = float(stream.average_rate or 0) or None
            if container.format.name == "avi" or capture_speed(container.metadata | stream.metadata, rate) != 1:
                return []
            for packet in container.demux(stream):
                if packet.size and (packet.pts is None or (packet.dts is not None and packet.dts <= last_dts)):
                    return []
                if packet.size and packet.is_keyframe and packet.pts is not None:
                    times_s.append(float(packet.pts * packet.time_base))
                last_dts = last_dts if packet.dts is None else packet.dts
            return [time_s - times_s[0] for time_s in times_s]
        return []

    def _timed(self, container: InputContainer, stream: VideoStream) -> Iterator[tuple[float, av.VideoFrame]]:
        stated_fps = float(stream.guessed_rate or stream.average_rate or 0) or None
        clock = FrameClock(stated_fps, in_order=container.format.name != "avi")
        speed = capture_speed(container.metadata | stream.metadata, float(stream.average_rate or 0) or stated_fps)
        last_s, (skipped, origin_s) = 0.0, self._skippable(stream.index, self.start_s / speed)
        offset_s = 0.0
        for number, frame in enumerate(self._decode(container, stream, clock, skipped)):
            offset_s = frame.time - origin_s if skipped and not number else offset_s
            if number == 1 and container.format.name in CLOCKLESS_FORMATS and not self.counted:
                raise VlphysError(f"{self.name}: is a row of pictures without a clock; give its frame rate with --fps")
            time_s = clock.time_of(None if frame.pts is None else frame.time)
            last_s = last_s if time_s is None else offset_s + time_s
            if self.counted or time_s is not None:
                yield number if self.counted else speed * last_s, frame
        if clock.frames and last_s < (stated_s := _stated_seconds(stream)) - CUT_OFF_TOLERANCE_S:
            self.warnings.append(f"cut off: {last_s:.1f} s of the stated {stated_s:.1f} s could be decoded")
        if not self.counted:
            self._note_clock(clock, stated_fps, speed)

    def _skippable(self, index: int, start_s: float) -> tuple[int, float]:
        """How many packets come before the key frame to begin at, and the stamp of the video's first frame.

        Only packets are read, which takes next to no time. None is skipped if their stamps are missing or go back.
        """
        if not start_s:
            return 0, 0.0
        count, last_dts = 0, -math.inf
        with self._open() as container, suppress(av.FFmpegError):
            first = next(container.decode(container.streams[index]), None)
            if container.format.name == "avi" or not isinstance(first, av.VideoFrame) or first.pts is None:
                return 0, 0.0
            origin_s = first.time
            with self._open() as again:
                for number, packet in enumerate(again.demux(again.streams[index])):
                    if packet.pts is None or (packet.dts is not None and packet.dts <= last_dts):
                        break
                    if packet.pts * packet.time_base - origin_s > start_s:
                        break
                    count, last_dts = number if packet.is_keyframe else count, packet.dts or last_dts
            return count, origin_s
        return 0, 0.0

    def _note_clock(self, clock: FrameClock, stated_fps: float | None, speed: float) -> None:
        if speed != 1:
            self.warnings.append(
                f"tagged as playing at {speed:.3g} times its true speed, which was undone; --fps overrides that"
            )
        if clock.continued:
            self.warnings.append(
                f"no usable time stamps on {clock.continued} frames: timed at the stated {stated_fps:.4g} fps"
            )
        if clock.repeated > MAX_REPEATED_STAMPS * clock.frames:
            self.warnings.append(
                f"{clock.repeated} of {clock.frames} frames repeat a time stamp; if the rate looks wrong, give --fps"
            )

    def _open(self) -> InputContainer:
        try:
            # An absolute path keeps FFmpeg from reading a colon in a file name as a protocol.
            return av.open(str(self.path.absolute()), metadata_errors="ignore", container_options=THIS_FILE_ONLY)
        except av.FFmpegError as error:
            advice = "check that it plays" + (", and is no playlist" if error.errno == errno.EINVAL else "")
            raise VlphysError(f"{self.name}: cannot be decoded as a video ({error.strerror}); {advice}") from error

    def _picture_stream(self, container: InputContainer) -> VideoStream:
        streams = [s for s in container.streams.video if not s.disposition & av.stream.Disposition.attached_pic]
        if not streams:
            raise VlphysError(f"{self.name}: has no video track; give a video of a face")
        stream = streams[0] if len(streams) == 1 else self._first_moving(streams)
        if stream.codec_context is None:
            raise VlphysError(f"{self.name}: its codec cannot be decoded; convert it to H.264")
        return stream

    def _first_moving(self, streams: list[VideoStream]) -> VideoStream:
        """A title picture or a row of thumbnails may come before the video itself."""
        packets: Counter[int] = Counter()
        with self._open() as container, suppress(av.FFmpegError):
            wanted = [container.streams[stream.index] for stream in streams]
            packets.update(packet.stream.index for packet in islice(container.demux(*wanted), 100) if packet.size)
        return next(stream for stream in streams if 4 * packets[stream.index] >= max(packets.values(), default=0))

    def _packets(self, container: InputContainer, stream: VideoStream) -> Iterator[av.Packet]:
        return container.demux(stream)

    def _decode(
        self, container: InputContainer, stream: VideoStream, clock: FrameClock, skipped: int = 0
    ) -> Iterator[Any]:
        broken, has_no_pts, tick = 0, container.format.name == "avi", stream.time_base or Fraction(1)
        numerator, denominator = tick.numerator, tick.denominator  # a fraction for each packet would be slow
        try:
            for packet in islice(self._packets(container, stream), skipped, None):
                ticks = packet.dts if has_no_pts or packet.pts is None else packet.pts
                stamp_s = ticks * numerator / denominator if ticks is not None and packet.size else None
                clock.expect(stamp_s)
                try:
                    yield from packet.decode()
                except av.FFmpegError:
                    broken += 1
                    clock.forget(stamp_s)
        except av.FFmpegError as error:
            self.warnings.append(f"damaged: reading stopped early ({error.strerror})")
        if broken:
            self.warnings.append(f"damaged: {broken} frames could not be decoded")


def _quarter_turns(frame: av.VideoFrame) -> int:
    """By where the display matrix sends "down". A mirror flag is no turn, though PyAV reports it as one."""
    matrix = frame.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return 0
    _, down_from_x, _, _, down_from_y = np.frombuffer(bytes(matrix), np.int32)[:5]
    return round(-math.atan2(down_from_x, down_from_y) / (math.pi / 2))


def _picture(frame: av.VideoFrame, reformatter: VideoReformatter, turns: int) -> Frame:
    """The decoder's own planes, without a copy, for the usual formats."""
    name = frame.format.name
    if name not in PLANAR_BITS or frame.planes[0].line_size < 0:
        return Frame(
            (reformatter.reformat(frame, format="rgb24", threads=1).to_ndarray(),), None, turns, frame.key_frame
        )
    sample = np.uint8 if PLANAR_BITS[name] == 8 else np.uint16
    buffers: tuple[Any, ...] = frame.planes
    planes = [np.frombuffer(plane, sample).reshape(plane.height, -1)[:, : plane.width] for plane in buffers]
    full_range = name.startswith("yuvj") or frame.color_range == ColorRange.JPEG
    to_rgb = yuv_to_rgb(COLOUR_STANDARDS.get(frame.colorspace, "bt601"), full_range, PLANAR_BITS[name])
    return Frame(tuple(planes), to_rgb, turns, frame.key_frame)


def _stated_seconds(stream: VideoStream) -> float:
    """The length that the header promises, or 0. FFmpeg shortens a cut AVI's duration but not its frame count."""
    if stream.container.format.name == "avi" and stream.time_base:
        return float(stream.frames * stream.time_base)
    return float(stream.duration * stream.time_base) if stream.duration and stream.time_base else 0.0
