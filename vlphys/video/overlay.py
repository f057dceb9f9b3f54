"""Pictures that show where the regions lie on a face."""

import cv2
import numpy as np

from .geometry import Similarity
from .picture import Picture
from .regions import REGION_GRID

SIDE, ZOOM = 200, 2.0


def regions_on_face(frame: Picture, crop: Similarity, caption: str) -> np.ndarray:
    """(200, 200, 3) RGB: the surroundings of a crop, under its grid."""
    tile = frame.cut_out(crop @ Similarity(ZOOM), SIDE)
    edges = [round(SIDE * (0.5 + edge / ZOOM)) for edge in np.linspace(-0.5, 0.5, REGION_GRID + 1)]
    tile[edges, edges[0] : edges[-1]] = tile[edges[0] : edges[-1], edges] = (255, 255, 0)
    tile[-20:] //= 4
    return cv2.putText(tile, caption, (4, SIDE - 6), cv2.FONT_HERSHEY_SIMPLEX, 0.45, (255, 255, 255))
