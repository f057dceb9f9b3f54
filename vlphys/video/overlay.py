"""Drawing where the regions lie on a face."""

import cv2
import numpy as np

from .geometry import Similarity, pixel_to_unit
from .io.frame import Frame
from .views.settings import CropSettings

SIDE, ZOOM = 200, 2.2
YELLOW = (255, 230, 0)
SUBPIXEL_BITS = 4


def draw_regions(pixels: np.ndarray, place: Similarity, crop: CropSettings) -> None:
    """Outline each region of a crop that lies at `place` in an RGB picture."""
    outlines = place(
        np.array([[a, complex(b.real, a.imag), b, complex(a.real, b.imag)] for a, b in crop.kind.roi_boxes])
    )
    points = (np.stack([outlines.real, outlines.imag], axis=-1) * 2**SUBPIXEL_BITS).round().astype(np.int32)
    cv2.polylines(pixels, list(points), True, YELLOW, 1, cv2.LINE_AA, SUBPIXEL_BITS)


def regions_on_face(frame: Frame, place: Similarity, crop: CropSettings, caption: str) -> np.ndarray:
    """(200, 200, 3) RGB: the surroundings of a crop, under its regions."""
    tile = frame.cut_out(place @ Similarity(ZOOM), SIDE)
    draw_regions(tile, (Similarity(ZOOM) @ pixel_to_unit(SIDE)).inverse(), crop)
    tile[-20:] //= 4
    return cv2.putText(tile, caption, (4, SIDE - 6), cv2.FONT_HERSHEY_SIMPLEX, 0.45, (255, 255, 255))
