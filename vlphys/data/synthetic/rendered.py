"""Videos of drawn faces that talk, turn and are covered, under changing light, through real codecs."""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import av
import cv2
import numpy as np

from ...video.io.decode import VideoFile
from ...video.io.frame import TimedFrame
from ...video.io.sources import Source
from .traces import PULSE_COLOUR, TARGET_HARMONICS, band_noise, bursts, log_uniform, pulse_in_parts, wander
from .videos import REPEATABLE_X264

RENDERED_FORMAT = 2  # part of the cache's key: raise it when the pictures change
FPS, SECONDS = 30, 16
WIDTH, HEIGHT = 192, 144
TIMES_S = np.arange(FPS * SECONDS) / FPS

SIDE, FACE_WIDTH = 160, 64  # pixels of the canvas, and of the face square in its middle
FAIR_SKIN, MELANIN_ABSORPTION = np.array([240.0, 195, 175]), np.array([0.95, 1.2, 1.35])


@dataclass(frozen=True)
class RenderedVideo(Source):
    """Video `number` is always the same. It is made when its frames are read, so only its crops take up room."""

    number: int = 0

    def __str__(self) -> str:
        return f"rendered video {self.number}"

    def identity(self) -> list[Any]:
        return ["rendered", RENDERED_FORMAT, self.number]

    @property
    def pulse(self) -> np.ndarray:
        """(frames,) the target waveform."""
        fundamental, harmonics = self._pulse_in_parts()
        return fundamental + TARGET_HARMONICS * harmonics

    def _pulse_in_parts(self) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng([self.number, 0])
        return pulse_in_parts(rng, TIMES_S, log_uniform(rng, 42, 182))

    def frames(self, warnings: list[str]) -> Iterator[TimedFrame]:
        rng = np.random.default_rng([self.number, 1])
        with tempfile.TemporaryDirectory() as folder:
            _encode(rng, Path(folder, "video.mkv"), render(rng, np.add(*self._pulse_in_parts())))
            yield from VideoFile(Path(folder, "video.mkv"))


def render(rng: np.random.Generator, pulse: np.ndarray) -> Iterator[np.ndarray]:
    """(HEIGHT, WIDTH, 3) RGB frames at `TIMES_S`."""
    face = draw_face(rng, melanin=rng.random())
    room = cv2.resize(rng.uniform(0.5, 1.3, (3, 4, 3)), (WIDTH, HEIGHT), interpolation=cv2.INTER_CUBIC)
    room = (
        room
        * rng.uniform(50, 190)
        * (1 + rng.uniform(0, 0.3) * cv2.resize(rng.uniform(-1, 1, (14, 18, 3)), (WIDTH, HEIGHT)))
    )
    slopes = np.gradient(face.depth * FACE_WIDTH)
    side, height = (face.colour * np.clip(slope, -1, 1)[..., None] for slope in slopes[::-1])
    blood = face.colour * face.blood[..., None] * log_uniform(rng, 0.002, 0.009) * PULSE_COLOUR
    layers = np.stack([face.colour, -blood, side, height]).reshape(4, -1).astype(np.float32)
    moves, lights, covers = _motion(rng), _light(rng), _covers(rng)
    cover, room = face.cover, room.astype(np.float32)
    zoom, exposure = rng.uniform(0.85, 1.2), np.exp(rng.uniform(-0.6, 0.1) + 0.06 * rng.standard_normal(3))
    grain = rng.normal(0.5, log_uniform(rng, 0.7, 3), (HEIGHT + 32, WIDTH + 32, 3)).astype(np.float32)
    down, right = np.indices((HEIGHT, WIDTH), np.float32)
    across, along = (right - WIDTH / 2) / zoom, (down - HEIGHT / 2) / zoom
    depth = cv2.remap(face.depth * FACE_WIDTH, across + SIDE / 2, along + SIDE / 2, cv2.INTER_LINEAR)
    jaw = np.exp(-np.square(across / 22) - np.square((along - 0.42 * FACE_WIDTH) / 13))
    lamp, on_room = rng.normal(0, 0.15, 2), log_uniform(rng, 0.15, 1.3)
    for n, (x, y, roll, yaw, pitch, mouth) in enumerate(moves.tolist()):
        shading = np.array([1, pulse[n], lamp[0] + 0.4 * yaw + lights[n, 3], lamp[1] + 0.4 * pitch], np.float32)
        lit = cv2.transform((shading @ layers).reshape(SIDE, SIDE, 3), np.diag(exposure * np.exp(lights[n, :3])))
        from_x = cv2.addWeighted(across + roll * along, 1, depth, -yaw, SIDE / 2 - x)
        from_y = cv2.addWeighted(along - roll * across - mouth * jaw, 1, depth, -pitch, SIDE / 2 - y)
        person, mask = (
            cv2.remap(a, from_x, from_y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE) for a in (lit, cover)
        )
        behind = cv2.transform(room, np.diag(exposure * np.exp(on_room * lights[n, :3])))
        frame = cv2.blendLinear(person, behind, mask, 1 - mask)
        if np.isfinite(covers[n, 0]):
            box = (tuple(covers[n, :2]), tuple(covers[n, 2:4]), covers[n, 4])
            cv2.fillConvexPoly(frame, cv2.boxPoints(box).astype(np.int32), (exposure * covers[n, 5:]).tolist())
        top, left = rng.integers(32, size=2)
        yield np.clip(frame + grain[top : top + HEIGHT, left : left + WIDTH], 0, 255).astype(np.uint8)


