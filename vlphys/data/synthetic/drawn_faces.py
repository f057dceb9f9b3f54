"""Faces drawn from random numbers alone, in every skin tone, so that no dataset's terms apply to them."""

from dataclasses import dataclass

import cv2
import numpy as np

SIDE, FACE_WIDTH = 160, 64  # pixels of the canvas, and of the face square in its middle
FAIR_SKIN, MELANIN_ABSORPTION = np.array([240.0, 195, 175]), np.array([0.95, 1.2, 1.35])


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
