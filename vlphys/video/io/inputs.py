"""From what a user hands to `predict` to a source of frames."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from ...utils.errors import VlphysError
from .frame import Frame
from .sources import Frames, Images, Source, Stamps, image_files

ARRAY_NAME = Path("array")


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
