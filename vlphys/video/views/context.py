"""The context view: skin from forehead to neck, with the surroundings and the head's pose as references.

One frame of it is an (8, 4, 4) array, which is read as 32 rows of four numbers:

| Rows | Place | First three numbers | Fourth |
|---|---|---|---|
| 0 to 23 | Skin, in six bands of four regions | RGB from 0 to 255 | The share that is visible skin |
| 24 to 29 | Surroundings: upper, middle and lower, each left and right | RGB | 1 if any is usable, else 0 |
| 30 | The head's place | x and y in pixels, and its roll in radians | 1 while the face is held |
| 31 | The conditions | The face's width in pixels, its brightness, and 1 in a codec's key frame | The same |

Colours follow each frame's change from the last, so a region keeps its level across a gap or a passing hand.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from ..geometry import Similarity
from ..io.frame import BLOCKS_ACROSS, BLOCKS_DOWN, Frame
from ..patch import PatchFrame

BANDS, COLUMNS = 6, 4
SKIN_ROWS, SURROUNDING_ROWS = BANDS * COLUMNS, 6
SKIN, SURROUNDINGS, PLACE, CONDITIONS = slice(0, 24), slice(24, 30), 30, 31
ROWS, CHANNELS = 32, 4
SHAPE = (ROWS // COLUMNS, COLUMNS, CHANNELS)
WIDTH, BRIGHTNESS, KEY_FRAME = range(3)  # within the row of conditions

CELL_ROWS, CELL_COLUMNS = 18, 12
SKIN_AREA = Similarity(1.0, 0.05j)  # in the face square; it is one and a half times as high as it is wide
VARIANCE_S, BASELINE_S, REZONE_S = 2.0, 1.0, 0.5
MAX_LOG_LEVEL = 12
MIN_VARIANCE, MAX_VARIANCE = 0.25, 4.0  # of the median: a frozen cell cannot take over, and a covered one recovers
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
_MIDDLE_CHEEKS = [(len(_CHEEKS) - 1) // 2, len(_CHEEKS) // 2]
_BLOCK_ROWS, _BLOCK_COLUMNS = np.indices((BLOCKS_DOWN, BLOCKS_ACROSS)).reshape(2, -1) + 0.5


def rows_of(crops: np.ndarray) -> np.ndarray:
    """(samples, 8, 4, 4) to (samples, 32, 4)."""
    return crops.reshape(len(crops), -1, CHANNELS)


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


def log_colours(colours: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(colours, 1))


def skin_distance(logs: np.ndarray, cheeks: np.ndarray) -> np.ndarray:
    """How far (cells, 3) log colours are from the (3,) log colour of the cheeks. Shade counts less than hue."""
    red, green, blue = (logs - cheeks).T
    return np.abs(red - green) + np.abs(blue - green) + 0.3 * np.abs(green)


def block_places(frame: Frame, pose: Similarity) -> np.ndarray:
    """(blocks,) complex middles of the frame's blocks, in face widths from the middle of the face."""
    width, height = frame.size
    return pose.inverse()(_BLOCK_COLUMNS * (width / BLOCKS_ACROSS) + _BLOCK_ROWS * (1j * height / BLOCKS_DOWN))


def _medians(values: np.ndarray) -> np.ndarray:
    """(frames, 1) of (frames, cells)."""
    middle = values.shape[1] // 2
    return np.partition(values, middle, axis=1)[:, middle, None]


class _InverseVarianceMeans:
    """Sums each group's changes in log colour, in which cells count by the inverse of their recent variance."""

    def __init__(self, logs: np.ndarray, members: np.ndarray) -> None:
        self._logs, self._variance = logs, np.full(len(logs), 1e-5, np.float32)
        self.levels = (members @ logs / np.maximum(members.sum(1, keepdims=True), 1)).astype(np.float64)

    def follow(self, steps_s: list[float], logs: np.ndarray, members: np.ndarray, trust: np.ndarray) -> np.ndarray:
        """(frames, groups, 3) levels, for (frames, cells, 3) log colours, (groups, cells) members and their trust."""
        changes, self._logs = logs - np.concatenate([self._logs[None], logs[:-1]]), logs[-1]
        surprises = np.square(changes[..., 1] - _medians(changes[..., 1]))
        doubts, middle = surprises.copy(), len(self._variance) // 2
        for step_s, surprise, doubt in zip(steps_s, surprises, doubts, strict=True):
            ordered = self._variance.copy()
            ordered.partition(middle)
            usual = ordered.item(middle) + 1e-9
            self._variance *= math.exp(-step_s / VARIANCE_S)
            doubt += self._variance + MIN_VARIANCE * usual
            self._variance += np.minimum(surprise, MAX_VARIANCE * usual)
        weights = (trust / doubts)[..., None]
        levels = self.levels + np.cumsum(members @ (weights * changes) / (members @ weights + 1e-3), axis=0)
        self.levels = levels[-1]
        return levels

    def skip_to(self, logs: np.ndarray) -> None:
        """Go on from this frame, without counting how it differs from the last."""
        self._logs = logs


class _Sample(NamedTuple):
    """One frame: (cells, 3) and (blocks, 3) colours, and the rows of its place and its conditions."""

    step_s: float
    cells: np.ndarray
    blocks: np.ndarray
    facts: tuple[float, ...]