def _motion(rng: np.random.Generator) -> np.ndarray:
    """(frames, 6): x and y in pixels; roll, yaw and pitch in radians; and how far the jaw drops, in pixels."""
    variation = log_uniform(rng, 0.15, 2) * bursts(rng, TIMES_S, 0.6)[:, None]
    slow = np.column_stack([wander(rng, TIMES_S, rng.uniform(3, 10)) for _ in range(5)])
    head = np.minimum(variation.mean(), 1) * slow + 0.05 * variation * band_noise(rng, slow.shape, 4, 0.6)
    head *= [3, 2, 0.05, 0.2, 0.1]
    syllables = np.abs(band_noise(rng, TIMES_S.shape, 5, 3)) * (wander(rng, TIMES_S, 5) > 0) * (rng.random() < 0.4)
    return np.column_stack([head.clip(-25, 25), 1.5 * syllables])


def _light(rng: np.random.Generator) -> np.ndarray:
    """(frames, 4) changes of the log of red, green and blue, and of the side that the light comes from."""
    light = 0.01 * np.column_stack([wander(rng, TIMES_S, 12)] * 3 + [0 * TIMES_S])
    if rng.random() < 0.35:
        mixing = np.vstack([[1, 1, 1, 0], np.zeros((2, 4))]) + 0.3 * rng.standard_normal((3, 4))
        light += log_uniform(rng, 0.0005, 0.01) * band_noise(rng, (len(TIMES_S), 3), rng.uniform(1, 4)) @ mixing
    if rng.random() < 0.25:
        light[:, :3] += log_uniform(rng, 0.001, 0.03) * np.sin(2 * np.pi * rng.uniform(0.6, 3.5) * TIMES_S)[:, None]
    return light


def _covers(rng: np.random.Generator) -> np.ndarray:
    """(frames, 8): the middle, size, angle and colour of something held before the face; NaN while there is none."""
    covers = np.full((len(TIMES_S), 8), np.nan)
    for _ in range(rng.integers(1, 3) if rng.random() < 0.3 else 0):
        progress = (TIMES_S - rng.uniform(1, SECONDS - 2)) / rng.uniform(0.7, 2.5)
        during, start = (progress > 0) & (progress < 1), np.array([rng.uniform(0, WIDTH), 1.3 * HEIGHT])
        target = np.array([WIDTH, HEIGHT]) / 2 + rng.normal(0, 15, 2)
        covers[during, :2] = start + np.sin(np.pi * progress[during])[:, None] * (target - start)
        covers[during, 2:] = rng.uniform(15, 45), rng.uniform(40, 80), rng.uniform(-40, 40), *rng.uniform(30, 220, 3)
    return covers


def _encode(rng: np.random.Generator, path: Path, frames: Iterator[np.ndarray]) -> None:
    quality, keyframes = rng.random(), str(rng.choice([30, 60, 250]))
    h264 = {"crf": f"{9 + 14 * quality:.1f}", "preset": "veryfast", "g": keyframes} | REPEATABLE_X264
    codecs: list[tuple[str, str, dict[str, str]]] = [
        *[("libx264", "yuv420p", h264)] * 3,
        ("mpeg4", "yuv420p", dict.fromkeys(("qmin", "qmax"), str(round(1 + 2 * quality))) | {"g": keyframes}),
        ("mjpeg", "yuvj420p", dict.fromkeys(("qmin", "qmax"), str(round(2 + 5 * quality)))),
    ]
    codec, pixel_format, options = codecs[rng.integers(len(codecs))]
    step = 2 if rng.random() < 0.15 else 1
    with av.open(str(path), "w") as container:
        stream: Any = container.add_stream(codec, rate=FPS // step, options=options)
        stream.width, stream.height, stream.pix_fmt, stream.codec_context.thread_count = WIDTH, HEIGHT, pixel_format, 1
        for pixels in islice(frames, 0, None, step):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, format="rgb24")))
        container.mux(stream.encode())


@dataclass(frozen=True)
class DrawnFace:
    """Layers of (SIDE, SIDE, ...) float32.

    Attributes:
        colour: RGB under even light.
        blood: How strongly each pixel shows the pulse, about 1 on fair skin.
        cover: 1 on the person, 0 on the background.
        depth: Towards the camera, in face widths.
    """

    colour: np.ndarray
    blood: np.ndarray
    cover: np.ndarray
    depth: np.ndarray


