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
from .drawn_faces import FACE_WIDTH, SIDE, draw_face
from .noisy_traces import TARGET_HARMONICS, band_noise, bursts, log_uniform, pulse_in_parts
from .traces import PULSE_COLOUR, wander
from .videos import REPEATABLE_X264

RENDERED_FORMAT = 2  # part of the cache's key: raise it when the pictures change
FPS, SECONDS = 30, 16
WIDTH, HEIGHT = 192, 144
TIMES_S = np.arange(FPS * SECONDS) / FPS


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
