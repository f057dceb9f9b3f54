"""One frame, kept as the decoder gave it, and the limits on its size. Only the pixels asked for are converted."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import cv2
import numpy as np

from ...utils.errors import VlphysError
from ..geometry import Similarity, cut_out

RED_AND_BLUE_IN_LUMA = {"bt601": (0.299, 0.114), "bt709": (0.2126, 0.0722), "bt2020": (0.2627, 0.0593)}
BLOCKS_ACROSS, BLOCKS_DOWN = 16, 12
ROWS_IN_A_BLOCK = 10  # that are read for its mean
MAX_GREY_OVERSAMPLING = 2  # tracking needs no pixel's light in particular

MAX_SIDE = 4096
MIN_FPS, MAX_FPS = 7, 300  # a pulse of 180 bpm needs more than 6
MAX_HOURS = 24  # of one video or span; a stream has no limit
CHECKED_FRAMES = 20


@cache
def yuv_to_rgb(standard: str, full_range: bool, bits: int) -> np.ndarray:
    """The (3, 4) matrix from (Y, U, V, 1) to RGB from 0 to 255."""
    red, blue = RED_AND_BLUE_IN_LUMA[standard]
    luma, identity = np.array([red, 1 - red - blue, blue]), np.eye(3)
    to_yuv = np.stack([luma, (identity[2] - luma) / (2 - 2 * blue), (identity[0] - luma) / (2 - 2 * red)])
    spans, zeros = ([255, 255, 255], [0, 128, 128]) if full_range else ([219, 224, 224], [16, 128, 128])
    matrix = np.linalg.inv(to_yuv) * 255 / np.array(spans)
    return np.column_stack([matrix / 2 ** (bits - 8), -matrix @ zeros]).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Frame:
    """Poses are in the pixels of the upright picture.

    Attributes:
        planes: One (height, width, 3) uint8 RGB array, or Y, U and V; the last two may be half as wide and high.
        to_rgb: From `yuv_to_rgb`, for three planes.
        quarter_turns: Anticlockwise, that make the planes upright.
        is_key: Whether the codec stored it whole, and not as changes to other frames.
    """

    planes: tuple[np.ndarray, ...]
    to_rgb: np.ndarray | None = None
    quarter_turns: int = 0
    is_key: bool = False

    @classmethod
    def of_rgb(cls, pixels: np.ndarray) -> "Frame":
        """From (height, width, 3) uint8, or floats from 0 to 1."""
        levels = pixels if pixels.dtype == np.uint8 else np.clip(255 * pixels + 0.5, 0, 255)
        return cls((np.ascontiguousarray(levels, np.uint8),))

    @property
    def size(self) -> tuple[int, int]:
        """Width and height."""
        height, width = self.planes[0].shape[:2]
        return (height, width) if self.quarter_turns % 2 else (width, height)

    def rgb(self, scale: float = 1.0) -> np.ndarray:
        """The whole picture as (height, width, 3) uint8, `scale` times as large."""
        size = [max(1, round(side * scale)) for side in self.planes[0].shape[1::-1]]
        method = cv2.INTER_AREA if scale < 1 else cv2.INTER_CUBIC
        pixels = self._as_bytes([cv2.resize(plane, size, interpolation=method) for plane in self.planes])
        return np.ascontiguousarray(np.rot90(pixels, self.quarter_turns))

    def cut_out(self, pose: Similarity, size: int, height: int | None = None) -> np.ndarray:
        """The unit square, placed by `pose`, as (height, size, 3) uint8 RGB."""
        return self._as_bytes([cut_out(plane, placed, size, height) for plane, placed in self._placed(pose)])

    def mean_colours(self, pose: Similarity, size: int, height: int | None = None) -> np.ndarray:
        """As `cut_out`, but float32: each pixel is the mean of many, and rounding it would erase the pulse."""
        means = [cut_out(plane, placed, size, height, as_float=True) for plane, placed in self._placed(pose)]
        return self.in_colour(means)

    def in_colour(self, planes: list[np.ndarray]) -> np.ndarray:
        """(height, width, 3) RGB from a part of each plane, all of one size."""
        return planes[0] if self.to_rgb is None else cv2.transform(cv2.merge(planes), self.to_rgb)

    def block_means(self) -> np.ndarray:
        """The whole picture as (12, 16, 3) float32 mean colours."""
        across, down = (BLOCKS_DOWN, BLOCKS_ACROSS) if self.quarter_turns % 2 else (BLOCKS_ACROSS, BLOCKS_DOWN)
        means = [_block_means(plane, across, down) for plane in self.planes]
        colours = self.in_colour(means)
        return np.rot90(colours, self.quarter_turns) if self.quarter_turns else colours

    def shrunk_grey(self, factor: int) -> np.ndarray:
        """The brightness of the whole picture as uint8, `factor` times smaller."""
        plane = self.planes[0]
        height, width = (max(side // factor, 1) for side in plane.shape[:2])
        small = cv2.resize(plane[: height * factor, : width * factor], (width, height), interpolation=cv2.INTER_AREA)
        return np.ascontiguousarray(np.rot90(self._as_grey(small), self.quarter_turns))

    def grey(self, pose: Similarity, side: int) -> np.ndarray:
        """The brightness of the unit square, as (side, side) uint8."""
        return self._as_grey(cut_out(*self._placed(pose)[0], side, max_oversampling=MAX_GREY_OVERSAMPLING))

    def _as_grey(self, patch: np.ndarray) -> np.ndarray:
        if self.to_rgb is None:
            return cv2.cvtColor(patch, cv2.COLOR_RGB2GRAY)
        return patch if patch.dtype == np.uint8 else cv2.convertScaleAbs(patch, alpha=float(self.to_rgb[0, 0]))

    def _placed(self, pose: Similarity) -> list[tuple[np.ndarray, Similarity]]:
        """Each plane, with the pose in its own pixels."""
        height, width = self.planes[0].shape[:2]
        if self.quarter_turns % 4:
            turn, upright_centre = 1j ** (self.quarter_turns % 4), (complex(*self.size) - 1 - 1j) / 2
            pose = Similarity(turn, complex(width - 1, height - 1) / 2 - turn * upright_centre) @ pose
        halved = Similarity(0.5, -0.25 - 0.25j) @ pose
        return [(plane, pose if plane.shape[1] == width else halved) for plane in self.planes]

    def _as_bytes(self, planes: list[np.ndarray]) -> np.ndarray:
        pixels = self.in_colour(planes)
        return pixels if pixels.dtype == np.uint8 else pixels.clip(0, 255).astype(np.uint8)


def _block_means(plane: np.ndarray, across: int, down: int) -> np.ndarray:
    """Sums of whole pixels, since rounding a mean to a grey level would hide a faint flicker."""
    rows = plane[:: max(len(plane) // (down * ROWS_IN_A_BLOCK), 1)]
    height, width = len(rows) // down, plane.shape[1] // across
    if not height or not width:
        return cv2.resize(plane.astype(np.float32), (across, down))
    bands = rows[: down * height, : across * width].reshape(down, height, -1)
    sums = np.add.reduce(bands, axis=1, dtype=np.uint16 if plane.dtype == np.uint8 else np.float32)
    means = sums.reshape(down * across, -1).astype(np.float32) @ _averaging(height, width, plane[0, 0].size)
    return means.reshape(down, across, -1)


@cache
def _averaging(height: int, width: int, channels: int) -> np.ndarray:
    """(width * channels, channels), which takes a block's column sums to its mean colour."""
    return np.tile(np.eye(channels, dtype=np.float32), (width, 1)) / (height * width)