def pulse_left_by(melanin: float) -> float:
    """The share of fair skin's pulse that shows at a melanin from 0 to 1. That it falls to 0.3 is an assumption."""
    return float(0.3**melanin)


def draw_face(rng: np.random.Generator, melanin: float) -> DrawnFace:
    down, right = (np.indices((SIDE, SIDE), np.float32) - SIDE / 2) / FACE_WIDTH
    apart = np.abs(right)

    def blob(x: float, y: float, wide: float, high: float, edge: float = 0.03) -> np.ndarray:
        """An ellipse and its mirror image."""
        return np.clip((1 - np.hypot((apart - x) / wide, (down - y) / high)) * min(wide, high) / edge + 0.5, 0, 1)

    def texture(cells: int) -> np.ndarray:
        return cv2.resize(rng.standard_normal((cells, cells)), (SIDE, SIDE), interpolation=cv2.INTER_CUBIC)

    def paint(mask: np.ndarray, rgb: np.ndarray, pulse: float = 0.0) -> None:
        colour[:] += mask[..., None] * (rgb - colour)
        blood[:] += mask * (pulse - blood)
        np.maximum(cover, mask, out=cover)

    colour, (blood, cover) = np.zeros((SIDE, SIDE, 3)), np.zeros((2, SIDE, SIDE))
    tone = FAIR_SKIN * np.exp(-melanin * MELANIN_ABSORPTION + 0.03 * rng.standard_normal(3))
    skin = tone * (1 + 0.025 * texture(12) + 0.015 * texture(60))[..., None]
    hair = rng.uniform(15, 110) * (1 - 0.6 * melanin) * np.array([1.2, 0.9, 0.7]) * (1 + 0.2 * texture(50))[..., None]
    wide, eyes = rng.uniform(0.46, 0.54), rng.uniform(0.2, 0.235)
    paint(blob(0, rng.uniform(-0.35, 0.1), wide + 0.1, rng.uniform(0.62, 0.9)), hair)
    paint(blob(0, 1.45, 1.15, rng.uniform(0.5, 0.7)), rng.uniform(20, 220, 3) * (1 + 0.15 * texture(25))[..., None])
    paint(blob(0, 0.62, rng.uniform(0.27, 0.35), rng.uniform(0.3, 0.45)), 0.72 * skin, 0.5)
    paint(blob(wide, -0.1, 0.06, 0.14), 0.85 * skin, 0.7)
    head = blob(0, -0.08, wide, 0.7)
    bulge = np.sqrt(np.clip(1 - (right / (wide + 0.03)) ** 2 - ((down + 0.08) / 0.75) ** 2, 0, 1))
    shade = (0.62 + 0.38 * bulge) * (1 - 0.25 * blob(eyes, -0.25, 0.15, 0.1, 0.12))
    shade *= (1 - 0.2 * blob(0.085, -0.06, 0.04, 0.14, 0.06)) * (1 + 0.1 * blob(0, -0.08, 0.04, 0.14, 0.05))
    shade *= (1 - 0.3 * blob(0, 0.07, 0.12, 0.035, 0.04)) * (1 - 0.18 * blob(0, 0.36, 0.13, 0.035, 0.06))
    paint(head, skin * shade[..., None], 1.0)
    paint(head * blob(0, -0.85, 0.75, rng.uniform(0.2, 0.45), 0.05), hair)
    if rng.random() < 0.25:
        paint(0.8 * head * np.clip((down + 0.3 * apart - 0.2) / 0.15, 0, 1), hair, 0.2)
    paint(blob(eyes + 0.01, -0.37, 0.13, rng.uniform(0.018, 0.035)), hair)
    paint(blob(eyes, -0.245, 0.1, 0.047, 0.02), 0.25 * tone)
    paint(blob(eyes, -0.235, 0.085, 0.032, 0.015), np.full(3, 200 - 60 * melanin))
    paint(blob(eyes, -0.24, 0.042, 0.042, 0.015), rng.uniform(15, 60, 3))
    paint(blob(0.055, 0.055, 0.03, 0.018, 0.02), 0.3 * tone)
    paint(blob(0, 0.23, rng.uniform(0.17, 0.21), rng.uniform(0.045, 0.075)), tone * [0.8, 0.58, 0.6], 0.8)
    paint(blob(0, 0.225, 0.19, 0.011, 0.015), 0.3 * tone)
    if rng.random() < 0.2:
        paint(blob(eyes, -0.23, 0.17, 0.125) - blob(eyes, -0.23, 0.145, 0.1), np.full(3, 30))
    blood *= pulse_left_by(melanin) * np.exp(0.3 * texture(7))
    depth = cv2.GaussianBlur(0.5 * bulge + 0.12 * blob(0, -0.02, 0.07, 0.16, 0.1), (0, 0), 2)
    return DrawnFace(*(layer.astype(np.float32) for layer in (colour, blood, cover, depth)))
