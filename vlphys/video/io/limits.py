"""The largest picture, the longest video and the range of frame rates that are read."""

from collections.abc import Iterator

import numpy as np

from ...utils.errors import VlphysError
from .frame import TimedFrame

MAX_SIDE = 4096
MIN_FPS, MAX_FPS = 7, 300  # a pulse of 180 bpm needs more than 6
MAX_HOURS = 24  # of one video or span; a stream has no limit
CHECKED_FRAMES = 20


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
