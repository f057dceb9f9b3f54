"""Where frames come from: a video file, a sequence of images or an array on disk."""

import os
import re
import zipfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import Any

import cv2
import numpy as np

from ...utils.errors import VlphysError, first_line
from .decode import VideoFile
from .frame import Frame, TimedFrame

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp")
BYTES_AHEAD, MAX_FRAMES_AHEAD = 2**24, 7

ARRAY_NAME = Path("array")


def natural_order(name: object) -> list[int | str]:
    """A sort key that puts subject10 after subject9."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", str(name)))]


@dataclass(frozen=True)
class Stamps:
    """Frame times that are kept beside the frames: `read(path)` gives them, in seconds."""

    path: Path
    read: Callable[[Path], np.ndarray]


@dataclass(frozen=True)
class Source:
    """A video file. Its own time stamps are its clock, unless `fps` or `stamps` overrides them.

    Attributes:
        path: The file.
        fps: Its true frame rate.
        stamps: The frames' times, from a file beside it.
        roi: In a dataset, the patch of skin to read in place of a face: "frame", or left, top, width and height.

    Examples:
        >>> time_s, frame = next(vlphys.Source(Path("me.mp4")).frames(warnings=[]))
        >>> time_s, frame.rgb().shape
        (0.0, (160, 192, 3))
    """

    path: Path
    fps: float | None = None
    stamps: Stamps | None = None
    roi: str | tuple[int, ...] | None = field(default=None, kw_only=True)

    def __str__(self) -> str:
        return str(self.path)

    def frames(self, warnings: list[str]) -> Iterator[TimedFrame]:
        """Seconds from the first frame, with each picture. Damage is added to `warnings`."""
        video = VideoFile(self.path, counted=bool(self.fps or self.stamps))
        yield from self._timed(picture for _, picture in video) if self.fps or self.stamps else video
        warnings += video.warnings

    def frames_from(self, start_s: float, warnings: list[str]) -> Iterator[TimedFrame]:
        """As `frames`, but those before `start_s` may be left out, and are then not decoded."""
        if not self._is_plain_file:
            yield from self.frames(warnings)
            return
        video = VideoFile(self.path, start_s=start_s)
        try:
            yield from video
        finally:
            warnings += video.warnings

    def stated_duration_s(self) -> float:
        """What the file's header promises, or 0 if it says nothing or its clock is not used."""
        return VideoFile(self.path).stated_duration_s() if self._is_plain_file else 0.0

    def key_times_s(self) -> list[float]:
        """Where decoding can begin. There are none if the frames before would have to be counted."""
        return VideoFile(self.path).key_times_s() if self._is_plain_file else []

    @property
    def _is_plain_file(self) -> bool:
        return type(self).frames is Source.frames and not (self.fps or self.stamps)

    def identity(self) -> list[Any]:
        """Whatever changes when the frames or their clock do. Raises `OSError` if a file is missing."""
        clock = [self.fps] if self.fps else []
        return [*_file_identity(self.path), *clock, *(_file_identity(self.stamps.path) if self.stamps else [])]

    def _timed(self, pictures: Iterator[Frame | None]) -> Iterator[TimedFrame]:
        """Give each picture its time. Past the last stamp the mean step goes on; None is a frame that is lost."""
        stamps = self.stamps.read(self.stamps.path) if self.stamps else np.array([0, 1 / (self.fps or np.nan)])
        if len(stamps) < 2 or not stamps[-1] > stamps[0]:
            raise VlphysError(f"{self}: its frame times are missing or do not increase")
        stamps, last_s = stamps - stamps[0], -np.inf
        for index, picture in enumerate(pictures):
            time_s = float(stamps[index] if index < len(stamps) else stamps[-1] * index / (len(stamps) - 1))
            if picture is not None and time_s > last_s:
                last_s = time_s
                yield time_s, picture


@dataclass(frozen=True)
class Images(Source):
    """The images in a folder, or in the folder `inside` a zip archive, in the order of their numbers."""

    inside: str | None = None

    def __str__(self) -> str:
        return f"{self.path}/{self.inside}" if self.inside else str(self.path)

    def frames(self, warnings: list[str]) -> Iterator[TimedFrame]:
        broken: list[str] = []

        def decoded() -> Iterator[Frame | None]:
            for name, content in self._contents():
                pixels = cv2.imdecode(np.frombuffer(content, np.uint8), cv2.IMREAD_COLOR_RGB) if content else None
                broken.extend([name] if pixels is None else [])
                yield None if pixels is None else Frame.of_rgb(pixels)

        try:
            yield from self._timed(decoded())
        except (OSError, zipfile.BadZipFile) as error:
            raise VlphysError(f"{self}: cannot be read ({first_line(error)})") from error
        warnings += [f"damaged: {len(broken)} images could not be decoded, such as {broken[0]}"] if broken else []

    def identity(self) -> list[Any]:
        if self.inside is not None:
            return [*super().identity(), self.inside]
        statuses = [path.stat() for path in image_files(self.path)]
        return [
            *super().identity(),
            sum(s.st_size for s in statuses),
            max((s.st_mtime_ns for s in statuses), default=0),
        ]

    def _contents(self) -> Iterator[tuple[str, bytes]]:
        if self.inside is None:
            yield from ((path.name, path.read_bytes()) for path in image_files(self.path))
            return
        with zipfile.ZipFile(self.path) as archive:
            names = [name for name in archive.namelist() if PurePosixPath(name).parent == PurePosixPath(self.inside)]
            yield from ((name, archive.read(name)) for name in sorted(filter(is_image, names), key=natural_order))


