"""Drawing where the regions lie on a face."""

import cv2
import numpy as np

from . import context
from .crops import CropSettings
from .geometry import Similarity, pixel_to_unit
from .picture import Picture
from .regions import REGION_GRID

SIDE, ZOOM = 200, 2.2
YELLOW = (255, 230, 0)
SUBPIXEL_BITS = 4


def draw_regions(pixels: np.ndarray, place: Similarity, crop: CropSettings) -> None:
    """Outline each region of a crop that lies at `place` in an RGB picture."""
    if crop.view == "context":
        cells = [context.CELL_PLACES[members > 0] for members in context.CELL_REGIONS]
        half = (0.5 + 0.5j) / context.CELL_COLUMNS
        boxes = [(places[0] - half, places[-1] + half) for places in cells]
    else:
        count = REGION_GRID if crop.size == crop.height == REGION_GRID else 1
        step = complex(1, crop.aspect) / count
        corners = [complex(x * step.real, y * step.imag) - count * step / 2 for x, y in np.ndindex(count, count)]
        boxes = [(corner, corner + step) for corner in corners]
    outlines = place(np.array([[a, complex(b.real, a.imag), b, complex(a.real, b.imag)] for a, b in boxes]))
    points = (np.stack([outlines.real, outlines.imag], axis=-1) * 2**SUBPIXEL_BITS).round().astype(np.int32)
    cv2.polylines(pixels, list(points), True, YELLOW, 1, cv2.LINE_AA, SUBPIXEL_BITS)


def regions_on_face(frame: Picture, place: Similarity, crop: CropSettings, caption: str) -> np.ndarray:
    """(200, 200, 3) RGB: the surroundings of a crop, under its regions."""
    tile = frame.cut_out(place @ Similarity(ZOOM), SIDE)
    draw_regions(tile, (Similarity(ZOOM) @ pixel_to_unit(SIDE)).inverse(), crop)
    tile[-20:] //= 4
    return cv2.putText(tile, caption, (4, SIDE - 6), cv2.FONT_HERSHEY_SIMPLEX, 0.45, (255, 255, 255))
