"""A video under one corruption. Its frames and their times are the original's, so its label still holds."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from itertools import chain
from typing import Any

import av
import cv2
import numpy as np

from ...utils.errors import VlphysError
from ...video.face.track import FaceTracker
from ...video.geometry import Similarity
from ...video.io.frame import Frame, TimedFrame
from ...video.io.sources import Source
from ..recording import Recording
from .effects import EFFECTS, Change, Effect

CORRUPTIONS = (*EFFECTS, "compression")
CORRUPTION_FORMAT = 1  # part of the cache's key: raise it when the pictures change
GRID_COLUMNS, GRID_ROWS = 64, 48
GRAIN_MARGIN = 64  # pixels by which the one picture of noise is larger than a frame
COMPRESSED_WIDTH, COMPRESSION = 480, {"crf": "23", "preset": "veryfast", "tune": "zerolatency", "g": "90"}


@dataclass(frozen=True)
class CorruptedVideo(Source):
    """The frames are corrupted as they are read, so only their crops take up room."""

    original: Source = field(kw_only=True)
    corruption: str = field(kw_only=True)
    seed: tuple[int, ...] = field(kw_only=True)

    def __str__(self) -> str:
        return f"{self.original} under {self.corruption}"

    def identity(self) -> list[Any]:
        return [*self.original.identity(), CORRUPTION_FORMAT, self.corruption, *self.seed]

    def frames(self, warnings: list[str]) -> Iterator[TimedFrame]:
        frames, rng = self.original.frames(warnings), np.random.default_rng(self.seed)
        if self.corruption == "compression":
            return _compressed(frames)
        return _with_effect(frames, EFFECTS[self.corruption](rng), rng)


def corrupted(recording: Recording, corruption: str, seed: int) -> Recording:
    """Each recording has a draw of its own, which does not depend on the others in its dataset."""
    own_seed = (seed, zlib.crc32(f"{corruption} {recording.name}".encode(errors="replace")))
    video = CorruptedVideo(recording.video.path, original=recording.video, corruption=corruption, seed=own_seed)
    return replace(recording, video=replace(video, roi=recording.video.roi))


def chosen_corruptions(names: str | Sequence[str] | None) -> list[str]:
    """The names that `--corruptions` stands for, checked."""
    names = [names] if isinstance(names, str) else list(names or [])
    if unknown := [name for name in names if name not in ("all", *CORRUPTIONS)]:
        raise VlphysError(f"--corruptions {unknown[0]}: give all, or some of {', '.join(CORRUPTIONS)}")
    return list(CORRUPTIONS if "all" in names else dict.fromkeys(names))


def _with_effect(frames: Iterator[TimedFrame], effect: Effect, rng: np.random.Generator) -> Iterator[TimedFrame]:
    tracker, pose, painter = FaceTracker(), None, None
    for time_s, frame in frames:
        width, height = frame.size
        if painter is None or painter.size != frame.size:
            painter = _Painter(frame.size, rng)
        pose = tracker.update(time_s, frame) or pose or Similarity(height / 3, complex(width, height) / 2)
        pixels = painter.paint(frame.rgb(), effect(time_s, pose.inverse()(painter.grid)), pose)
        yield time_s, Frame((pixels,), is_key=frame.is_key)


class _Painter:
    """Applies a `Change` to frames of one (width, height)."""

    def __init__(self, size: tuple[int, int], rng: np.random.Generator) -> None:
        self.size, self._rng, (width, height) = size, rng, size
        rows, columns = np.indices((GRID_ROWS, GRID_COLUMNS)) + 0.5
        self.grid = columns * width / GRID_COLUMNS + 1j * rows * height / GRID_ROWS
        self._pixel_places = np.indices((width, height), np.float32).T.copy()
        self._grain = rng.standard_normal((height + GRAIN_MARGIN, width + GRAIN_MARGIN, 3), np.float32)
        # Plain rounding would erase a change of light that is less than half a grey level.
        self._dither = rng.uniform(-0.5, 0.5, (height, width, 3)).astype(np.float32)

    def paint(self, rgb: np.ndarray, change: Change, pose: Similarity) -> np.ndarray:
        """(height, width, 3) uint8 to the same."""
        if change.shift is not None:
            shift = pose.gain * change.shift
            sources = self._pixel_places - self._enlarged(np.stack([shift.real, shift.imag], axis=-1))
            rgb = cv2.remap(rgb, sources, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
        if change.gain is None:
            return rgb
        gain, added = np.broadcast_to(change.gain, (*self.grid.shape, 3)), self._dither
        if change.cover is not None:
            opacity, colour = change.cover[0][..., None], change.cover[1]
            gain, added = gain * (1 - opacity), added + self._enlarged(opacity * colour)
        pixels = cv2.multiply(rgb, self._enlarged(gain), dtype=cv2.CV_32F)
        if change.noise:
            top, left = self._rng.integers(GRAIN_MARGIN, size=2)
            grain = self._grain[top : top + len(rgb), left : left + rgb.shape[1]]
            added = added + cv2.multiply(cv2.sqrt(pixels), grain, scale=change.noise / 8)
        return cv2.add(pixels, added, dtype=cv2.CV_8U)

    def _enlarged(self, on_grid: np.ndarray) -> np.ndarray:
        return cv2.resize(on_grid.astype(np.float32), self.size, interpolation=cv2.INTER_LINEAR)


def _compressed(frames: Iterator[TimedFrame]) -> Iterator[TimedFrame]:
    """As a video call sends it: at most 480 pixels wide, through H.264 with no look-ahead."""
    if (first := next(frames, None)) is None:
        return
    scale = min(1, COMPRESSED_WIDTH / max(first[1].size))
    encoder: Any = av.CodecContext.create("libx264", "w")
    decoder: Any = av.CodecContext.create("h264", "r")
    encoder.width, encoder.height = (2 * round(side * scale / 2) for side in first[1].size)
    encoder.pix_fmt, encoder.time_base, encoder.options = "yuv420p", Fraction(1, 30), dict(COMPRESSION)
    encoder.thread_count = decoder.thread_count = 1  # the same pictures on every computer, and each one at once
    for number, (time_s, frame) in enumerate(chain([first], frames)):
        sent = av.VideoFrame.from_ndarray(frame.rgb(scale), format="rgb24")
        sent.pts = number
        (packet,) = encoder.encode(sent)
        (received,) = decoder.decode(packet)
        yield time_s, Frame((received.to_ndarray(format="rgb24"),), is_key=received.key_frame)