TimedFrame = tuple[float, Frame]


def check_length(name: object, seconds: float) -> None:
    if seconds > 3600 * MAX_HOURS:
        raise VlphysError(f"{name}: is too long, as the limit is {MAX_HOURS} hours; give --start and --end")


def within_limits(name: object, frames: Iterator[TimedFrame]) -> Iterator[TimedFrame]:
    """Pass the frames on, and refuse the video within its first ones if it is past a limit."""
    times_s: list[float] = []
    for time_s, frame in frames:
        width, height = frame.size
        if max(height, width) > MAX_SIDE:
            raise VlphysError(f"{name}: is {width}x{height}, and the limit is {MAX_SIDE} pixels a side; scale it down")
        if len(times_s) < CHECKED_FRAMES:
            times_s.append(time_s)
            if len(times_s) == CHECKED_FRAMES:
                _check_rate(name, times_s)
        yield time_s, frame
    if 2 < len(times_s) < CHECKED_FRAMES:
        _check_rate(name, times_s)


def _check_rate(name: object, times_s: list[float]) -> None:
    fps = 1 / np.median(np.diff(times_s))
    if not MIN_FPS - 0.1 <= fps <= MAX_FPS:
        raise VlphysError(
            f"{name}: has {fps:.5g} fps, and the limits are {MIN_FPS} to {MAX_FPS}; if that is wrong, give --fps"
        )
