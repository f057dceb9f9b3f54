"""The context view: skin from forehead to neck, with the surroundings and the head's pose as references.

One frame of it is an (8, 4, 4) array, which is read as 32 rows of four numbers:

| Rows | Place | First three numbers | Fourth |
|---|---|---|---|
| 0 to 23 | Skin, in six bands of four regions | RGB from 0 to 255 | The share that is visible skin |
| 24 to 29 | Surroundings: upper, middle and lower, each left and right | RGB | 1 if any is usable, else 0 |
| 30 | The head's place | x and y in pixels, and its roll in radians | 1 while the face is held |
| 31 | The conditions | The face's width in pixels, its brightness, and the tracker's correlation | The same |

Colours follow each frame's change from the last, so a region keeps its level across a gap or a passing hand.
"""

import cmath
import math

import numpy as np

from .geometry import Similarity
from .picture import BLOCKS_ACROSS, BLOCKS_DOWN, Picture

BANDS, COLUMNS = 6, 4
SKIN_ROWS, SURROUNDING_ROWS = BANDS * COLUMNS, 6
SKIN, SURROUNDINGS, PLACE, CONDITIONS = slice(0, 24), slice(24, 30), 30, 31
ROWS, CHANNELS = 32, 4
SHAPE = (ROWS // COLUMNS, COLUMNS, CHANNELS)
WIDTH, BRIGHTNESS, CORRELATION = range(3)  # within the row of conditions

CELL_ROWS, CELL_COLUMNS = 18, 12
SKIN_AREA = Similarity(1.0, 0.05j)  # in the face square; it is one and a half times as high as it is wide
UNREST_S, BASELINE_S, RETURN_S, REZONE_S = 2.0, 1.0, 20.0, 0.5
LEAST_UNREST, MOST_UNREST = 0.25, 4.0  # of the median: a frozen cell cannot take over, and a covered one recovers
COVERED_CHANGE = 0.15  # in log brightness, against the cell's recent level
SKIN_COLOUR_SPREAD = 0.25  # in log colour: hair and background differ by more from the cheeks
USABLE_LEVELS = (6, 248)  # a clipped block shows no change of light


def _cell_regions() -> np.ndarray:
    """(regions, cells), 1 where a cell belongs to a region. Chin and neck are narrower than the cheeks."""
    members = np.zeros((BANDS, COLUMNS, CELL_ROWS, CELL_COLUMNS), np.float32)
    for band, column in np.ndindex(BANDS, COLUMNS):
        across = 3 if band < 4 else 2
        left = CELL_COLUMNS // 2 + (column - COLUMNS // 2) * across
        members[band, column, 3 * band : 3 * band + 3, left : left + across] = 1
    return members.reshape(SKIN_ROWS, -1)


CELL_REGIONS = _cell_regions()
_REGION_MEANS = CELL_REGIONS / CELL_REGIONS.sum(1, keepdims=True)
_down, _across = np.indices((CELL_ROWS, CELL_COLUMNS)).reshape(2, -1)
CELL_PLACES = (_across + 0.5 + 1j * (_down + 0.5) - complex(CELL_COLUMNS, CELL_ROWS) / 2) / CELL_COLUMNS
_CHEEKS = np.flatnonzero((np.abs(CELL_PLACES.real) < 0.35) & (np.abs(CELL_PLACES.imag + 0.05) < 0.13))


def rows_of(crops: np.ndarray) -> np.ndarray:
    """(samples, 8, 4, 4) to (samples, 32, 4)."""
    return crops.reshape(len(crops), ROWS, CHANNELS)


def changes_in_percent(crops: np.ndarray) -> np.ndarray:
    """(samples, 8, 4, 4) to the same shape, less the mean. Of the conditions, only the face's width is kept."""
    rows = rows_of(crops)
    width = np.maximum(rows[:, CONDITIONS, WIDTH], 1)
    values = np.zeros((len(rows), ROWS, 3))
    values[:, :PLACE] = np.log(np.maximum(rows[:, :PLACE, :3], 1e-6), dtype=np.float64)
    values[:, PLACE] = rows[:, PLACE, :3] / [width.mean(), width.mean(), 1]
    values[:, CONDITIONS, WIDTH] = np.log(width)
    changes = 100 * (values - values.mean(axis=0))
    return np.concatenate([changes, rows[..., 3:]], axis=-1, dtype=np.float32).reshape(crops.shape)


def _median(values: np.ndarray) -> float:
    ordered = values.copy()
    ordered.partition(middle := len(values) // 2)
    return ordered.item(middle)


class _CalmMeans:
    """Sums each group's changes in log colour, in which cells count by the inverse of their recent variance."""

    def __init__(self, logs: np.ndarray, members: np.ndarray) -> None:
        self._logs, self._unrest = logs, np.full(len(logs), 1e-5, np.float32)
        self.levels = (members @ logs / np.maximum(members.sum(1, keepdims=True), 1)).astype(np.float64)

    def update(self, step_s: float, logs: np.ndarray, members: np.ndarray, trust: np.ndarray) -> None:
        """For (cells, 3) log colours, (groups, cells) members and (cells,) trust from 0 to 1."""
        change, self._logs = logs - self._logs, logs
        surprise = np.square(change[:, 1] - _median(change[:, 1]))
        usual = _median(self._unrest) + 1e-9
        self._unrest *= math.exp(-step_s / UNREST_S)
        weights = (trust / (self._unrest + surprise + LEAST_UNREST * usual))[:, None]
        self._unrest += np.minimum(surprise, MOST_UNREST * usual)
        self.levels += members @ (weights * change) / (members @ weights + 1e-3)

    def skip(self, logs: np.ndarray) -> None:
        """Go on from this frame, without counting how it differs from the last."""
        self._logs = logs


class ContextView:
    """Call `update` with each frame in which the face is held."""

    def __init__(self) -> None:
        self._time_s = self._zoned_s = -math.inf
        self._means: tuple[_CalmMeans, _CalmMeans] | None = None
        self._baseline = self._skin_trust = self._zones = self._block_trust = np.zeros(0, np.float32)
        self._brightness = 0.0

    def update(self, time_s: float, frame: Picture, pose: Similarity, correlation: float, jumped: bool) -> np.ndarray:
        """(8, 4, 4) float32. With `jumped`, this frame does not continue the last."""
        area = pose @ SKIN_AREA
        cells = frame.mean_colours(area, CELL_COLUMNS, CELL_ROWS).reshape(-1, 3)
        blocks = frame.block_means().reshape(-1, 3)
        logs, block_logs = np.log(np.maximum(cells, 1)), np.log(np.maximum(blocks, 1))
        step_s, self._time_s = min(time_s - self._time_s, BASELINE_S), time_s
        if jumped or self._means is None:
            self._baseline = logs[:, 1].copy()
        if jumped or time_s - self._zoned_s >= REZONE_S:
            self._survey(time_s, frame, pose, logs, blocks)
        skin, surroundings = self._means = self._means or (
            _CalmMeans(logs, CELL_REGIONS),
            _CalmMeans(block_logs, self._zones),
        )
        departure = logs[:, 1] - self._baseline
        self._baseline += step_s / BASELINE_S * departure
        visible = self._skin_trust / (1 + np.square(np.square((departure - _median(departure)) / COVERED_CHANGE)))
        if jumped:
            skin.skip(logs)
            surroundings.skip(block_logs)
        else:
            skin.update(step_s, logs, CELL_REGIONS, visible)
            surroundings.update(step_s, block_logs, self._zones, self._block_trust)

        rows = np.ones((ROWS, CHANNELS), np.float32)
        rows[SKIN, :3], rows[SURROUNDINGS, :3] = np.exp(skin.levels), np.exp(surroundings.levels)
        rows[SKIN, 3] = _REGION_MEANS @ visible
        rows[SURROUNDINGS, 3] = self._zones @ self._block_trust > 0
        rows[PLACE, :3] = pose.shift.real, pose.shift.imag, cmath.phase(pose.gain)
        rows[CONDITIONS, :3] = abs(pose.gain), self._brightness, correlation
        if abs(skin.levels[10, 1]) > 12 or abs(surroundings.levels[0, 1]) > 12:  # after days of a stream's drift
            self._means = None
        return rows.reshape(SHAPE)

    def _survey(self, time_s: float, frame: Picture, pose: Similarity, logs: np.ndarray, blocks: np.ndarray) -> None:
        """What changes slowly: which cells are skin and in the frame, and which blocks are clear of the person."""
        self._zoned_s, (width, height) = time_s, frame.size
        places = (pose @ SKIN_AREA)(CELL_PLACES)
        inside = (places.real >= 0) & (places.real < width) & (places.imag >= 0) & (places.imag < height)
        cheeks = np.median(logs[_CHEEKS], axis=0)
        self._brightness = float(np.exp(cheeks).mean())
        offsets = logs - cheeks
        distance = np.abs(offsets[:, 0] - offsets[:, 1]) + np.abs(offsets[:, 2] - offsets[:, 1])
        distance += 0.3 * np.abs(offsets[:, 1])
        self._skin_trust = inside / (1 + (distance / SKIN_COLOUR_SPREAD) ** 4)

        down, across = np.indices((BLOCKS_DOWN, BLOCKS_ACROSS)).reshape(2, -1) + 0.5
        around = pose.inverse()(across * width / BLOCKS_ACROSS + 1j * down * height / BLOCKS_DOWN)
        margin = max(width / BLOCKS_ACROSS, height / BLOCKS_DOWN) / abs(pose.gain) / 2
        clear = (np.abs(around.real) > 0.8 + margin) | (around.imag < -1.2 - margin)
        zones = 2 * np.digitize(around.imag, (-0.5, 0.7)) + (around.real > 0)
        self._zones = ((zones == np.arange(SURROUNDING_ROWS)[:, None]) & clear).astype(np.float32)
        usable = (blocks.max(1) < USABLE_LEVELS[1]) & (blocks[:, 1] > USABLE_LEVELS[0])
        self._block_trust = usable.astype(np.float32)
