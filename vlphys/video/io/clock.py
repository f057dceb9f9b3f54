"""The clock of a video's frames, which is checked before it is trusted."""

import heapq
import math

LONGEST_STALL = 2  # frames whose stamps may fail to advance before the clock counts as broken
MAX_REORDERED = 20  # frames; a stamp that lies further back begins another part of a joined file
MIN_SLOW_MOTION, MIN_SLOW_MOTION_FPS = 1.5, 48
# Formats without any clock, for which FFmpeg makes up 25 frames a second.
CLOCKLESS_FORMATS = ("mjpeg", "mpjpeg", "image2", "image2pipe", "jpeg_pipe", "png_pipe", "bmp_pipe", "rawvideo")


class _Parts:
    """Counts the parts of a joined file, in each of which the stamps start again."""

    def __init__(self, reordered_s: float) -> None:
        self.number, self._reordered_s, self._last_s = 0, reordered_s, -math.inf

    def place(self, stamp_s: float) -> tuple[int, float]:
        """The part's number with the stamp, which sort in the order of showing."""
        self.number += stamp_s < self._last_s - self._reordered_s
        self._last_s = stamp_s
        return self.number, stamp_s


class FrameClock:
    """Tell it each packet's stamp as it is read, and ask it for the time of each frame that the decoder gives.

    A decoder gives frames in the order in which they are shown, but their stamps need not rise: AVI stores none, and
    FFmpeg numbers its packets in the order of decoding. Such frames take the packets' stamps in rising order. A clock
    that stands still or jumps back, as in joined files, is continued at the stated frame rate.

    Attributes:
        repeated: Frames that were left out, as they had the time of the one before.
        continued: Frames whose time was made up.
    """

    def __init__(self, stated_fps: float | None, in_order: bool) -> None:
        self.repeated = self.continued = self.frames = 0
        self._step_s, self._in_order = 1 / stated_fps if stated_fps else None, in_order
        self._waiting: list[tuple[int, float]] = []
        self._packets, self._own = (_Parts(MAX_REORDERED / (stated_fps or 30)) for _ in range(2))
        self._offset_s: float | None = None
        self._last_s = self._highest_s = -math.inf
        self._last_own = (0, -math.inf)
        self._stalled = 0

    def expect(self, stamp_s: float | None) -> None:
        if stamp_s is not None:
            heapq.heappush(self._waiting, self._packets.place(stamp_s))

    def forget(self, stamp_s: float | None) -> None:
        """This packet gave no frame."""
        self._waiting = sorted(place for place in self._waiting if place != (self._packets.number, stamp_s))

    def time_of(self, own_s: float | None) -> float | None:
        """Seconds from the first frame, or None for a frame that has no place on the time axis."""
        self.frames += 1
        stamp_s = self._stamp(own_s)
        if self._offset_s is None:
            self._offset_s, self._last_s = -(stamp_s or 0.0), 0.0
            return 0.0
        if stamp_s is not None and stamp_s + self._offset_s > self._last_s + 1e-9:
            self._last_s, self._stalled = stamp_s + self._offset_s, 0
            return self._last_s
        self._stalled += 1
        if self._step_s is None or (stamp_s is not None and self._stalled <= LONGEST_STALL):
            self.repeated += 1
            return None
        left_out = LONGEST_STALL if stamp_s is not None and self._stalled == LONGEST_STALL + 1 else 0
        self._last_s += (1 + left_out) * self._step_s
        self.continued += 1
        if stamp_s is not None and stamp_s < self._highest_s:  # it jumped back, and may run on from there
            self._offset_s, self._highest_s = self._last_s - stamp_s, stamp_s
        return self._last_s

    def _stamp(self, own_s: float | None) -> float | None:
        stamp_s = own_s
        if own_s is not None:
            own = self._own.place(own_s)
            self._in_order, self._last_own = self._in_order and own >= self._last_own, own
        if self._waiting and (own_s is None or not self._in_order):
            stamp_s = heapq.heappop(self._waiting)[1]
        while self._in_order and own_s is not None and self._waiting and self._waiting[0] <= self._last_own:
            heapq.heappop(self._waiting)
        self._highest_s = max(self._highest_s, -math.inf if stamp_s is None else stamp_s)
        return stamp_s


def capture_speed(tags: dict[str, str], stated_fps: float | None) -> float:
    """Seconds of life in one second of the file: under 1 for slow motion, by the tag that Android cameras write.

    They also tag ordinary video, whose rate sinks in poor light, so only a high rate counts as slow motion.
    """
    try:
        captured_fps = float(next(value for name, value in tags.items() if name.lower() == "com.android.capture.fps"))
    except (StopIteration, ValueError):
        return 1.0
    if not stated_fps or not 0 < captured_fps < math.inf:
        return 1.0
    slowed = captured_fps >= max(MIN_SLOW_MOTION * stated_fps, MIN_SLOW_MOTION_FPS)
    return stated_fps / captured_fps if slowed or captured_fps * MIN_SLOW_MOTION <= stated_fps else 1.0