@dataclass(frozen=True)
class Array(Source):
    """Frames in an array file: `read(path)` yields (height, width, 3) RGB, as uint8 or as floats from 0 to 1."""

    read: Callable[[Path], Iterator[np.ndarray]] | None = None

    def frames(self, warnings: list[str]) -> Iterator[TimedFrame]:
        assert self.read is not None
        try:
            yield from self._timed(map(Frame.of_rgb, self.read(self.path)))
        except VlphysError:
            raise
        except Exception as error:  # each array library has errors of its own
            raise VlphysError(f"{self}: its frames cannot be read ({first_line(error)})") from error


@dataclass(frozen=True, eq=False)
class Frames(Source):
    """Frames in memory, (frames, height, width, 3), as uint8 or as floats from 0 to 1."""

    pixels: Any = None
    is_bgr: bool = False

    def frames(self, warnings: list[str]) -> Iterator[TimedFrame]:
        yield from self._timed(Frame.of_rgb(frame[..., ::-1] if self.is_bgr else frame) for frame in self.pixels)


def read_ahead(frames: Iterator[TimedFrame]) -> Iterator[TimedFrame]:
    """Decode the next few frames in another thread while these are tracked."""

    def next_frames() -> list[TimedFrame]:
        batch = list(islice(frames, 1))
        more = BYTES_AHEAD // sum(plane.nbytes for plane in batch[0][1].planes) if batch else 0
        return batch + list(islice(frames, min(more, MAX_FRAMES_AHEAD)))

    with ThreadPoolExecutor(1) as decoder:
        coming = decoder.submit(next_frames)
        while ready := coming.result():
            coming = decoder.submit(next_frames)
            yield from ready


def is_image(name: str) -> bool:
    return name.lower().endswith(IMAGE_SUFFIXES) and not PurePosixPath(name).name.startswith(".")


def image_files(folder: Path) -> list[Path]:
    return sorted((path for path in folder.iterdir() if is_image(path.name)), key=natural_order)


def _file_identity(path: Path) -> list[Any]:
    status = path.stat()
    return [str(path.resolve()), status.st_size, status.st_mtime_ns]


def source_of(video: Any, fps: float | None, times_s: Any, colour_order: str | None = None) -> Source:
    """A video file, a folder of images or an array. `fps` or `times_s` is its clock; only a file has one of its own."""
    if isinstance(video, Source):
        return video
    is_path = isinstance(video, str | os.PathLike)
    path = Path(video) if is_path else ARRAY_NAME
    if fps is not None and (times_s is not None or not 0 < fps < np.inf):
        raise VlphysError(f"{path}: give either a positive frame rate or the frames' times")
    stamps = None if times_s is None else Stamps(path, lambda _: np.asarray(times_s, dtype=float))
    if is_path and not path.is_dir():
        return Source(path, fps, stamps)
    pixels = None if is_path else _checked_array(video, colour_order, ("frames", "height", "width"))
    count = len(image_files(path) if pixels is None else pixels)
    if not count:
        raise VlphysError(f"{path}: holds no images; give a video, or a folder of its frames")
    if fps is None and times_s is None:
        raise VlphysError(
            f"{path}: has no clock of its own; give " + ("--fps or --stamps" if is_path else "fps or times_s")
        )
    if times_s is not None and len(times_s) != count:
        raise VlphysError(f"{path}: has {count} frames and {len(times_s)} times; give one for each")
    return Images(path, fps, stamps) if is_path else Frames(path, fps, stamps, pixels, colour_order == "bgr")


def frame_of(frame: Any, colour_order: str | None) -> Frame:
    pixels = _checked_array(frame, colour_order, ("height", "width"))
    return Frame.of_rgb(pixels[..., ::-1] if colour_order == "bgr" else pixels)


def _checked_array(video: Any, colour_order: str | None, axes: tuple[str, ...]) -> np.ndarray:
    expected = f"expected ({', '.join(axes)}, 3)"
    try:
        pixels = np.asarray(video)
    except ValueError as error:
        raise VlphysError(f"array: its parts differ in size; {expected}") from error
    if pixels.ndim != len(axes) + 1 or pixels.shape[-1] != 3 or 0 in pixels.shape[-3:]:
        raise VlphysError(f"array: has shape {pixels.shape}; {expected}")
    if colour_order not in ("rgb", "bgr"):
        raise VlphysError('array: say which colour comes first: colour_order="rgb", or "bgr" as from OpenCV')
    if pixels.dtype != np.uint8 and (pixels.dtype.kind != "f" or not pixels.max(initial=0) <= 1.001):
        raise VlphysError(f"array: holds {pixels.dtype} up to {pixels.max()}; expected uint8, or floats from 0 to 1")
    return pixels
