"""The body view: the context view, with hair and clothes as further references.

Hair and clothes share the face's light and its motion, and have no pulse. They still do so behind a virtual
background, and when only the person moves. One frame is a (10, 4, 4) array: the 32 rows of the context view, and then
RGB and a mark of use for eight zones. Two lie above the head, two beside it, and four across the shoulders.
"""

import numpy as np

from ...signal.filters import band_pass, hann, overlap_add, running_amplitude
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

FIT_BAND_HZ = (0.6, 3.6)
SPAN_SAMPLES = 900
WEIGHT_SAMPLES, GATE_SAMPLES = 31, 61
POSE_SCALE = 0.1  # a move by 1% of the face's width counts as a change of the light by 0.1%
RIDGE, QUIET_REFERENCE = 0.002, 0.01  # of a reference's own power; and percent, below which it is hardly subtracted
OUTLIER = 6.0  # times a reference's usual amplitude beside the skin's, as when a hand passes it
BLOOD_REDS = (0.55, 0.75)  # red over green: up to the first, what a zone shares with the skin is the pulse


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


# Taking out of the skin what the references explain, by regression over spans of 30 s.
# The longer the span, the less of the pulse matches a reference by chance. No label and no model is used.


def corrected_crops(crops: np.ndarray) -> np.ndarray:
    """(samples, 10, 4, 4) crops of the body view to (samples, 8, 4, 4) of the context view, with corrected skin."""
    rows = crops.reshape(len(crops), -1, context.CHANNELS)
    corrected = rows[:, : context.ROWS].copy()
    starts = np.linspace(0, max(len(rows) - SPAN_SAMPLES, 0), max(round(2 * len(rows) / SPAN_SAMPLES) - 1, 1))
    length = len(rows) if len(starts) == 1 else SPAN_SAMPLES
    starts = starts.round().astype(int)
    pieces = (_explained_changes(rows[start : start + length]).astype(np.float32) for start in starts)
    explained = np.cumsum(overlap_add(pieces, starts, hann(length) + 1e-3), axis=0)
    corrected[:, context.SKIN, :3] *= np.exp(-(explained / 100).clip(-context.MAX_LOG_LEVEL, context.MAX_LOG_LEVEL))
    return corrected.reshape(-1, *context.SHAPE)


def _explained_changes(rows: np.ndarray) -> np.ndarray:
    """(samples, 24, 3) in percent, from each sample to the next. Each colour is fitted to the same colour."""
    held = rows[:, context.PLACE, 3]
    continues = np.minimum(held, np.roll(held, 1))[:, None, None]
    skin, references = (np.diff(part, axis=0, prepend=part[:1]) * continues for part in _levels(rows))
    own, others = (band_pass(part.cumsum(axis=0), FIT_BAND_HZ) for part in (skin, references))
    amplitude = running_amplitude(np.sqrt(np.square(own).mean((1, 2))), WEIGHT_SAMPLES)
    loudness = running_amplitude(others[..., 1], WEIGHT_SAMPLES, QUIET_REFERENCE) / amplitude[:, None]
    usable = 1 / (1 + np.square(np.square(loudness / np.median(loudness, axis=0) / OUTLIER)))[..., None]
    references, others = references * usable, others * usable
    weight = usable.min(axis=1) / amplitude[:, None]
    weight /= np.sqrt(np.square(weight).mean())
    own, others = own.transpose(2, 0, 1) * weight, others.transpose(2, 0, 1) * weight

    trust = np.ones(others.shape[2])
    trust[:ZONES] = _pulse_free(own.mean(axis=2), others[1, :, :ZONES])
    others *= trust
    gram = others.mT @ others
    ridge = np.eye(len(trust)) * (RIDGE * gram + len(rows) * QUIET_REFERENCE**2)
    slopes = np.linalg.solve(gram + ridge, others.mT @ own)
    explained = (trust * references.transpose(2, 0, 1) @ slopes).transpose(1, 2, 0)
    return explained * _share_present(own[1], others[1] @ slopes[1])[:, None, None]


def _levels(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (samples, 24, 3) skin and the (samples, 18, 3) body, surroundings and pose, in percent."""
    logs = 100 * np.log(np.maximum(rows[..., :3], 1e-6), dtype=np.float64)
    width = np.maximum(rows[:, context.CONDITIONS, context.WIDTH], 1)
    pose = np.column_stack([rows[:, context.PLACE, :3] / [width.mean(), width.mean(), 1], np.log(width)])
    pose = np.repeat(100 * POSE_SCALE * pose[..., None], 3, axis=2)
    return logs[:, context.SKIN], np.concatenate([logs[:, BODY], logs[:, context.SURROUNDINGS], pose], axis=1)


def _pulse_free(skin: np.ndarray, zones: np.ndarray) -> np.ndarray:
    """(zones,) from 0 to 1, for (3, samples) mean skin: 0 for a zone that follows it in the PBV signature."""
    red, green, _ = skin @ zones
    return np.interp(red * green / (green**2 + 1e-12), BLOOD_REDS, (0, 1))


def _share_present(own: np.ndarray, explained: np.ndarray) -> np.ndarray:
    """(samples,) from 0 to 1: how much of the (samples, regions) `explained` the skin shows at each moment."""
    total, residual, power = (
        running_amplitude(np.linalg.norm(part, axis=1), GATE_SAMPLES) ** 2 for part in (own, own - explained, explained)
    )
    return (2 * (total + power - residual) / (2 * power)).clip(0, 1)