class ContextSampler:
    """Samples the context view.

    The frames between two surveys are worked out together, which takes a fraction of the time and gives the same.
    """

    def __init__(self) -> None:
        self._time_s = self._zoned_s = -math.inf
        self._means: tuple[_InverseVarianceMeans, _InverseVarianceMeans] | None = None
        self._cheeks = self._baseline = self._skin_trust = self._zones = self._block_trust = np.zeros(0, np.float32)
        self._brightness = 0.0
        self._waiting: list[_Sample] = []
        self._crops: list[np.ndarray] = []

    def add(self, time_s: float, frame: Frame, pose: Similarity, jumped: bool) -> Similarity:
        cells = frame.mean_colours(area := pose @ SKIN_AREA, CELL_COLUMNS, CELL_ROWS).reshape(-1, 3)
        blocks = frame.block_means().reshape(-1, 3)
        if jumped or time_s - self._zoned_s >= REZONE_S:
            self._work_out()
            self._survey(time_s, frame, pose, log_colours(cells), blocks)
            self._restart(log_colours(cells), log_colours(blocks), jumped)
        place = pose.shift.real, pose.shift.imag, cmath.phase(pose.gain)
        facts = (*place, abs(pose.gain), self._brightness, frame.is_key)
        step_s, self._time_s = 0.0 if jumped else min(time_s - self._time_s, BASELINE_S), time_s
        self._waiting.append(_Sample(step_s, cells, blocks, facts))
        return area

    def take(self) -> list[np.ndarray]:
        self._work_out()
        crops, self._crops = self._crops, []
        return crops

    def _restart(self, logs: np.ndarray, block_logs: np.ndarray, jumped: bool) -> None:
        """After a jump, at the start, or when the levels of a stream have drifted for days."""
        if self._means is None or max(np.abs(means.levels).max() for means in self._means) > MAX_LOG_LEVEL:
            self._means = _InverseVarianceMeans(logs, CELL_REGIONS), _InverseVarianceMeans(block_logs, self._zones)
            jumped = True
        if jumped:
            self._baseline = logs[:, 1].copy()
            self._means[0].skip_to(logs)
            self._means[1].skip_to(block_logs)

    def _work_out(self) -> None:
        if not self._waiting or self._means is None:
            return
        (steps_s, cells, blocks, facts), self._waiting = map(list, zip(*self._waiting, strict=True)), []
        logs, (skin, surroundings) = log_colours(np.array(cells)), self._means
        departures = logs[..., 1].copy()
        for step_s, departure in zip(steps_s, departures, strict=True):
            departure -= self._baseline
            self._baseline += step_s / BASELINE_S * departure
        visible = self._skin_trust / (1 + np.square(np.square((departures - _medians(departures)) / COVERED_CHANGE)))
        block_logs = log_colours(np.array(blocks))
        around = surroundings.follow(steps_s, block_logs, self._zones, self._block_trust)

        rows = np.ones((len(logs), ROWS, CHANNELS), np.float32)
        rows[:, SKIN, :3] = np.exp(skin.follow(steps_s, logs, CELL_REGIONS, visible))
        rows[:, SKIN, 3] = visible @ _REGION_MEANS.T
        rows[:, SURROUNDINGS, :3], rows[:, SURROUNDINGS, 3] = np.exp(around), self._zones @ self._block_trust > 0
        rows[:, PLACE:, :3] = np.reshape(facts, (-1, 2, 3))
        rows = np.concatenate([rows, self._further_rows(block_logs)], axis=1)
        self._crops.extend(rows.reshape(len(rows), -1, COLUMNS, CHANNELS))

    def _further_rows(self, block_logs: np.ndarray) -> np.ndarray:
        """(frames, rows, 4) that a wider view adds, from (frames, blocks, 3) log colours."""
        return np.zeros((len(block_logs), 0, CHANNELS), np.float32)

    def _survey(self, time_s: float, frame: Frame, pose: Similarity, logs: np.ndarray, blocks: np.ndarray) -> None:
        """What changes slowly: which cells are skin and in the frame, and which blocks are clear of the person."""
        self._zoned_s, (width, height) = time_s, frame.size
        places = (pose @ SKIN_AREA)(CELL_PLACES)
        inside = (places.real >= 0) & (places.real < width) & (places.imag >= 0) & (places.imag < height)
        self._cheeks = np.sort(logs[_CHEEKS], axis=0)[_MIDDLE_CHEEKS].mean(axis=0)
        self._brightness = float(np.exp(self._cheeks).mean())
        self._skin_trust = inside / (1 + (skin_distance(logs, self._cheeks) / SKIN_COLOUR_SPREAD) ** 4)

        around = block_places(frame, pose)
        margin = max(width / BLOCKS_ACROSS, height / BLOCKS_DOWN) / abs(pose.gain) / 2
        clear = (np.abs(around.real) > 0.8 + margin) | (around.imag < -1.2 - margin)
        if isinstance(frame, PatchFrame):  # the skin may go on beside a patch, and its pulse is no reference
            clear &= skin_distance(log_colours(blocks), self._cheeks) >= SKIN_COLOUR_SPREAD
        zones = 2 * np.digitize(around.imag, (-0.5, 0.7)) + (around.real > 0)
        self._zones = ((zones == np.arange(SURROUNDING_ROWS)[:, None]) & clear).astype(np.float32)
        usable = (blocks.max(1) < USABLE_LEVELS[1]) & (blocks[:, 1] > USABLE_LEVELS[0])
        self._block_trust = usable.astype(np.float32)
