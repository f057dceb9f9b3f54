"""The body view: the context view, with hair and clothes as further references.

Hair and clothes share the face's light and its motion, and have no pulse. They still do so behind a virtual
background, and when only the person moves. One frame is a (10, 4, 4) array: the 32 rows of the context view, and then
RGB and a mark of use for eight zones. Two lie above the head, two beside it, and four across the shoulders.
"""

import numpy as np

from ..geometry import Similarity
from ..io.frame import Frame
from . import context

ZONES = 8
BODY = slice(context.ROWS, context.ROWS + ZONES)
SHAPE = (BODY.stop // context.COLUMNS, *context.SHAPE[1:])
# Left, right, top and bottom of each zone, in face widths from the middle of the face.
ZONE_EDGES = np.array(
    [
        [-0.8, 0.0, -1.3, -0.7],
        [0.0, 0.8, -1.3, -0.7],
        [-1.1, -0.65, -0.7, 1.1],
        [0.65, 1.1, -0.7, 1.1],
        [-1.6, -0.6, 1.1, 3.0],
        [-0.6, 0.0, 1.2, 3.0],
        [0.0, 0.6, 1.2, 3.0],
        [0.6, 1.6, 1.1, 3.0],
    ]
)
MIN_SKIN_DISTANCE = context.SKIN_COLOUR_SPREAD  # a bald head or a bare shoulder has a pulse, so it is no reference


class BodySampler(context.ContextSampler):
    """A zone follows the plain mean of its blocks' changes, as a still background must not outweigh the person."""

    def __init__(self) -> None:
        super().__init__()
        self._members, self._levels = np.zeros((ZONES, 0), np.float32), np.zeros((ZONES, 3))
        self._block_logs = np.zeros((0, 3), np.float32)

    def _survey(self, time_s: float, frame: Frame, pose: Similarity, logs: np.ndarray, blocks: np.ndarray) -> None:
        super()._survey(time_s, frame, pose, logs, blocks)
        places, (left, right, top, bottom) = context.block_places(frame, pose), ZONE_EDGES.T[..., None]
        inside = (left <= places.real) & (places.real < right) & (top <= places.imag) & (places.imag < bottom)
        is_skin = context.skin_distance(context.log_colours(blocks), self._cheeks) < MIN_SKIN_DISTANCE
        members = inside * ~is_skin * self._block_trust
        self._members = members / np.maximum(members.sum(1, keepdims=True), 1)

    def _restart(self, logs: np.ndarray, block_logs: np.ndarray, jumped: bool) -> None:
        super()._restart(logs, block_logs, jumped)
        if jumped or not len(self._block_logs):
            self._block_logs = block_logs
        if np.abs(self._levels).max() > context.MAX_LOG_LEVEL:
            self._levels = np.zeros((ZONES, 3))

    def _further_rows(self, block_logs: np.ndarray) -> np.ndarray:
        levels = self._levels + self._members @ (block_logs - self._block_logs)
        self._levels, self._block_logs = levels[-1], block_logs[-1]
        rows = np.empty((len(levels), ZONES, context.CHANNELS), np.float32)
        rows[..., :3], rows[..., 3] = np.exp(levels), self._members.any(axis=1)
        return rows
