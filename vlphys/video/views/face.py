"""The face view: a crop of the face. At 5 x 5, calm skin counts for more in an ROI than the edges of eyes and hair."""

import math
from typing import Literal

import cv2
import numpy as np

from ..geometry import Similarity
from ..io.frame import Frame
from ..segments import MAX_GAP_S

Framing = Literal["aligned", "fixed", "buffered", "following"]

SKIN = Similarity(0.9, -0.2j)  # in the face square: with the forehead, without the background beside the jaw
FACE_HEIGHT = 1.25  # of a detector's box, in widths of the face square
MOVE_S, FOLLOW_S = 0.25, 0.3

REGION_GRID, CELLS = 5, 3  # regions along a side of the face, and cells along a side of a region
VARIANCE_S, RETURN_S = 2.0, 3.0
MIN_VARIANCE = 0.25  # of the median cell's, so that a blank or clipped cell cannot take over
MAX_FLOAT_SIZE = 32  # a small crop's pixels are means of many, and rounding them would erase the pulse


class Framer:
    """Call `update` with each pose of the face in turn.

    "aligned" lies on the skin and moves with it. "fixed" is upright and stays where the face was first seen.
    "buffered" is upright and stays until the face's box leaves it, then moves there in a quarter of a second.
    "following" is upright, keeps its first size, and follows the face with a short lag.
    """

    def __init__(self, framing: Framing, zoom: float, aspect: float) -> None:
        self.framing, self.zoom, self.aspect = framing, zoom, aspect
        self._move: tuple[float, Similarity, Similarity] | None = None  # its start time, and from where to where

    def update(self, time_s: float, face: Similarity) -> Similarity:
        """The map to frame pixels from the crop, whose width is 1 and whose centre is 0."""
        if self.framing == "aligned":
            return face @ SKIN @ Similarity(self.zoom)
        around_face = Similarity(abs(face.gain) * self.zoom, face.shift)
        start_s, source, target = self._move = self._move or (time_s, around_face, around_face)
        if self.framing == "following":
            middle = Similarity(target.gain, face.shift - 0.1j * abs(face.gain))  # with the forehead
            current = target.towards(middle, 1 - math.exp((start_s - time_s) / FOLLOW_S) if time_s > start_s else 1)
            self._move = (time_s, current, current)
            return current
        current = source.towards(target, min((time_s - start_s) / MOVE_S, 1))
        if self.framing == "buffered" and not self._holds(target, face):
            self._move = (time_s, current, around_face)
        return current

    def _holds(self, crop: Similarity, face: Similarity) -> bool:
        offset, crop_width, face_width = face.shift - crop.shift, abs(crop.gain), abs(face.gain)
        spare_width, spare_height = crop_width - face_width, crop_width * self.aspect - face_width * FACE_HEIGHT
        return 2 * abs(offset.real) <= spare_width and 2 * abs(offset.imag) <= spare_height


class FaceSampler:
    """Samples crops of `size` by `height` pixels."""

    def __init__(self, size: int, height: int, framing: Framing, zoom: float, aspect: float) -> None:
        self._size, self._height, self._framer = size, height, Framer(framing, zoom, aspect)
        self._regions = RegionMeans()
        self._crops: list[np.ndarray] = []

    def add(self, time_s: float, frame: Frame, pose: Similarity, jumped: bool) -> Similarity:
        place = self._framer.update(time_s, pose)
        if self._size == self._height == REGION_GRID:
            self._crops.append(self._regions.update(time_s, frame.mean_colours(place, REGION_GRID * CELLS)))
        else:
            cut_out = frame.cut_out if self._size > MAX_FLOAT_SIZE else frame.mean_colours
            self._crops.append(cut_out(place, self._size, self._height))
        return place

    def take(self) -> list[np.ndarray]:
        crops, self._crops = self._crops, []
        return crops


class RegionMeans:
    """Call `update` with each frame's cells in turn.

    A region changes by the mean of its cells' changes, weighted by the inverse of their recent variance in green.
    Slowly it returns to their plain mean.
    """

    def __init__(self) -> None:
        self._time_s = -math.inf
        self._cells = self._variance = self._offset = np.zeros(1, np.float32)

    def update(self, time_s: float, cells: np.ndarray) -> np.ndarray:
        """(15, 15, 3) float32 colours to (5, 5, 3)."""
        step_s, change = time_s - self._time_s, cells - self._cells
        self._time_s, self._cells = time_s, cells
        if step_s > MAX_GAP_S:
            self._variance = self._offset = np.zeros(1, np.float32)
            return _pooled(cells)
        self._variance = math.exp(-step_s / VARIANCE_S) * self._variance + change[..., 1] ** 2
        median = np.partition(self._variance.ravel(), self._variance.size // 2)[self._variance.size // 2]
        weights = 1 / (self._variance + (MIN_VARIANCE * median + 1e-8))
        weighted = _pooled(weights[..., None] * change) / _pooled(weights)[..., None]
        self._offset = math.exp(-step_s / RETURN_S) * self._offset + (weighted - _pooled(change))
        return _pooled(cells) + self._offset


def _pooled(cells: np.ndarray) -> np.ndarray:
    return cv2.resize(cells, (REGION_GRID, REGION_GRID), interpolation=cv2.INTER_AREA)
