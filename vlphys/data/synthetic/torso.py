"""Video of a head and shoulders that breathe, with a synthetic pulse and perhaps a camera in the hand."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path

import cv2
import numpy as np

from ...video.face.detect import find_faces
from ...video.geometry import Similarity, cut_out
from ...video.io.frame import Frame
from .traces import PULSE_COLOUR, simulate_pulse, wander
from .videos import photograph, write_video

FACE_PIXELS, WIDTH, HEIGHT, MARGIN = 64, 192, 224, 24
ABOVE_FACE = 1.4  # face widths from the top of the frame to the middle of the face
HEAD_SHARE = 0.3  # of the shoulders' motion
EXAMPLE_BPM, EXAMPLE_BREATHS_PER_MIN, EXAMPLE_S, EXAMPLE_FPS = 68, 14, 40, 25


@cache
def _default_scene() -> np.ndarray:
    return scene_of(photograph())


def scene_of(picture: np.ndarray) -> np.ndarray:
    """An RGB portrait, scaled and placed for `breathing_frames`."""
    face, (width, height) = find_faces(Frame.of_rgb(picture))[0], (WIDTH + 2 * MARGIN, HEIGHT + 2 * MARGIN)
    below = HEIGHT / 2 / FACE_PIXELS - ABOVE_FACE
    return cut_out(picture, face @ Similarity(width / FACE_PIXELS, 1j * below), width, height)


def breathing_frames(
    rng: np.random.Generator,
    pulse: np.ndarray,
    breath: np.ndarray,
    camera: np.ndarray | None = None,
    depth: float = 0.008,
    scene: np.ndarray | None = None,
) -> Iterator[np.ndarray]:
    """RGB frames for (frames,) curves. The shoulders rise by `depth` face widths times `breath`.

    Args:
        camera: (frames, 3) its shift in pixels, and its roll in radians.
    """
    still = (_default_scene() if scene is None else scene).astype(np.float32)
    right, down = np.meshgrid(*(np.arange(side, dtype=np.float32) for side in still.shape[1::-1]))
    x, y = (right - still.shape[1] / 2) / FACE_PIXELS, (down - MARGIN) / FACE_PIXELS - ABOVE_FACE
    skin = np.clip(4 * (1.1 - np.hypot(y / 0.7, x / 0.52)), 0, 1)
    blood = still * (0.005 * skin[..., None] * PULSE_COLOUR).astype(np.float32)
    lift = np.maximum(
        np.clip(2 * (y - 0.55), 0, 1), HEAD_SHARE * np.clip(5 * (1.1 - np.hypot(x / 0.75, y / 1.2)), 0, 1)
    )
    seen = (slice(MARGIN, -MARGIN),) * 2
    lift, down, right = FACE_PIXELS * depth * lift, down[seen], right[seen]
    grain = rng.normal(0.5, 1.5, (HEIGHT + 32, WIDTH + 32, 3)).astype(np.float32)
    for n, (shift_x, shift_y, roll) in enumerate((np.zeros((len(pulse), 3)) if camera is None else camera).tolist()):
        from_x, from_y = right + shift_x + roll * (down - HEIGHT / 2), down + shift_y - roll * (right - WIDTH / 2)
        from_y += float(breath[n]) * cv2.remap(lift, from_x, from_y, cv2.INTER_LINEAR)
        lit = cv2.addWeighted(still, 1, blood, -pulse[n], 0)
        frame = cv2.remap(lit, from_x, from_y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT)
        top, left = rng.integers(32, size=2)
        yield np.clip(frame + grain[top : top + HEIGHT, left : left + WIDTH], 0, 255).astype(np.uint8)


def simulate_breath(rng: np.random.Generator, times_s: np.ndarray, per_min: float) -> np.ndarray:
    """Of about unit height, with a pause after breathing out and an uneven pace and depth."""
    hertz = per_min / 60 * (1 + 0.02 * wander(rng, times_s, 12))
    phase = 2 * np.pi * (np.cumsum(hertz * np.gradient(times_s)) + rng.random())
    return (np.sin(phase) - 0.2 * np.cos(2 * phase)) * (1 + 0.15 * wander(rng, times_s, 15))


def write_example(path: Path) -> None:
    rng, times_s = np.random.default_rng(0), np.arange(EXAMPLE_S * EXAMPLE_FPS) / EXAMPLE_FPS
    pulse, breath = simulate_pulse(rng, times_s, EXAMPLE_BPM), simulate_breath(rng, times_s, EXAMPLE_BREATHS_PER_MIN)
    write_video(path, breathing_frames(rng, pulse, breath), EXAMPLE_FPS)
