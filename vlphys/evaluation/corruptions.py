"""Seeded, everyday corruptions of any video, for scoring. Training uses none of them."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from itertools import chain
from typing import Any

import av
import cv2
import numpy as np

from ..data.recording import Recording
from ..utils.errors import VlphysError
from ..video.face.track import FaceTracker
from ..video.geometry import Similarity
from ..video.io.frame import Frame, TimedFrame
from ..video.io.sources import Source

WAVES = 24
CORRUPTION_FORMAT = 1  # part of the cache's key: raise it when the pictures change
GRID_COLUMNS, GRID_ROWS = 64, 48
GRAIN_MARGIN = 64  # pixels by which the one picture of noise is larger than a frame
COMPRESSED_WIDTH, COMPRESSION = 480, {"crf": "23", "preset": "veryfast", "tune": "zerolatency", "g": "90"}


@dataclass(frozen=True)
class Change:
    """What happens to one frame. Each array spreads over the (rows, columns) grid of places.

    Attributes:
        shift: How far the picture moves, complex, in face widths.
        gain: (..., 3) factors on red, green and blue.
        cover: The (rows, columns) opacity and the (..., 3) RGB of something in front.
        noise: The sensor's noise in grey levels, at a brightness of 64. It grows with the square root of the light.
    """

    shift: np.ndarray | None = None
    gain: np.ndarray | None = None
    cover: tuple[np.ndarray, np.ndarray] | None = None
    noise: float = 0.0


Effect = Callable[[float, np.ndarray], Change]


def light(rng: np.random.Generator) -> Effect:
    """A television lights the person from one side, and the wall less. Its picture changes all the time."""
    brightness, colour = _noise(rng, 1, 0.1, 2.5), _noise(rng, 3, 0.1, 1.5)
    side, on_wall = np.exp(2j * np.pi * rng.random()), rng.uniform(0.2, 0.6)

    def change(time_s: float, places: np.ndarray) -> Change:
        reach = (1 + 0.5 * np.tanh((places * side).real)) * (on_wall + (1 - on_wall) * _person(places))
        return Change(gain=1 + reach[..., None] * (0.012 * brightness(time_s) + 0.003 * colour(time_s)))

    return change


def flicker(rng: np.random.Generator) -> Effect:
    """An LED lamp above beats against the frame rate, 55 to 150 times a minute, by 0.4% of the light."""
    hertz, tint = rng.uniform(55, 150) / 60, rng.uniform(0.7, 1.3, 3)

    def change(time_s: float, places: np.ndarray) -> Change:
        wave = np.tanh(2 * np.sin(2 * np.pi * hertz * time_s))
        return Change(gain=1 + 0.004 * wave * (1 - 0.3 * np.tanh(places.imag / 2))[..., None] * tint)

    return change


def dim(rng: np.random.Generator) -> Effect:
    """Evening: under a third of the light, which is warm, with the noise of a small sensor."""
    gain = rng.uniform(0.25, 0.33) * np.array([1.1, 1.0, 0.8])
    return lambda time_s, places: Change(gain=gain, noise=5.0)


def motion(rng: np.random.Generator) -> Effect:
    """A camera in the hand sways, rolls and trembles, and its lens is darker towards the edges."""
    sway, tremor = _noise(rng, 4, 0.05, 1.5), _noise(rng, 2, 3, 9)

    def change(time_s: float, places: np.ndarray) -> Change:
        right, down, closer, roll = sway(time_s)
        shift = 0.1 * complex(right, down) + 0.004 * complex(*tremor(time_s)) + 0.03 * complex(closer, roll) * places
        return Change(shift, 1 / (1 + 0.03 * np.abs(places - places.mean())[..., None] ** 2))

    return change


def walking(rng: np.random.Generator) -> Effect:
    """The person takes 100 to 125 steps a minute, and each step tips the face towards the sky and back."""
    hertz, lead = rng.uniform(100, 125) / 60, _noise(rng, 1, 0.02, 0.1)

    def change(time_s: float, places: np.ndarray) -> Change:
        steps, person = hertz * time_s + 0.3 * lead(time_s).item(), _person(places, edge=0.4)
        height = np.pi * np.abs(np.sin(np.pi * steps)) - 2
        shift = person * (0.03 * np.cos(np.pi * steps) - 0.025j * height)
        return Change(shift, 1 + 0.004 * height * (person * (1 - 0.5 * np.tanh(places.imag)))[..., None])

    return change


def talking(rng: np.random.Generator) -> Effect:
    """Syllables open the mouth and draw in the cheeks, while the head turns and nods against the light."""
    phrases, syllables, head = _noise(rng, 1, 0.1, 0.4), _noise(rng, 1, 1.5, 5), _noise(rng, 2, 0.15, 2)
    lamp = complex(rng.uniform(-1, 1), -1)

    def change(time_s: float, places: np.ndarray) -> Change:
        opening = np.clip(2 * phrases(time_s) + 1, 0, 1).item() * np.clip(0.7 + syllables(time_s), 0, 2).item()
        turn, depth = (
            0.07 * complex(*head(time_s)),
            np.sqrt(np.clip(1 - np.abs(_upright(places, 0.65, 0.85)) ** 2, 0, 1)),
        )
        jaw = depth * _step(places.imag - 0.3, 0.1)
        shift = 0.4 * turn * depth + 0.03 * opening * jaw * (1j - places.real)
        shading = 0.15 * depth * (turn.conjugate() * (lamp - 2 * places)).real - 0.01 * opening * jaw
        return Change(shift, 1 + shading[..., None])

    return change


def cover(rng: np.random.Generator) -> Effect:
    """Every nine seconds a hand or a cup rises to the face for one to two and a half, and throws a shadow."""
    seed = int(rng.integers(2**32))

    def change(time_s: float, places: np.ndarray) -> Change:
        turn, since_s = divmod(time_s, 9)
        draw = np.random.default_rng([seed, int(turn)])
        progress = (since_s - draw.uniform(0, 6.5)) / draw.uniform(1, 2.5)
        if not 0 < progress < 1:
            return Change()
        middle = complex(*draw.uniform([-0.3, 0], [0.3, 0.4])) + 2.5j * (2 * progress - 1) ** 4
        distance = np.abs(_upright(places - middle, 0.35, 0.5))
        colour = draw.uniform(70, 220) * (np.array([1, 0.75, 0.62]) if draw.random() < 0.5 else draw.uniform(0.4, 1, 3))
        return Change(gain=1 - 0.1 * _step(1.5 - distance, 0.5)[..., None], cover=(_step(1 - distance, 0.05), colour))

    return change


def background(rng: np.random.Generator) -> Effect:
    """As `light`, behind a virtual background that shows nothing of it."""
    lit, colour = light(rng), rng.uniform(50, 210, 3)
    return lambda time_s, places: Change(gain=lit(time_s, places).gain, cover=(1 - _person(places), colour))


def _noise(rng: np.random.Generator, count: int, low_hz: float, high_hz: float) -> Callable[[float], np.ndarray]:
    """A function of time that gives (count,) values of unit variance, with equal power in each octave of the band."""
    hertz = low_hz * (high_hz / low_hz) ** rng.random((count, WAVES))
    phases = rng.random((count, WAVES))
    return lambda time_s: np.sin(2 * np.pi * (hertz * time_s + phases)).sum(axis=1) * np.sqrt(2 / WAVES)


def _person(places: np.ndarray, edge: float = 0.1) -> np.ndarray:
    """1 on the head and the torso, and 0 around them."""
    head, torso = np.abs(_upright(places, 0.9, 1.25)), np.abs(_upright(places - 2.5j, 1.7, 1.6))
    return _step(1 + edge - np.minimum(head, torso), edge)


def _upright(places: np.ndarray, half_width: float, half_height: float) -> np.ndarray:
    """The places in units of an ellipse's axes."""
    return places.real / half_width + 1j * places.imag / half_height


def _step(values: np.ndarray, width: float) -> np.ndarray:
    return np.clip(0.5 + values / (2 * width), 0, 1)


EFFECTS = {effect.__name__: effect for effect in (light, flicker, dim, motion, walking, talking, cover, background)}
CORRUPTIONS = (*EFFECTS, "compression")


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
