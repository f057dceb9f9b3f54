"""The mean colours of the regions, in which calm skin counts for more than the edges of eyes, lips and hair."""

import math

import cv2
import numpy as np

from .segments import MAX_GAP_S

REGION_GRID, CELLS = 5, 3  # regions along a side of the face, and cells along a side of a region
UNREST_S, RETURN_S = 2.0, 3.0
LEAST_UNREST = 0.25  # of the median cell's, so that a blank or clipped cell cannot take over


class RegionMeans:
    """Call `update` with each frame's cells in turn.

    A region changes by the mean of its cells' changes, weighted by the inverse of their recent variance in green.
    Slowly it returns to their plain mean.
    """

    def __init__(self) -> None:
        self._time_s = -math.inf
        self._cells = self._unrest = self._offset = np.zeros(1, np.float32)

    def update(self, time_s: float, cells: np.ndarray) -> np.ndarray:
        """(15, 15, 3) float32 colours to (5, 5, 3)."""
        step_s, change = time_s - self._time_s, cells - self._cells
        self._time_s, self._cells = time_s, cells
        if step_s > MAX_GAP_S:
            self._unrest = self._offset = np.zeros(1, np.float32)
            return _pooled(cells)
        self._unrest = math.exp(-step_s / UNREST_S) * self._unrest + change[..., 1] ** 2
        median = np.partition(self._unrest.ravel(), self._unrest.size // 2)[self._unrest.size // 2]
        weights = 1 / (self._unrest + (LEAST_UNREST * median + 1e-8))
        weighted = _pooled(weights[..., None] * change) / _pooled(weights)[..., None]
        self._offset = math.exp(-step_s / RETURN_S) * self._offset + (weighted - _pooled(change))
        return _pooled(cells) + self._offset


def _pooled(cells: np.ndarray) -> np.ndarray:
    return cv2.resize(cells, (REGION_GRID, REGION_GRID), interpolation=cv2.INTER_AREA)
